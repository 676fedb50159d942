"""The skies of flat arrays: tilted or upright, level, and nearly on a line."""

import math

import numpy as np
import torch
from torch import Tensor

from jade_torch.batching import along
from jade_torch.model.directions import height, into_ball, lifted, rings_of_degrees, sunflower
from jade_torch.model.sky.base import CPU, EDGE, SMALLEST_RADIUS, Sky, named
from jade_torch.model.sky.line import MAX_LENGTH, PLUMB, LineSky, line_frame
from jade_torch.model.sky.lobes import Lobes, lobes_in_plane
from jade_torch.model.view import Limits, View
from jade_torch.tensors import (
    Values,
    along_axis,
    constant,
    detached,
    dot,
    library_of,
    trace,
    transformed,
)

MAX_RADIUS = 24.0  # wavelengths; for a long array, the geometric mean of its two reaches
_NO_RELIEF = 1e-9  # wavelengths
# The slope of the height over the disc is infinite at its rim.
_LOWEST_HEIGHT = 1e-3
# An array this wide for its length is treated as round, and none as narrower than this radius.
_ROUND, _NARROWEST = 0.7, 0.05


class FlatSky(Sky):
    """The sky of sensors in or near one plane, whose heights are part of their response.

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


# The sky of a flat array in the x-y plane, whose cosines are (u, v).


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


# The sky of sensors that lie nearly on a line, but too far off it to be taken for one.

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
