"""Bearings as they were measured, and as rays in the frame of the world."""

from typing import Any, NamedTuple

import numpy as np

from jade_torch.estimation.result import Result
from jade_torch.model.directions import to_direction
from jade_torch.tensors import on_host

_FINEST = 1e-7  # radians; exact data have bars of 0
# A flat array that is this much too small or too large still gives the right azimuth.
_RADIUS_ERROR = 0.15
_ECHO = 8.0  # the handicap of a source that repeats a stronger one's signal, and the most of any

# One source of one estimate, in the array's frame. Angles are in degrees, and NaN is unknown.
BEARING = np.dtype(
    [
        *((name, float) for name in ("azimuth", "elevation", "azimuth_std", "elevation_std")),
        ("correlation", float),  # of those two errors
        ("broadside_std", float),
        ("axis", float, 3),  # of a line of sensors
        ("heading", float),  # the compass bearing of +x
        ("amplitude", float),
        ("signal", float),
        ("is_poor", bool),
        ("is_doubtful", bool),  # weak or ambiguous
        ("is_one_sided", bool),  # whether a line's view rules out its other side
    ]
)


def blank(*shape: int) -> np.ndarray:
    """Return bearings of which nothing is known."""
    bearings = np.zeros(shape, BEARING)
    for name in (name for name in BEARING.names or () if BEARING[name].base.kind == "f"):
        bearings[name] = np.nan
    return bearings


def from_compass(degrees: np.ndarray, error: np.ndarray | float = 0.0) -> np.ndarray:
    """Make bearings (..., 1) along the ground, from `degrees` (...) clockwise from +y."""
    bearings = blank(*degrees.shape)
    bearings["azimuth"], bearings["elevation"], bearings["azimuth_std"] = 90 - degrees, 0, error
    return bearings[..., None]


def from_result(result: Result) -> np.ndarray:
    """Make a bearing (..., K) of each slot of a result."""
    bearings = blank(*result.azimuth.shape)
    for name in ("azimuth", "elevation", "azimuth_std", "elevation_std", "broadside_std", "signal"):
        bearings[name] = on_host(getattr(result, name))
    poor, ambiguous, heading = (
        np.asarray(on_host(part))[..., None]
        for part in (result.poor_fit, result.ambiguous, result.heading)
    )
    bearings["correlation"], bearings["axis"] = correlation_of(result), result.axis
    bearings["amplitude"], bearings["heading"] = abs(on_host(result.amplitude)), heading
    bearings["is_poor"], bearings["is_doubtful"] = poor, ambiguous | on_host(result.weak)
    if result.heading is not None:  # a window beyond its log
        bearings["azimuth"][np.isnan(bearings["heading"])] = np.nan
    return bearings


def stacked(each: list[np.ndarray]) -> np.ndarray:
    """Join R sets of bearings (..., K) as (..., R, C), with room for the most sources of any."""
    slots = [np.isfinite(one["azimuth"]).reshape(-1, one.shape[-1]).any(0) for one in each]
    most = max(int(np.flatnonzero(used).max(initial=0)) for used in slots) + 1
    bearings = blank(*each[0].shape[:-1], len(each), most)
    for index, one in enumerate(each):
        bearings[..., index, : one.shape[-1]] = one[..., :most]
    return bearings


def correlation_of(result: Result) -> np.ndarray:
    """Return the correlation (..., K) of the two angles' errors; 0 where that means nothing."""
    angles = on_host(result.azimuth), on_host(result.elevation)
    if result.direction_covariance is None:
        return np.zeros(np.shape(angles[0]))
    tangents = np.stack(_tangents(*angles), -2)
    C = tangents @ on_host(result.direction_covariance) @ tangents.swapaxes(-1, -2)
    correlation = C[..., 0, 1] / np.sqrt(abs(C[..., 0, 0] * C[..., 1, 1]) + 1e-60)
    return np.nan_to_num(correlation).clip(-1, 1)


