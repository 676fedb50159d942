"""Seeded synthetic scenes, shared by tests, training and benchmarks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from jade_torch.model.array import Array
from jade_torch.model.directions import to_angles, to_direction
from jade_torch.model.geometry import whole_number
from jade_torch.model.sky.base import Sky
from jade_torch.tensors import Values

Range = float | tuple[float, float]  # one value, or limits to draw evenly between
_ATTEMPTS = 2000


@dataclass(frozen=True)
class Scenes:
    """B scenes of K sources each, in one snapshot or in L, and their truth.

    Recorded ones need only the first three, for `Study.from_scenes`.

    Attributes:
        snapshots: (B, N), or (B, L, N), complex.
        azimuth, elevation: (B, K) degrees.
        uv: (B, K, 2) direction cosines.
        amplitude: (B, K), or (B, L, K), complex.
        noise_power: (B,) at each sensor.
        distance: (B, K) in the positions' unit; infinite for far sources.
    """

    snapshots: NDArray[np.complex128]
    azimuth: NDArray[np.float64]
    elevation: NDArray[np.float64]
    uv: Values = None
    amplitude: Values = None
    noise_power: Values = None
    distance: Values = None

    @property
    def direction(self) -> NDArray[np.float64]:
        """The sources' unit vectors (B, K, 3)."""
        return to_direction(*np.array([self.azimuth, self.elevation], float))


def simulate(
    array: Array,
    num_sources: int,
    num_scenes: int = 1,
    *,
    snr_db: Range = 20.0,
    level_spread_db: float = 0.0,
    min_separation: float = 0.3,
    pair_separation: Range | None = None,
    min_elevation: float = 0.0,
    gain_error: float = 0.0,
    phase_error: float = 0.0,
    seed: int | Sequence[int] = 0,
    num_snapshots: int | None = None,
    directions: ArrayLike | None = None,
    power_ratio_db: float = 0.0,
    coherent: bool = False,
    position_error: float = 0.0,
    distance: Range | None = None,
    signal: str = "constant",
) -> Scenes:
    """Draw sources evenly over the array's view, with random phases, and add white noise.

    One seed gives the same directions, phases and noise pattern at every SNR and sensor error.

    Args:
        array: the sensors.
        num_sources: K, which may be 0.
        num_scenes: B.
        snr_db: of the first source, whose amplitude is 1, at one sensor. Infinity means no noise.
        level_spread_db: the other sources are weaker by up to this much, drawn evenly.
        min_separation: the least distance between sources, in the cosines that the array sees.
        pair_separation: if given, the first two sources lie exactly this far apart, likewise.
        min_elevation: the least angle from a flat array's plane or from a line's ends, in degrees.
            For a solid array, the least elevation, if it is above 0.
        gain_error: the standard deviation of each sensor's gain, as a share; new in each scene.
        phase_error: likewise of its phase, in degrees.
        seed: anything that `numpy.random.default_rng` takes.
        num_snapshots: L, for that many of each scene, with new phases and noise in each.
        directions: (K, 2) azimuths and elevations in degrees, for every scene.
        power_ratio_db: the other sources are weaker by exactly this much, before any spread.
        coherent: whether the sources of a scene carry one signal, as a source and its echoes do.
        position_error: the standard deviation of each sensor's place along each axis, in
            wavelengths; new in each scene.
        distance: of the sources, or limits between which 1/r is drawn evenly; by default the
            array's own.
        signal: "constant" for a fixed modulus, or "gaussian" for complex normal samples of the
            same mean power.

    >>> simulate(Array.uca(16, 1.0), num_sources=2, num_scenes=5).snapshots.shape
    (5, 16)
    """
    B = whole_number(num_scenes, "the number of scenes")
    K = whole_number(num_sources, "the number of sources")
    L = 1 if num_snapshots is None else whole_number(num_snapshots, "the number of snapshots")
    if L < 1:
        raise ValueError(f"num_snapshots must be at least 1, got {L}")
    sizes = {"num_sources": K, "num_scenes": B, "level_spread_db": level_spread_db}
    sizes |= {"min_separation": min_separation, "gain_error": gain_error, "seed": np.min(seed)}
    sizes |= {"phase_error": phase_error, "position_error": position_error}
    for name, value in (sizes | {"power_ratio_db": power_ratio_db}).items():
        if not 0 <= value < math.inf:
            raise ValueError(f"{name} must be finite and not negative, got {value}")
    for name, ends in {"snr_db": snr_db, "pair_separation": pair_separation}.items():
        if np.shape(ends) not in ((), (1,), (2,)):  # type: ignore[arg-type]
            raise ValueError(f"{name} is one number, or two to draw between; got {ends}")
    if signal not in ("constant", "gaussian"):
        raise ValueError(f"`signal=` is 'constant' or 'gaussian', got {signal!r}")
    if not 0 <= min_elevation < 90:
        raise ValueError(f"min_elevation must be from 0 to under 90 degrees, got {min_elevation}")
    if not np.min(snr_db) > -300:
        raise ValueError(f"snr_db must be a number of decibels above -300, got {snr_db}")
    if pair_separation is not None and not (K >= 2 and np.min(pair_separation) >= 0):
        raise ValueError("pair_separation needs two sources or more, and cannot be negative")

    rng, sky = np.random.default_rng(seed), array.sky.far
    misplacing, ranging, fading = rng.spawn(3)  # which leave the rest as it is without them
    if directions is None:
        points = _draw_points(rng, B, K, sky, min_elevation, min_separation, pair_separation)
        direction = sky.direction(points).numpy()
    elif pair_separation is not None:
        raise ValueError("`directions=` says where the sources are: drop `pair_separation=`")
    else:
        direction = np.tile(_stated(directions, K, sky), (B, 1, 1))
    azimuth, elevation = to_angles(direction)
    level_db = -(level_spread_db * rng.random((B, K)) + power_ratio_db) * (np.arange(K) > 0)
    turns = rng.random((B, L, K))
    turns = turns[:, :1] + turns[..., :1] if coherent and K else turns
    amplitude = 10 ** (level_db[:, None] / 20) * np.exp(2j * np.pi * turns)
    if signal == "gaussian":
        amplitude *= np.sqrt(fading.exponential(size=(B, L, 1 if coherent else K)))
    gain, phase = rng.standard_normal((2, B, 1, array.num_sensors))
    distances = _draw_distances(
        ranging, array.imperfections.span if distance is None else distance, B, K
    )
    response = array.steering(azimuth, elevation, distances)
    if position_error:
        offsets = position_error * misplacing.standard_normal((B, 3, array.num_sensors))
        response = response * np.exp(2j * np.pi * direction @ offsets)
    heard = amplitude @ response
    heard *= (1 + gain_error * gain) * np.exp(1j * np.radians(phase_error) * phase)
    real, imaginary = rng.standard_normal((2, *heard.shape))
    noise_power = 10 ** (-_draw(rng, snr_db, B) / 10)
    snapshots = heard + np.sqrt(noise_power / 2)[:, None, None] * (real + 1j * imaginary)
    if num_snapshots is None:
        snapshots, amplitude = snapshots[:, 0], amplitude[:, 0]
    distances = np.full((B, K), array.distance or math.inf) if distances is None else distances
    return Scenes(
        snapshots, azimuth, elevation, direction[..., :2], amplitude, noise_power, distances
    )


