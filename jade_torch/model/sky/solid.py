"""The sky of a solid array: the unit sphere."""

import math

import numpy as np
import torch
from torch import Tensor

from jade_torch.model.directions import TINY, rings_of_degrees, spiral
from jade_torch.model.sky.base import CPU, Sky
from jade_torch.model.sky.lobes import Lobes, lobes_on_sphere
from jade_torch.tensors import Values, constant

MAX_RADIUS = 12.0  # wavelengths
# Tangents run east and north about this pole. It has none, so it lies where no round angle does.
POLE = (0.31, 0.53, 0.79)


class SolidSky(Sky):
    """The sky of a solid array: a sphere, in the user's own axes."""

    dimensions, num_angles, measure = 3, 2, 4 * math.pi

    @property
    def description(self) -> str:
        return "solid: it sees the whole sphere"

    @property
    def oversize(self) -> float:
        return float(np.linalg.norm(self.sensors, axis=1).max()) / MAX_RADIUS

    def direction(self, cosines: Values) -> Values:
        return cosines

    def cosines(self, direction: Values) -> Values:
        return direction

    def covariance(self, direction: Tensor, of_tangents: Tensor, is_linear: bool = False) -> Tensor:
        tangents = self.tangents(direction, 3)
        return tangents.mT @ of_tangents @ tangents

    def tangents(self, cosines: Tensor, axes: int) -> Tensor:
        east = torch.linalg.cross(constant(POLE, cosines).expand_as(cosines), cosines)
        east = torch.nn.functional.normalize(east, dim=-1)
        return torch.stack([east, torch.linalg.cross(cosines, east)], -2)

    def onto(self, cosines: Tensor) -> Tensor:
        cosines = cosines.masked_fill(cosines.square().sum(-1, keepdim=True) < TINY, 1)
        squared = cosines.square().sum(-1, keepdim=True)
        onto = cosines * squared.rsqrt()
        # A point that is on the sphere keeps its bits, so that a descent sees that it is in view.
        is_on = (squared - 1).abs() < 8 * torch.finfo(cosines.dtype).eps
        return onto + (cosines - onto).detach() * is_on

    @property
    def grid_size(self) -> int:
        """As dense as a flat array's grid is overhead."""
        return 4 * max(round(200 * self.radius**2 + 400 * self.radius), 128)

    def lattice(self) -> tuple[Tensor, Tensor]:
        rings = rings_of_degrees(-89)
        return rings, rings.new_tensor([[0, 0, 1], [0, 0, -1]])

    def virtual_sides(self, spacing: float, most: int) -> tuple[int, ...]:
        return (min(max(round(2 * self.radius / spacing), 3), int(math.cbrt(most))),) * 3

    def peaks(self, level: float) -> float:
        """Rice's formula, from the spread of the sensors as each direction sees it."""
        tangents = self.tangents(self.grid(600, CPU), 3).numpy()
        seen = tangents @ np.cov(self.sensors.T, bias=True) @ tangents.swapaxes(1, 2)
        cells = 8 * math.pi**2 * float(np.sqrt(np.linalg.det(seen).clip(0)).mean())
        cells *= max(self.share, 1 / (1 + math.sqrt(cells)))  # a thin view still has its length
        return 1 + 2 * level * (cells + math.sqrt(cells) * (not self.is_whole))

    def draw(self, rng: np.random.Generator, count: int, min_elevation: float) -> Tensor:
        return (self.view.above(min_elevation) if min_elevation else self.view).draw(rng, count)

    def admits(self, cosines: Tensor, min_elevation: float) -> Tensor:
        """A sphere has no rim, so here a `min_elevation` above 0 is just that."""
        lowest = math.sin(math.radians(min_elevation or -90)) - 1e-9
        return self.contains(cosines, 1e-9) & (cosines[..., 2] >= lowest)

    def beside(self, cosines: Tensor, gap: Tensor, turn: Tensor) -> Tensor:
        heading = torch.stack([turn.cos(), turn.sin()], -1)[:, None] @ self.tangents(cosines, 3)
        angle = 2 * (gap[:, None] / 2).asin()
        return angle.cos() * cosines + angle.sin() * heading[:, 0]

    def clip(self, cosines: Tensor) -> Tensor:
        return self.view.nearest(self.onto(cosines))

    def _spread(self, points: int) -> Tensor:
        return spiral(points, CPU)

    def _lobes(self) -> Lobes:
        return lobes_on_sphere(self.positions, self._spread(self.grid_size))
