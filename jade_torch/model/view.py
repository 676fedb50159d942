"""The field of view: the part of the sky in which sources can be."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.model.directions import into_disc, sunflower
from jade_torch.runtime import on_host

Limits = tuple[float, float]
# However narrow the view, its grid has this many points.
_FEWEST_POINTS = 48


@dataclass(frozen=True)
class View:
    """A sector of a ring in (u, v). Azimuth runs counter-clockwise; None is no limit."""

    azimuth: Limits | None = None
    elevation: Limits | None = None

    @classmethod
    def of(cls, azimuth_range: ArrayLike | None, elevation_range: ArrayLike | None) -> "View":
        """Check a user's ranges, in degrees. One that leaves nothing out becomes None."""
        azimuth, elevation = _pair(azimuth_range, "azimuth"), _pair(elevation_range, "elevation")
        if elevation is not None and not (0 <= elevation[0] <= elevation[1] <= 90 > elevation[0]):
            raise ValueError(
                f"the elevation range must rise within 0 to 90 degrees, got {elevation}: "
                "elevation is measured up from the array's plane"
            )
        if azimuth is not None and azimuth[0] == azimuth[1]:
            raise ValueError(f"the azimuth range {azimuth} is empty: give two different ends")
        if azimuth is not None and (azimuth[1] - azimuth[0] >= 360 or _width(azimuth) == 0):
            azimuth = None
        return cls(azimuth, None if elevation == (0, 90) else elevation)

    @property
    def is_whole(self) -> bool:
        """Whether it is the whole hemisphere."""
        return self.azimuth is None and self.elevation is None

    @property
    def arc(self) -> Limits:
        """The first azimuth and the width, in radians."""
        first, width = (self.azimuth[0], _width(self.azimuth)) if self.azimuth else (0, 360)
        return math.radians(first), math.radians(width)

    @property
    def radii(self) -> Limits:
        """The inner and the outer radius in (u, v)."""
        low, high = self.elevation or (0, 90)
        return math.sin(math.radians(90 - high)), math.sin(math.radians(90 - low))

    @property
    def share(self) -> float:
        """Its area, as a share of the disc's."""
        inner, outer = self.radii
        return (outer**2 - inner**2) * self.arc[1] / (2 * math.pi)

    def room(self, count: int) -> float:
        """A distance in (u, v) at which `count` random directions easily keep apart."""
        (inner, outer), width = self.radii, self.arc[1]
        length = max(min(width, 3) * outer, outer - inner)
        return max(0.8 * math.sqrt(self.share / count), length / (2 * count + 1))

    def clip(self, uv: Tensor) -> Tensor:
        """The nearest directions (..., 2) in view."""
        if self.is_whole:
            return into_disc(uv)
        first, width = self.arc
        # The zenith has no azimuth, nor its angle a gradient.
        u, v = uv.where(uv.square().sum(-1, keepdim=True) > 1e-20, 1e-10).unbind(-1)
        turn = (torch.atan2(v, u) - first - width / 2 + math.pi) % (2 * math.pi) - math.pi
        allowed = turn.clamp(-width / 2, width / 2)
        radius = (torch.hypot(u, v) * (turn - allowed).cos()).clamp(*self.radii)
        angle = first + width / 2 + allowed
        return radius[..., None] * torch.stack([angle.cos(), angle.sin()], -1)

    def contains(self, uv: Tensor, margin: float = 1e-6) -> Tensor:
        """Which (...) of the directions (..., 2) are within `margin` of the view."""
        return (self.clip(uv) - uv).square().sum(-1) <= margin**2

    def covers(self, other: "View") -> bool:
        """Whether all of `other` is in view."""
        return self.is_whole or bool(
            self.contains(other.grid(2000, torch.device("cpu")), 1e-3).all()
        )

    def grid(self, points: int, device: torch.device) -> Tensor:
        """Directions (G, 2), float64, at least as dense as `points` over the whole sky."""
        if self.is_whole:
            return sunflower(points, device)
        while True:
            uv = sunflower(points, torch.device("cpu"))
            # Points just outside move to the edge, so that even a view of no area has some.
            uv = self.clip(uv[self.contains(uv, 0.6 * math.sqrt(math.pi / points))])
            if len(uv) >= _FEWEST_POINTS or points > 2**20:
                return uv.repeat(math.ceil(_FEWEST_POINTS / len(uv)), 1).to(device)
            points *= 2

    def __str__(self) -> str:
        ranges = {"azimuth": self.azimuth, "elevation": self.elevation}
        parts = [f"{name} {ends[0]:g}° to {ends[1]:g}°" for name, ends in ranges.items() if ends]
        return ", ".join(parts) or "the whole sky"


def _width(azimuth: Limits) -> float:
    return (azimuth[1] - azimuth[0]) % 360


def _pair(limits: ArrayLike | None, name: str) -> Limits | None:
    if limits is None:
        return None
    ends = np.asarray(on_host(limits))
    if ends.shape != (2,) or ends.dtype.kind not in "fiu" or not np.isfinite(ends).all():
        raise ValueError(f"the {name} range must be two finite numbers of degrees, got {limits!r}")
    return float(ends[0]), float(ends[1])
