"""The sky of a flat array: a disc, each point of which is a direction on either side."""

import math

import numpy as np
import torch
from torch import Tensor

from jade_torch.model.directions import height, into_ball, lifted, sunflower
from jade_torch.model.sky.base import CPU, Sky
from jade_torch.model.sky.lobes import Lobes, lobes_in_plane
from jade_torch.model.view import View

NO_RELIEF = 1e-9  # wavelengths
# The slope of the height over the disc is infinite at its rim.
_LOWEST_HEIGHT = 1e-3


class FlatSky(Sky):
    """Of sensors in or near one plane. Their heights over it are part of their response."""

    dimensions, moves, measure = 2, 2, math.pi

    def __init__(self, sensors: np.ndarray, frame: np.ndarray, view: View) -> None:
        super().__init__(sensors, frame, view)
        if np.abs(sensors @ frame[2]).max() > NO_RELIEF:
            self.positions = sensors @ frame.T

    def direction(self, cosines: Tensor) -> Tensor:
        return lifted(cosines) @ cosines.new_tensor(self.frame.tolist())

    def tangents(self, cosines: Tensor, axes: int) -> Tensor | None:
        if axes == 2:
            return None
        moves = torch.eye(2, dtype=cosines.dtype, device=cosines.device).expand(*cosines.shape, 2)
        tilt = -cosines / height(cosines).clamp_min(_LOWEST_HEIGHT)
        return torch.cat([moves, moves @ tilt[..., None]], -1)

    def virtual_sides(self, spacing: float) -> tuple[int, ...]:
        return (min(max(round(2 * self.radius / spacing), 5), 8),) * 2

    def peaks(self, level: float) -> float:
        """Rice's formula, from the spread of the sensors."""
        plane = self.positions[:, :2]
        cells = 2 * math.pi**2 * math.sqrt(np.linalg.det(plane.T @ plane / len(plane)))
        cells *= max(self.share, 1 / (1 + math.sqrt(cells)))  # a thin view still has its length
        return 1 + 2 * level * (cells + math.sqrt(cells))

    def _clip(self, cosines: Tensor) -> Tensor:
        return into_ball(cosines)

    def _spread(self, points: int) -> Tensor:
        return sunflower(points, CPU)

    def _lobes(self) -> Lobes:
        plane = self.positions[:, :2]
        reach = float(np.linalg.norm(plane, axis=1).max())
        return lobes_in_plane(plane, (reach, reach))
