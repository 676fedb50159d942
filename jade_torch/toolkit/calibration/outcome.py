"""A calibration, together with how it did on what it had not seen."""

from typing import NamedTuple

import numpy as np
import torch

from jade_torch.model.array import Array
from jade_torch.model.directions import to_angles

_FAR_OFF, _HARMLESS = 25.0, 10.0  # degrees
_CLOSED = 60.0  # degrees: azimuths with no wider gap go all round


class Outcome(NamedTuple):
    """What `jade calibrate` reports.

    Attributes:
        array: the calibrated one.
        fitted: the model, in words.
        toward: (P, 3) the unit vectors of the pilots.
        scores: (P,) before and after, on left-out pilots: errors in degrees, or if `is_blind`
            misfits as shares of the power. None for a single direction.
        is_blind: whether the directions were found, not given.
    """

    array: Array
    fitted: str
    toward: np.ndarray
    scores: tuple[np.ndarray, np.ndarray] | None
    is_blind: bool = False

    @property
    def angles(self) -> tuple[np.ndarray, np.ndarray]:
        """The pilots' azimuths and elevations (P,) in degrees."""
        azimuth, elevation = to_angles(torch.from_numpy(self.toward))
        return azimuth.numpy(), elevation.numpy()

    @property
    def coverage(self) -> str:
        """The directions that the pilots span, in words."""
        azimuth, elevation = self.angles
        around = np.unique(azimuth.round() % 360)
        gaps = np.diff(around, append=around[0] + 360)
        last = int(gaps.argmax())
        across = _span("azimuth", around[(last + 1) % len(around)], around[last])
        across = "all azimuths" if gaps[last] <= _CLOSED else across
        return f"{across} and {_span('elevation', elevation.min(), elevation.max())}"


def is_useless(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether errors (P,) in degrees show a fit that is far off, or does clear harm."""
    return bool(np.median(after) > min(_FAR_OFF, max(1.5 * np.median(before), _HARMLESS)))


def _span(name: str, low: float, high: float) -> str:
    low, high = round(low), round(high)
    return f"{name} {low}°" if low == high else f"{name}s {low}° to {high}°"
