"""The heading of an array that turns, at any time of its recording."""

import os

import numpy as np
from numpy.typing import ArrayLike

from jade_torch.storage import PathLike
from jade_torch.toolkit.readers.poses import read_headings

OUTSIDE = "the log of headings does not cover some windows, which have no bearing"


class Headings:
    """From a file, or from rows (T, 2) of seconds into the recording and compass degrees."""

    def __init__(self, log: PathLike | ArrayLike) -> None:
        rows = read_headings(log) if isinstance(log, str | os.PathLike) else np.asarray(log, float)
        is_shaped = rows.ndim == 2 and rows.shape[1] == 2 and len(rows) > 1
        if not (is_shaped and np.isfinite(rows).all() and (np.diff(rows[:, 0]) >= 0).all()):
            raise ValueError(
                "`heading=` takes two rows or more of a time and a heading, in order of time"
            )
        self._times, self._degrees = rows[:, 0], np.unwrap(rows[:, 1], period=360)

    def at(self, time: np.ndarray) -> np.ndarray:
        """Degrees, along the shorter way between two rows; NaN a row or more beyond either end."""
        step = np.median(np.diff(self._times))
        is_covered = (self._times[0] - step <= time) & (time <= self._times[-1] + step)
        return np.where(is_covered, np.interp(time, self._times, self._degrees) % 360, np.nan)
