"""Bearings in the world's frame, each with the weights that its errors deserve."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jade_torch.estimation.result import Result
from jade_torch.model.directions import to_direction
from jade_torch.runtime import on_host

_FINEST = 1e-7  # radians; exact data have bars of 0


class Bearings(NamedTuple):
    """A unit vector d misses one by ‖weights·(d − toward)‖ standard deviations."""

    toward: np.ndarray  # (..., 3); NaN where there is none
    weights: np.ndarray  # (..., 2, 3); a row of zeros for an angle that is not measured

    def turned(self, rotations: np.ndarray) -> "Bearings":
        """By matrices (..., 3, 3), from the arrays' frames to the world's."""
        inverse = rotations.swapaxes(-1, -2)
        return Bearings((self.toward[..., None, :] @ inverse)[..., 0, :], self.weights @ inverse)


class Angles(NamedTuple):
    """What an estimate says of one source: arrays (...) in degrees, as in `Result`."""

    azimuth: np.ndarray
    elevation: np.ndarray
    azimuth_std: np.ndarray
    elevation_std: np.ndarray
    correlation: np.ndarray  # of those two errors
    broadside_std: np.ndarray | None = None
    axis: ArrayLike | None = None

    @classmethod
    def strongest_of(cls, result: Result) -> "Angles":
        """Of each of its estimates."""
        parts: tuple = result.azimuth, result.elevation, result.azimuth_std, result.elevation_std
        parts += (correlation_of(result), result.broadside_std)
        first = (
            None if part is None else np.asarray(on_host(part), float)[..., 0] for part in parts
        )
        return cls._make([*first, result.axis])

    def bearings(self, extra: float = 0.0) -> Bearings:
        """With an `extra` error in degrees, in any direction. A line gives a cone."""
        toward, (east, up) = to_direction(self.azimuth, self.elevation), _tangents(*self[:2])
        least = np.radians(extra) ** 2 + _FINEST**2
        if self.axis is not None and self.broadside_std is not None:
            axis, bar = np.asarray(self.axis), np.sqrt(np.radians(self.broadside_std) ** 2 + least)
            across = np.sqrt((1 - (toward * axis).sum(-1) ** 2).clip(0)) + bar / 2
            weight = np.nan_to_num(axis / (bar * across)[..., None])
            return Bearings(toward, np.stack([weight, 0 * weight], -2))
        # Near the zenith the azimuth's bar is capped, and says less than the elevation's.
        upward, sideways = np.radians(self.elevation_std), np.radians(self.azimuth_std)
        sideways = np.where(sideways >= np.pi / 2, upward, 0) + sideways * up[..., 2]
        first, second = (np.sqrt(bar**2 + least) for bar in (sideways, upward))
        shared = np.nan_to_num(self.correlation * sideways * upward / (first * second))
        shared = shared.clip(-0.9999, 0.9999)[..., None]
        across = np.nan_to_num(east / first[..., None])
        along = np.nan_to_num(up / second[..., None] - shared * across) / np.sqrt(1 - shared**2)
        return Bearings(toward, np.stack([across, along], -2))


def correlation_of(result: Result) -> np.ndarray:
    """(..., K) between the errors in azimuth and in elevation; 0 where that means nothing."""
    angles = on_host(result.azimuth), on_host(result.elevation)
    if result.direction_covariance is None:
        return np.zeros(np.shape(angles[0]))
    tangents = np.stack(_tangents(*angles), -2)
    C = tangents @ on_host(result.direction_covariance) @ tangents.swapaxes(-1, -2)
    return np.nan_to_num(C[..., 0, 1] / np.sqrt(abs(C[..., 0, 0] * C[..., 1, 1]) + 1e-60)).clip(
        -1, 1
    )


def _tangents(azimuth: np.ndarray, elevation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit vectors (..., 3) along which each angle grows."""
    return to_direction(azimuth + 90, 0 * elevation), to_direction(azimuth, elevation + 90)
