"""Scenes that a user brings: checked, and completed with what the bound needs."""

import hashlib
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jade_torch.estimation.result import as_numbers
from jade_torch.model.array import Array
from jade_torch.model.directions import to_direction
from jade_torch.model.scenes import Scenes
from jade_torch.tensors import on_host

_LEAST_NOISE = 1e-20  # of the signal's power
_ROUNDING = 1e-12  # likewise, of data in single precision
# Noise whose powers, correlations or tails stray by under this share changes the bound little.
_IMMATERIAL = 0.15


class Own(NamedTuple):
    """The scenes of one SNR, and whether their noise is that for which the bound holds."""

    scenes: Scenes  # in NumPy, with every field; a scene's unused slots come last
    is_white: bool


def completed(array: Array, scenes: Scenes, counts: bool) -> Own:
    """Check a user's scenes. If the study `counts`, NaN angles may pad their sources."""
    y, azimuth, elevation = _checked(array, scenes, counts)
    (B, K), N, is_used = azimuth.shape, array.num_sensors, np.isfinite(azimuth)
    distance = None if scenes.distance is None else np.array(on_host(scenes.distance), float)
    A, rows = np.nan_to_num(array.steering(azimuth, elevation, distance)), y.reshape(B, -1, N)
    inverse, power = np.linalg.pinv(A), np.mean(abs(rows) ** 2, (1, 2))
    amplitude = rows @ inverse if scenes.amplitude is None else on_host(scenes.amplitude)
    noise = on_host(scenes.noise_power)
    try:
        amplitude = np.array(amplitude, complex).reshape(*rows.shape[:2], K)
        amplitude = np.where(is_used[:, None], amplitude, 0)
        if noise is None:
            left = np.mean(abs(rows - amplitude @ A) ** 2, (1, 2))
            noise = left * N / np.maximum(N - is_used.sum(1), 1)
        noise = np.maximum(noise, _LEAST_NOISE * power)
    except ValueError:
        raise ValueError(
            "give an amplitude for each source and a noise for each scene, or None"
        ) from None
    misfit = np.mean(abs(rows - rows @ inverse @ A) ** 2, (1, 2))
    is_noisy = misfit > _ROUNDING * power
    is_white = not is_noisy.any() or (
        _quantisation_noise(rows) < _IMMATERIAL * float(misfit.mean())
        and _is_white(rows[is_noisy], inverse[is_noisy], A[is_noisy])
    )

    order = np.argsort(~is_used, axis=1, kind="stable")
    azimuth, elevation = (np.take_along_axis(each, order, 1) for each in (azimuth, elevation))
    amplitude = np.take_along_axis(amplitude, order[:, None], 2)
    if distance is not None:
        distance = np.take_along_axis(np.broadcast_to(distance, (B, K)), order, 1)
    if rows.shape[1] == 1:
        y, amplitude = rows[:, 0], amplitude[:, 0]
    uv = to_direction(azimuth, elevation)[..., :2]
    return Own(Scenes(y, azimuth, elevation, uv, amplitude, noise, distance), is_white)


def _checked(array: Array, scenes: Scenes, counts: bool) -> tuple[np.ndarray, ...]:
    """Copy out the snapshots, the azimuths and the elevations."""
    if not isinstance(scenes, Scenes):
        raise ValueError("give the scenes as jade_torch.Scenes(snapshots, azimuth, elevation)")
    y = np.array(on_host(as_numbers(scenes.snapshots, "the snapshots")), complex)
    azimuth, elevation = (np.array(on_host(a), float) for a in (scenes.azimuth, scenes.elevation))
    is_shaped = y.ndim in (2, 3) and y.shape[-1] == array.num_sensors and azimuth.ndim == 2
    if not (is_shaped and azimuth.shape == elevation.shape and len(azimuth) == len(y)):
        raise ValueError(
            f"expected snapshots (B, {array.num_sensors}) or (B, L, {array.num_sensors}), and "
            f"angles (B, K); got {y.shape}, {azimuth.shape} and {elevation.shape}"
        )
    is_padding = np.isnan(azimuth) & np.isnan(elevation) & counts
    if not (np.isfinite(y).all() and (np.isfinite(azimuth + elevation) | is_padding).all()):
        raise ValueError(
            "the scenes hold values that are not finite: drop those scenes, or give `count=True` "
            "if a NaN azimuth and elevation stand for no source"
        )
    return y, azimuth, elevation


def _quantisation_noise(y: np.ndarray) -> float:
    """The power that rounding to the levels of `y` adds. Its moments can pass for a Gaussian's."""
    levels = np.unique([y.real, y.imag])
    return float(np.diff(levels).min() ** 2 / 6) if 1 < len(levels) < y.size / 2 else 0.0


def _is_white(rows: np.ndarray, inverse: np.ndarray, A: np.ndarray) -> bool:
    """Whether what the true responses `A` (B, K, N) leave of `rows` (B, L, N) is white Gaussian.

    It is compared with such noise, under the same fit. Each scene may have its own level.
    """

    def moments(y: np.ndarray) -> tuple[np.ndarray, complex, float]:
        left = y - y @ inverse @ A
        left /= np.sqrt(np.mean(abs(left) ** 2, (1, 2), keepdims=True))
        lag, flat = np.sum(left[:, 1:] * left[:, :-1].conj()) / left.size, left.reshape(-1, N)
        return flat.T @ flat.conj() / len(flat), lag, np.mean(abs(left) ** 4)

    N, size = rows.shape[-1], rows.size
    white = np.random.default_rng(0).normal(size=(*rows.shape, 2)) @ [1, 1j]
    (R, lag, tail), (white_R, _, white_tail) = moments(rows), moments(white)
    # Chance puts 2N/size into each of the squares, with as few as half of them independent.
    spread = np.sum(abs(R - white_R) ** 2) / N - (2 * N + 16) * N / size
    margin = _IMMATERIAL + 6 / math.sqrt(size)
    return bool(spread < _IMMATERIAL**2 and max(abs(lag), abs(tail / white_tail - 1)) < margin)


def typical_snr_db(scenes: Scenes) -> float:
    """The median over scenes, of the strongest source, to a whole decibel."""
    powers = abs(scenes.amplitude.reshape(len(scenes.uv), -1, scenes.uv.shape[1])) ** 2
    ratios = powers.mean(1).max(-1) / scenes.noise_power.clip(1e-300)
    ratio = np.median(ratios[ratios > 0]) if ratios.any() else 0.0
    return float(round(10 * math.log10(np.clip(ratio, 1e-20, 1e20))))


def fingerprint(sets: Iterable[Scenes]) -> str:
    """Return a digest that tells whether a resumed run has the same scenes."""
    parts = (part for each in sets for part in (each.snapshots, each.azimuth, each.elevation))
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()
