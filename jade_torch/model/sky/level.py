"""The sky of a flat array in the x-y plane, whose cosines are (u, v)."""

import math

import numpy as np
import torch
from torch import Tensor

from jade_torch.model.directions import into_ball
from jade_torch.model.sky.flat import MAX_RADIUS, FlatSky
from jade_torch.model.view import Limits, View
from jade_torch.values import Values


class LevelSky(FlatSky):
    """Here a view is a sector of a ring, for which there are closed forms.

    Its axes are x and y, and its grid is round even for a long array: stored weights depend on it.
    """

    def __init__(self, sensors: np.ndarray, frame: np.ndarray, view: View) -> None:
        azimuth = None if view.is_all_around else view.azimuth
        elevation = None if view.elevation == (0, 90) else view.elevation
        super().__init__(sensors, frame, View(azimuth, elevation))
        self._reach = np.linalg.norm(sensors[:, :2], axis=1).max().repeat(2)

    @property
    def oversize(self) -> float:
        return float(np.linalg.norm(self.sensors, axis=1).max()) / MAX_RADIUS

    @property
    def bounds(self) -> Limits:
        """The view's inner and outer radius in (u, v)."""
        low, high = self._off_plane
        return math.sin(math.radians(90 - high)), math.sin(math.radians(90 - low))

    @property
    def share(self) -> float:
        inner, outer = self.bounds
        return (outer**2 - inner**2) * self.view.arc[1] / (2 * math.pi)

    def room(self, count: int) -> float:
        (inner, outer), width = self.bounds, self.view.arc[1]
        length = max(min(width, 3) * outer, outer - inner)
        return max(0.8 * math.sqrt(self.share / count), length / (2 * count + 1))

    def cosines(self, direction: Values) -> Values:
        return direction[..., :2]

    def draw(self, rng: np.random.Generator, count: int, min_elevation: float) -> Tensor:
        above = View(self.view.azimuth, self._off_plane).above(min_elevation)
        return self.cosines(above.draw(rng, count))

    def _narrow_radius(self) -> float:
        return self.radius

    @property
    def _off_plane(self) -> Limits:
        """The least and the greatest angle in view from the plane, on either side, in degrees."""
        low, high = self.view.elevation or (0, 90)
        return max(low, -high, 0), max(high, -low)

    def clip(self, cosines: Tensor) -> Tensor:
        if self.is_whole:
            return into_ball(cosines)
        azimuth, reach = self.view.nearest_azimuth(cosines)
        return reach.clamp(*self.bounds)[..., None] * torch.stack(
            [azimuth.cos(), azimuth.sin()], -1
        )
