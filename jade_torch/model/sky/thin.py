"""The sky of sensors that lie nearly on a line, but too far off it to be taken for one."""

import numpy as np
import torch
from torch import Tensor

from jade_torch.model.directions import height
from jade_torch.model.sky.base import named
from jade_torch.model.sky.flat import FlatSky
from jade_torch.model.sky.line import LineSky, line_frame
from jade_torch.model.view import View
from jade_torch.values import Values, library_of, transformed

# The line's own report stands unless the data refute it by so many standard deviations.
_REFUTED = 3.0


class ThinSky(FlatSky):
    """The second cosine must be fitted, or it would leave ghosts, but is seldom measured well."""

    def __init__(self, sensors: np.ndarray, frame: np.ndarray, view: View) -> None:
        super().__init__(sensors, frame, view)
        self._line = LineSky(sensors, line_frame(sensors, frame[0]), view)
        self.axis = self._line.axis

    @property
    def description(self) -> str:
        return (
            f"nearly a line, along {named(self._line.frame[0])}: each source is reported as a line "
            "would report it, unless the data show another place on its cone"
        )

    def conventional(self, direction: Values, covariance: Values) -> Values:
        usual, across = self._line.direction(self._line.cosines(direction)), self.frame[1]
        variance = transformed(transformed(covariance, across), across)
        stands = transformed(usual - direction, across) ** 2 < _REFUTED**2 * variance
        return library_of(direction).where(stands[..., None], usual, direction)

    def peaks(self, level: float) -> float:
        return max(super().peaks(level), self._line.peaks(level))

    def _into_disc(self, cosines: Tensor) -> Tensor:
        """Noise throws the second cosine far out, which must not pull the first."""
        along = cosines[..., :1].clamp(-1, 1)
        return torch.cat([along, cosines[..., 1:].clamp(-height(along), height(along))], -1)
