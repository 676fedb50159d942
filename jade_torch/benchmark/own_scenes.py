"""Scenes that a user brings: checked, and completed with what the bound needs."""

import hashlib
import math

import numpy as np

from jade_torch.estimation import boundary
from jade_torch.model.array import Array
from jade_torch.model.directions import to_direction
from jade_torch.model.scenes import Scenes
from jade_torch.runtime import on_host

_LEAST_NOISE = 1e-20  # of the signal's power


def completed(array: Array, scenes: Scenes) -> Scenes:
    """A copy in NumPy, with every field."""
    if not isinstance(scenes, Scenes):
        raise ValueError("give the scenes as jade_torch.Scenes(snapshots, azimuth, elevation)")
    y = np.array(on_host(boundary.as_numbers(scenes.snapshots, "the snapshots")), complex)
    azimuth, elevation = (np.array(on_host(a), float) for a in (scenes.azimuth, scenes.elevation))
    is_shaped = y.ndim in (2, 3) and y.shape[-1] == array.num_sensors and azimuth.ndim == 2
    if not (is_shaped and azimuth.shape == elevation.shape and len(azimuth) == len(y)):
        raise ValueError(
            f"expected snapshots (B, {array.num_sensors}) or (B, L, {array.num_sensors}), and "
            f"angles (B, K); got {y.shape}, {azimuth.shape} and {elevation.shape}"
        )
    if not all(np.isfinite(part).all() for part in (y, azimuth, elevation)):
        raise ValueError(
            "the scenes hold values that are not finite: drop those scenes, and make a study for "
            "each number of sources"
        )
    (B, K), N = azimuth.shape, array.num_sensors
    distance = None if scenes.distance is None else np.array(on_host(scenes.distance), float)
    A, rows = array.steering(azimuth, elevation, distance), y.reshape(B, -1, N)
    amplitude = rows @ np.linalg.pinv(A) if scenes.amplitude is None else on_host(scenes.amplitude)
    noise = on_host(scenes.noise_power)
    try:
        amplitude = np.array(amplitude, complex).reshape(*rows.shape[:2], K)
        if noise is None:
            noise = np.mean(abs(rows - amplitude @ A) ** 2, (1, 2)) * N / max(N - K, 1)
        noise = np.maximum(noise, _LEAST_NOISE * np.mean(abs(rows) ** 2, (1, 2)))
    except ValueError:
        raise ValueError(
            "give an amplitude for each source and a noise for each scene, or None"
        ) from None
    if rows.shape[1] == 1:
        y, amplitude = rows[:, 0], amplitude[:, 0]
    return Scenes(
        y, azimuth, elevation, to_direction(azimuth, elevation)[..., :2], amplitude, noise, distance
    )


def typical_snr_db(scenes: Scenes) -> float:
    """The median over scenes, of the strongest source, to a whole decibel."""
    powers = abs(scenes.amplitude.reshape(len(scenes.uv), -1, scenes.uv.shape[1])) ** 2
    ratio = np.median(powers.mean(1).max(-1) / scenes.noise_power.clip(1e-300))
    return float(round(10 * math.log10(np.clip(ratio, 1e-20, 1e20))))


def fingerprint(scenes: Scenes) -> str:
    """Tells whether a resumed run has the same scenes."""
    parts = scenes.snapshots, scenes.azimuth, scenes.elevation
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()
