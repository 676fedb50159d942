"""The sky of a flat array: a disc, each point of which is a direction on either side."""

import math

import numpy as np
import torch
from torch import Tensor

from jade_torch.batching import along
from jade_torch.model.directions import height, into_ball, lifted, rings_of_degrees, sunflower
from jade_torch.model.sky.base import CPU, EDGE, SMALLEST_RADIUS, Sky, named
from jade_torch.model.sky.line import MAX_LENGTH, PLUMB
from jade_torch.model.sky.lobes import Lobes, lobes_in_plane
from jade_torch.model.view import View
from jade_torch.values import Values, along_axis, constant, library_of, trace, transformed

MAX_RADIUS = 24.0  # wavelengths; for a long array, the geometric mean of its two reaches
_NO_RELIEF = 1e-9  # wavelengths
# The slope of the height over the disc is infinite at its rim.
_LOWEST_HEIGHT = 1e-3
# An array this wide for its length is treated as round, and none as narrower than this radius.
_ROUND, _NARROWEST = 0.7, 0.05


class FlatSky(Sky):
    """Of sensors in or near one plane. Their heights over it are part of their response.

    The first axis is the longer. A long array's beam is wide across it, and its tangent as long.
    """

    dimensions, num_angles, measure = 2, 2, math.pi

    def __init__(self, sensors: np.ndarray, frame: np.ndarray, view: View) -> None:
        super().__init__(sensors, frame, view)
        self._narrow, self._reach = self._narrow_radius(), np.abs(self.positions).max(0)
        length = max(self.radius, SMALLEST_RADIUS)
        self.stretch = max(self._narrow / self.radius, _NARROWEST / length)
        self._grid_aspect = length / max(self._narrow, SMALLEST_RADIUS)
        self._is_two_sided = sees_behind(frame[2], view)
        if np.abs(sensors @ frame[2]).max() > _NO_RELIEF:
            self.positions = sensors @ frame.T

    @property
    def description(self) -> str:
        slope = abs(self.frame[2, 2])
        kind = "upright" if slope < PLUMB else "level" if slope > math.cos(PLUMB) else "tilted"
        side = "in view" if self.is_two_sided else f"toward {named(self.frame[2])}"
        return f"flat and {kind}: each source is reported on the side {side}"

    @property
    def oversize(self) -> float:
        return max(math.sqrt(self._reach.prod()) / MAX_RADIUS, self._reach.max() / MAX_LENGTH)

    @property
    def is_two_sided(self) -> bool:
        return self._is_two_sided

    def direction(self, cosines: Values) -> Values:
        if not self.is_two_sided:
            return transformed(lifted(cosines), self.frame)
        front, back = self._either_side(cosines)
        is_behind = self.view.distance(back) + EDGE < self.view.distance(front)
        return library_of(cosines).where(is_behind[..., None], back, front)

    def widened(self, direction: Values, covariance: Values) -> Values:
        """Relief seems to pin a source at the rim, where its height changes infinitely fast."""
        if self.positions.shape[1] < 3:
            return covariance
        xp, normal = library_of(direction), self.frame[2]
        in_plane = abs(trace(covariance) - along_axis(covariance, normal))
        by_rim, leverage = (
            2 * in_plane**0.5,
            self.radius**2 / (2 * self.positions[:, 2].var() + 1e-30),
        )
        is_at_rim = transformed(direction, normal) ** 2 < by_rim
        extra = xp.minimum(by_rim, in_plane * leverage) * is_at_rim
        return covariance + extra[..., None, None] * constant(np.outer(normal, normal), covariance)

    def tangents(self, cosines: Tensor, axes: int) -> Tensor | None:
        if axes == 2 and self.stretch == 1:
            return None
        plane = constant(((1, 0), (0, 1 / self.stretch)), cosines).expand(*cosines.shape, 2)
        if axes == 2:
            return plane
        tilt = -cosines / height(cosines).clamp_min(_LOWEST_HEIGHT)
        return torch.cat([plane, plane @ tilt[..., None]], -1)

    def scaled(self, cosines: Tensor) -> Tensor:
        return cosines if self.stretch == 1 else cosines * constant((1, self.stretch), cosines)

    @property
    def grid_size(self) -> int:
        """600 for a ring of one wavelength, and growing with its square."""
        narrow = self.radius / self._grid_aspect
        return max(round(200 * self.radius * narrow + 200 * (self.radius + narrow)), 128)

    def lattice(self) -> tuple[Tensor, Tensor]:
        rings = rings_of_degrees(0)[..., :2]
        return rings, rings.new_zeros(1, 2)

    def virtual_sides(self, spacing: float, most: int) -> tuple[int, ...]:
        long, short = (round(2 * radius / spacing) for radius in (self.radius, self._narrow))
        if self.stretch == 1:
            return (min(max(long, 5), 8, math.isqrt(most)),) * 2
        short = min(max(short, 3), math.isqrt(most // 2))
        return min(max(long, 5), most // short), short

    @property
    def virtual_scales(self) -> tuple[float, ...] | None:
        if self.stretch == 1 or self._narrow >= SMALLEST_RADIUS:
            return None
        return 1.0, self._narrow / min(self.radius, SMALLEST_RADIUS)

    def peaks(self, level: float) -> float:
        """Rice's formula, from the spread of the sensors."""
        plane = self.positions[:, :2]
        cells = 2 * math.pi**2 * math.sqrt(np.linalg.det(plane.T @ plane / len(plane)))
        cells *= max(self.share, 1 / (1 + math.sqrt(cells)))  # a thin view still has its length
        return 1 + 2 * level * (cells + math.sqrt(cells))

    def _narrow_radius(self) -> float:
        """As `radius`, for the widest beam."""
        narrow = math.sqrt(2) * float(self.positions[:, 1].std())
        return narrow if narrow < _ROUND * self.radius else self.radius

    def _either_side(self, cosines: Values) -> tuple[Values, Values]:
        above = lifted(cosines)
        return transformed(above, self.frame), transformed(above, self.frame * [[1], [1], [-1]])

    def _into_disc(self, cosines: Tensor) -> Tensor:
        return into_ball(cosines)

    def clip(self, cosines: Tensor) -> Tensor:
        cosines = self._into_disc(cosines)
        if self.is_whole:
            return cosines
        sides = torch.stack(self._either_side(cosines), -2)
        shifts = self.cosines(self.view.nearest(sides) - sides)
        least = self.scaled(shifts).square().sum(-1).argmin(-1)
        return cosines + along(shifts, least[..., None, None], -2)[..., 0, :]

    def _spread(self, points: int) -> Tensor:
        spread = sunflower(round(points * self._grid_aspect), CPU)
        spread[:, 1] *= self._grid_aspect
        return spread[spread.square().sum(-1) <= 1]

    def _lobes(self) -> Lobes:
        return lobes_in_plane(self.positions[:, :2], tuple(self._reach))


def sees_behind(normal: np.ndarray, view: View) -> bool:
    """Whether `view` has a range that can tell a plane's sides apart, and reaches behind it."""
    by_elevation = view.elevation is not None and abs(normal[2]) >= PLUMB
    by_azimuth = view.azimuth is not None and math.hypot(*normal[:2]) >= PLUMB
    if not (by_elevation or by_azimuth):
        return False
    return bool(view.nearest(-normal) @ normal < -PLUMB)
