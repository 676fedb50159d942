"""The sky of sensors that lie nearly on a line, but too far off it to be taken for one."""

import numpy as np
import torch
from torch import Tensor

from jade_torch.model.directions import height
from jade_torch.model.sky.base import named
from jade_torch.model.sky.flat import FlatSky
from jade_torch.model.sky.line import LineSky, line_frame
from jade_torch.model.view import View
from jade_torch.values import Values, along_axis, constant, detached, dot, library_of, transformed

# The line's own report stands unless the data refute it by so many standard deviations.
_REFUTED = 3.0


def is_round(least: float, across: float) -> bool:
    """Whether sensors with these variances across their line stray from it to every side."""
    return bool(least > across / 25)


class ThinSky(FlatSky):
    """The second cosine must be fitted, or it would leave ghosts, but is seldom measured well."""

    def __init__(self, sensors: np.ndarray, frame: np.ndarray, view: View) -> None:
        super().__init__(sensors, frame, view)
        self._line = LineSky(sensors, line_frame(sensors, frame[0]), view)
        self.axis = self._line.axis
        least, across, along = np.linalg.eigvalsh(sensors.T @ sensors)
        self._is_round, self._leverage = is_round(least, across), along / max(least, 1e-30)

    @property
    def description(self) -> str:
        return (
            f"nearly a line, along {named(self._line.frame[0])}: each source is reported as a line "
            "would report it, unless the data show another place on its cone"
        )

    def widened(self, direction: Values, covariance: Values) -> Values:
        """Where sensors stray to every side of the line, a source's place on its cone is as sure as
        the least of those offsets makes it: the cone is too curved for more."""
        if not self._is_round:
            return super().widened(direction, covariance)
        xp, axis = library_of(direction), self.frame[0]
        on_cone = (1 - transformed(direction, axis) ** 2).clip(0)
        extra = xp.minimum(along_axis(covariance, axis) * self._leverage, on_cone / 2)
        across = constant(np.eye(3) - np.outer(axis, axis), covariance)
        return covariance + extra[..., None, None] * across

    def conventional(self, direction: Values, covariance: Values) -> tuple[Values, Values]:
        usual, across = self._line.direction(self._line.cosines(direction)), self.frame[1]
        shift = detached(usual - direction)
        apart = dot(shift, shift) if self._is_round else transformed(shift, across) ** 2
        stands = (apart < _REFUTED**2 * along_axis(covariance, across))[..., None]
        shift = shift * stands
        moved = library_of(direction).where(stands, usual, direction)
        return moved, covariance + shift[..., None] * shift[..., None, :]

    def peaks(self, level: float) -> float:
        return max(super().peaks(level), self._line.peaks(level))

    def _into_disc(self, cosines: Tensor) -> Tensor:
        """Noise throws the second cosine far out, which must not pull the first."""
        along = cosines[..., :1].clamp(-1, 1)
        return torch.cat([along, cosines[..., 1:].clamp(-height(along), height(along))], -1)