def _tangents(azimuth: np.ndarray, elevation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the unit vectors (..., 3) along which each angle grows."""
    return to_direction(azimuth + 90, 0 * elevation), to_direction(azimuth, elevation + 90)


class Rays(NamedTuple):
    """The C sources that each of R arrays hears, for B fixes. All of a missing one is zero.

    A unit vector d misses a ray by weights·(d − toward) standard deviations. The first of those two
    numbers is that of the azimuth, or of a line's cone, and the second that of the elevation.
    """

    toward: np.ndarray  # (B, R, C, 3)
    weights: np.ndarray  # (B, R, C, 2, 3); a row of zeros for an angle that is not measured
    pole: np.ndarray  # (B, R, C, 3) about which the azimuth turns; zero for a line
    front: np.ndarray  # (B, R, C, 3) the side that a line reports; zero for other arrays
    is_one_sided: np.ndarray  # (B, R, C)
    leeway: np.ndarray  # (B, R, C) radians by which a wrong radius could shift the elevation
    is_steep: np.ndarray  # (B, R, C) whether no such error could lift it there from the plane
    handicap: np.ndarray  # (B, R, C) against the array's strongest source, as a squared miss

    @classmethod
    def of(cls, bearings: np.ndarray, turns: np.ndarray, extra: float) -> "Rays":
        """Turn `bearings` (B, R, C) by rotations (B, R, 3, 3), with an `extra` error in degrees."""
        azimuth, elevation, axis = bearings["azimuth"], bearings["elevation"], bearings["axis"]
        toward, least = to_direction(azimuth, elevation), np.radians(extra) ** 2 + _FINEST**2
        is_line = np.isfinite(axis[..., :1] + bearings["broadside_std"][..., None])
        along = (toward * axis).sum(-1, keepdims=True)
        bar = np.sqrt(np.radians(bearings["broadside_std"]) ** 2 + least)[..., None]
        of_cone = axis / (bar * (np.sqrt((1 - along**2).clip(0)) + bar / 2))
        of_cone = np.stack([of_cone, 0 * of_cone], -2)
        weights = np.nan_to_num(np.where(is_line[..., None], of_cone, _weights(bearings, least)))
        is_heard = np.isfinite(toward).all(-1) & weights.any((-1, -2))

        level, up = np.cos(np.radians(elevation)), abs(np.radians(elevation))
        ends = (np.arccos((level * (1 - _RADIUS_ERROR) ** n).clip(0, 1)) for n in (-1, 1))
        leeway = np.maximum(*(abs(end - up) for end in ends))
        # Two talkers' levels differ by their distances, so only a far weaker one is unlikely.
        amplitude, signal = bearings["amplitude"], bearings["signal"]
        under_db = -20 * np.log10((amplitude / amplitude[..., :1]).clip(1e-9, 1))
        is_echo = np.tril(signal[..., None] == signal[..., None, :], -1).any(-1)
        handicap = np.where(is_echo, _ECHO, np.nan_to_num(under_db / 3).clip(0, _ECHO))

        def turned(vectors: np.ndarray) -> np.ndarray:
            return np.einsum("brij,brc...j->brc...i", turns, np.nan_to_num(vectors))

        vectors = toward, weights, ~is_line * [0.0, 0, 1], is_line * (toward - along * axis)
        flags = bearings["is_one_sided"], np.nan_to_num(leeway), level < 1 - _RADIUS_ERROR, handicap
        has_pose = np.isfinite(turns).all((2, 3))[..., None]
        return cls._make([*map(turned, vectors), *flags]).only(is_heard & has_pose)

    @property
    def is_heard(self) -> np.ndarray:
        """Which (B, R, C) rays there are."""
        return np.asarray(self.weights.any((-1, -2)))

    def only(self, kept: np.ndarray) -> "Rays":
        """Return the rays with all but those that are `kept` (B, R, C) missing."""

        def masked(part: np.ndarray) -> np.ndarray:
            mask = kept.reshape(kept.shape + (1,) * (part.ndim - 3))
            return np.where(mask, part, np.zeros((), part.dtype))

        return Rays(*map(masked, self))

    def pick(self, index: Any) -> "Rays":
        """Index the leading axes (B, R, C)."""
        return Rays(*(part[index] for part in self))


def _weights(bearings: np.ndarray, least: float) -> np.ndarray:
    """Whiten the errors of azimuth, and those of elevation given them: (..., 2, 3)."""
    east, up = _tangents(bearings["azimuth"], bearings["elevation"])
    # Near the zenith the azimuth's bar is capped, and says less than the elevation's.
    upward, sideways = np.radians(bearings["elevation_std"]), np.radians(bearings["azimuth_std"])
    sideways = np.where(sideways >= np.pi / 2, upward, 0) + sideways * up[..., 2]
    first, second = (np.sqrt(bar**2 + least) for bar in (sideways, upward))
    shared = np.nan_to_num(bearings["correlation"] * sideways * upward / (first * second))
    shared = shared.clip(-0.9999, 0.9999)[..., None]
    across = np.nan_to_num(east / first[..., None])
    along = np.nan_to_num(up / second[..., None] - shared * across) / np.sqrt(1 - shared**2)
    return np.stack([across, along], -2)