def _stated(directions: ArrayLike, K: int, sky: Sky) -> NDArray[np.float64]:
    """Unit vectors (K, 3)."""
    angles = np.asarray(directions, float)
    if angles.shape != (K, 2) or not np.isfinite(angles).all() or (abs(angles[:, 1]) > 90).any():
        raise ValueError(
            f"`directions=` takes an azimuth and an elevation from −90 to 90 for each of the {K} "
            f"sources, got {angles.tolist()}"
        )
    direction = to_direction(*angles.T)
    if not sky.contains(sky.cosines(torch.from_numpy(direction))).all():
        raise ValueError(f"`directions=` must lie in {sky.view}: move them, or widen the view")
    return direction


def _draw(rng: np.random.Generator, values: Range, count: int) -> NDArray[np.float64]:
    if isinstance(values, Sequence):
        return rng.uniform(min(values), max(values), count)
    return np.full(count, float(values))


def _draw_distances(rng: np.random.Generator, ends: Range | None, B: int, K: int) -> Values:
    if ends is None:
        return None
    if np.shape(ends) not in ((), (2,)) or not np.min(ends) > 0:
        raise ValueError(f"`distance=` is a positive number, or two to draw between; got {ends}")
    with np.errstate(divide="ignore"):
        return 1 / rng.uniform(1 / np.max(ends), 1 / np.min(ends), (B, K))


def _draw_points(
    rng: np.random.Generator,
    B: int,
    K: int,
    sky: Sky,
    min_elevation: float,
    min_separation: float,
    pair_separation: Range | None,
) -> torch.Tensor:
    """Points (B, K, D). Each source is redrawn until it keeps its distance from the others."""
    points = torch.from_numpy(np.zeros((B, K, sky.dimensions)))
    for k in range(K):
        todo = torch.from_numpy(np.arange(B))
        for _ in range(_ATTEMPTS):
            point = sky.draw(rng, len(todo), min_elevation)
            valid = sky.admits(point, min_elevation)
            if k == 1 and pair_separation is not None:
                points[todo, 0] = point
                gap, turn = _draw(rng, pair_separation, len(todo)), rng.random(len(todo))
                point = sky.beside(point, *map(torch.from_numpy, (gap, 2 * math.pi * turn)))
                valid &= sky.admits(point, min_elevation)
            else:
                apart = (points[todo, :k] - point[:, None]).norm(dim=-1)
                valid &= (apart >= min_separation).all(-1)
            points[todo, k] = point
            todo = todo[~valid]
            if not len(todo):
                break
        else:
            raise ValueError(
                f"{K} sources do not fit in {sky.view} at that separation: "
                "lower the separation or the number of sources"
            )
    return points
