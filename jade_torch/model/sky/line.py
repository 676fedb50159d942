"""The sky of a line of sensors: an interval, each point of which is a cone about the line."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jade_torch.model.directions import TINY, rest
from jade_torch.model.sky.base import CPU, EDGE, Sky, named
from jade_torch.model.sky.lobes import Lobes, lobes_in_plane
from jade_torch.model.view import View
from jade_torch.tensors import Values, constant, library_of, transformed

MAX_LENGTH = 128.0  # wavelengths, from the centroid to the farthest sensor
# Lines and planes within this many radians of the horizontal or the vertical count as such.
PLUMB = 0.02


class _Cut(NamedTuple):
    """One of the two places where each cone meets a plane, or comes nearest."""

    basis: np.ndarray  # (3, 3): the line, the way across it toward the plane, and the way aside
    offset: float  # the plane lies at offset − slope·cosine along the second of those
    slope: float

    def of(self, cosines: Values) -> Values:
        """Unit vectors (..., 3), on the cones of `cosines` (..., 1)."""
        xp, radius = library_of(cosines), rest(cosines * cosines)
        rise = (self.offset - self.slope * cosines).clip(-radius, radius)
        run = xp.sqrt((radius * radius - rise * rise).clip(TINY))
        return transformed(xp.concatenate([cosines, rise, run], -1), self.basis)


class LineSky(Sky):
    """The sky of a line, framed by its axis, the steepest way across it, and its level front."""

    dimensions, num_angles, measure = 1, 1, 2.0

    def __init__(self, sensors: np.ndarray, frame: np.ndarray, view: View) -> None:
        super().__init__(sensors, frame, view)
        self.axis = frame[0]
        self._is_vertical = math.hypot(*frame[0, :2]) < PLUMB
        self.unmeasured = abs(frame[0, 2]) >= PLUMB, not self._is_vertical
        ends = view.nearest(np.outer([-1, 1], frame[0])) @ frame[0]
        self.bounds = tuple(ends.clip(-1, 1).tolist())
        # A source is reported on one of these planes: that nearest the horizon, or a view's edge.
        low, high = view.elevation or (0, 0)
        planes = [(np.array([0, 0, 1]), math.sin(math.radians(min(max(0, low), high))))]
        if not view.is_all_around:
            edges = np.cumsum(view.arc)
            planes += [(np.array([-math.sin(edge), math.cos(edge), 0]), 0.0) for edge in edges]
        self.cuts = [cut for plane in planes for cut in _cuts(frame, *plane)]

    @property
    def description(self) -> str:
        if self._is_vertical:
            return "a vertical line, which measures elevation alone"
        side = "in view" if self.is_two_sided else f"toward {named(self.frame[2])}"
        return (
            f"a line along {named(self.frame[0])}, which measures one angle: each source is "
            f"reported nearest the horizon, on the side {side}"
        )

    @property
    def oversize(self) -> float:
        return float(np.abs(self.positions).max()) / MAX_LENGTH

    @property
    def is_two_sided(self) -> bool:
        return self.view.azimuth is not None and not self._is_vertical

    def direction(self, cosines: Values) -> Values:
        """The point of each cone that is in view and nearest the horizon, in front if it can be."""
        xp, cosines = library_of(cosines), cosines.clip(-1, 1)
        if self.is_whole:
            return self.cuts[0].of(cosines)
        options = xp.stack([cut.of(cosines) for cut in self.cuts], -2)
        outside = (self.view.distance(options) - EDGE).clip(0)
        cost = outside / EDGE + abs(options[..., 2]) - EDGE * transformed(options, self.frame[2])
        is_least = cost.argmin(-1)[..., None] == constant(np.arange(len(self.cuts)), cosines)
        return (options * is_least[..., None]).sum(-2)

    @property
    def share(self) -> float:
        return (self.bounds[1] - self.bounds[0]) / 2

    @property
    def grid_size(self) -> int:
        return max(round(42 * self.radius), 64)

    def lattice(self) -> tuple[Tensor, Tensor]:
        step = min(math.radians(0.1), self.beamwidth / 20)
        angle = torch.linspace(-math.pi / 2, math.pi / 2, round(math.pi / step) + 1, device=CPU)
        return angle.sin().float()[:, None, None], angle.new_empty(0, 1).float()

    def virtual_sides(self, spacing: float, most: int) -> tuple[int, ...]:
        length = math.sqrt(6) * self.radius  # of the full line that has this beam
        return (min(max(round(length / spacing), len(self.sensors) // 2 + 2, 5), most),)

    def peaks(self, level: float) -> float:
        """Rice's formula, from the spread of the sensors."""
        return 1 + 2 * self.share * self.radius * math.sqrt(2 * math.pi * level)

    def beside(self, cosines: Tensor, gap: Tensor, turn: Tensor) -> Tensor:
        return cosines + gap.copysign(turn.cos())[:, None]

    def clip(self, cosines: Tensor) -> Tensor:
        return cosines.clamp(*self.bounds)

    def _spread(self, points: int) -> Tensor:
        return (2 * torch.arange(points, dtype=torch.float64, device=CPU)[:, None] + 1) / points - 1

    def _lobes(self) -> Lobes:
        reach = float(np.abs(self.positions).max())
        offsets, heights = lobes_in_plane(np.pad(self.positions, [(0, 0), (0, 1)]), (reach, 0))
        kept = [index for index, offset in enumerate(offsets) if offset[0] > 0]
        return Lobes([offsets[index][:1] for index in kept], [heights[index] for index in kept])


def _cuts(frame: np.ndarray, normal: np.ndarray, offset: float) -> list[_Cut]:
    """Find where the line's cones meet the plane normal·d = offset, the cut in front first."""
    axis, _, front = frame
    across = normal - (normal @ axis) * axis
    if (length := float(np.linalg.norm(across))) < PLUMB:  # the plane is parallel to a cone's rim
        return [_Cut(frame, 0.0, 0.0)]
    aside = np.cross(axis, across)
    aside *= math.copysign(1, aside @ front)
    bases = (np.array([axis, across / length, sign * aside / length]) for sign in (1, -1))
    return [_Cut(basis, offset / length, float(normal @ axis) / length) for basis in bases]


def line_frame(sensors: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """The frame (3, 3) of sensors (N, 3) along `axis`. Its front is toward +x, or else +y."""
    along = sensors @ axis
    # The last sensor may lie where the first does, so the latest that does not decides.
    ahead = next(gap for gap in along[::-1] - along[0] if abs(gap) > 1e-3 * np.ptp(along))
    axis = axis * np.sign(ahead)
    front = np.cross([0, 0, 1], axis)
    if np.linalg.norm(front) < PLUMB:
        front = [1, 0, 0] - axis[0] * axis
    front = toward_first(front / np.linalg.norm(front), (0, 1))
    return np.array([axis, np.cross(front, axis), front])


def toward_first(vector: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The unit vector (3,) or its opposite: toward the first of `axes` that it has a part along."""
    return vector * next(np.sign(vector[axis]) for axis in axes if abs(vector[axis]) >= PLUMB)
