"""The field of view: the ranges of azimuth and elevation in which sources can be."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.model.directions import TINY, to_direction
from jade_torch.tensors import Values, detached, dot, library_of, on_host

Limits = tuple[float, float]


@dataclass(frozen=True)
class View:
    """A field of view in degrees. Azimuth runs counter-clockwise, and None is no limit."""

    azimuth: Limits | None = None
    elevation: Limits | None = None

    @classmethod
    def of(cls, azimuth_range: ArrayLike | None, elevation_range: ArrayLike | None) -> "View":
        """Check a user's ranges."""
        azimuth, elevation = _pair(azimuth_range, "azimuth"), _pair(elevation_range, "elevation")
        if elevation is not None:
            low, high = elevation
            if not (-90 <= low <= high <= 90 and low < 90 and high > -90):
                raise ValueError(
                    f"the elevation range must rise within -90 to 90 degrees, got {elevation}: "
                    "elevation is measured up from the x-y plane"
                )
        if azimuth is not None and azimuth[0] == azimuth[1]:
            raise ValueError(f"the azimuth range {azimuth} is empty: give two different ends")
        return cls(azimuth, elevation)

    @property
    def is_whole(self) -> bool:
        """Whether it has no range."""
        return self.azimuth is None and self.elevation is None

    @property
    def is_all_around(self) -> bool:
        """Whether every azimuth is in view."""
        return self.arc[1] == 2 * math.pi

    @property
    def arc(self) -> Limits:
        """The first azimuth and the width, in radians."""
        first, last = self.azimuth or (0, 360)
        width = 360 if last - first >= 360 else (last - first) % 360 or 360
        return math.radians(first), math.radians(width)

    def above(self, min_elevation: float) -> "View":
        """The part from this elevation up."""
        low, high = self.elevation or (-90, 90)
        if min_elevation > high:
            raise ValueError(
                f"the view ends at {high:g}°, under min_elevation: lower min_elevation"
            )
        return View(self.azimuth, (max(low, min_elevation), high))

    def nearest_azimuth(self, uv: Values) -> tuple[Values, Values]:
        """The azimuth in view (...) nearest each (u, v), in radians, and its reach along that."""
        # The zenith has no azimuth, nor its angle a gradient.
        xp = library_of(uv)
        uv = xp.where(dot(uv, uv)[..., None] <= TINY, 1e-10, uv)
        azimuth, excess = _nearest_on_arc(xp.arctan2(uv[..., 1], uv[..., 0]), *self.arc)
        return azimuth, xp.hypot(uv[..., 0], uv[..., 1]) * xp.cos(excess)

    def nearest(self, direction: Values) -> Values:
        """The nearest unit vectors (..., 3) in view. Those that are in view stay as they are."""
        if self.is_whole:
            return direction
        xp, (azimuth, reach) = library_of(direction), self.nearest_azimuth(direction[..., :2])
        low, high = map(math.radians, self.elevation or (-90, 90))
        elevation, _ = _nearest_on_arc(xp.arctan2(direction[..., 2], reach), low, high - low)
        nearest = to_direction(xp.rad2deg(azimuth), xp.rad2deg(elevation))
        is_in = xp.amax(abs(nearest - direction), -1) < 16 * xp.finfo(direction.dtype).eps
        return xp.where(is_in[..., None], direction, nearest)

    def distance(self, direction: Values) -> Values:
        """How far (...) unit vectors (..., 3) lie outside, without a gradient."""
        offset = detached(self.nearest(direction) - direction)
        return dot(offset, offset) ** 0.5

    def draw(self, rng: np.random.Generator, count: int) -> Tensor:
        """Unit vectors (count, 3), evenly over the view."""
        first, width = self.arc
        azimuth = first + width * rng.random(count)
        low, high = np.sin(np.radians(self.elevation or (-90, 90)))
        z = rng.uniform(low, high, count)
        level = np.sqrt(1 - z**2)
        return torch.from_numpy(np.stack([level * np.cos(azimuth), level * np.sin(azimuth), z], -1))

    def __str__(self) -> str:
        ranges = {"azimuth": self.azimuth, "elevation": self.elevation}
        parts = [f"{name} {ends[0]:g}° to {ends[1]:g}°" for name, ends in ranges.items() if ends]
        return ", ".join(parts) or "the whole sky"


def _nearest_on_arc(angle: Values, first: float, width: float) -> tuple[Values, Values]:
    """The nearest angles on an arc, and by how much each was beyond it; all in radians."""
    turn = (angle - first - width / 2 + math.pi) % (2 * math.pi) - math.pi
    allowed = turn.clip(-width / 2, width / 2)
    return first + width / 2 + allowed, turn - allowed


def _pair(limits: ArrayLike | None, name: str) -> Limits | None:
    if limits is None:
        return None
    ends = np.asarray(on_host(limits))
    if ends.shape != (2,) or ends.dtype.kind not in "fiu" or not np.isfinite(ends).all():
        raise ValueError(f"the {name} range must be two finite numbers of degrees, got {limits!r}")
    return float(ends[0]), float(ends[1])
