"""The sky of sources that may be near, in which each has one more coordinate: its nearness.

That is in proportion to 1/r, in which a wave is nearly linear, and it is 0 for a far source. In the
user's frame a source is its unit vector times 1 + nearest/r, so a unit vector means a far one.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jade_torch.model.response import along, spherical
from jade_torch.model.sky.base import CPU, Sky
from jade_torch.model.sky.lobes import Lobes
from jade_torch.tensors import Values, detached, dot, library_of, untraced

_LEVEL_STEP = 0.4  # beamwidths, which turn a wave's phase by about a radian at the array's edge
_MOST_POINTS, _MOST_RESPONSES = 2**18, 2**25  # of a grid
_CURVED = 3.0  # error bars by which a wave must differ from a plane one, not to be called far
NO_SPAN = (
    "{} cannot search a span of distances: give one number as `distance=`, or estimate with the "
    "method 'ml'"
)


class NearSky(Sky):
    """The points of a `far` sky, each with a nearness last, along which a beam is as wide.

    Args:
        far: the sky of directions alone.
        span: the least and the greatest distance, in the unit of `wavelength`.
        wavelength: that of the sensors of `far`.
        centre: (3,) from their centroid to the point that distances are measured from, if another.
        elements: (N, 3) those sensors in wavelengths, with any others that couple into them.

    Attributes:
        size: a source's nearness times its distance in wavelengths.
        limits: the least and the greatest nearness.
        offsets, squared: (N, P) and (N,), those of `response.Near`.
    """

    def __init__(
        self,
        far: Sky,
        span: tuple[float, float],
        wavelength: float,
        centre: np.ndarray | None,
        elements: np.ndarray,
    ) -> None:
        shared = "sensors frame view positions radius beamwidth axis unmeasured stretch _places"
        vars(self).update({name: getattr(far, name) for name in shared.split()})
        self.dimensions, self.num_angles = far.dimensions + 1, far.num_angles + 1
        self._far, self.span, self._placing = far, span, (wavelength, centre, elements)
        outward = elements if centre is None else elements - centre / wavelength
        axes = far.frame[: far.positions.shape[1]].T
        self.offsets, self._norm = outward @ axes, np.linalg.norm(elements @ axes)
        self.squared = np.square(outward).sum(1)
        self.size = self._size()
        self.limits = self.size * wavelength / span[1], self.size * wavelength / span[0]
        self._depth = (self.limits[1] - self.limits[0]) / self.beamwidth
        self._levels = np.linspace(*self.limits, min(math.ceil(self._depth / _LEVEL_STEP), 999) + 1)
        if (points := len(self._levels) * far.grid_size * far.share) > min(
            _MOST_POINTS, _MOST_RESPONSES / len(outward)
        ):
            raise ValueError(
                f"distances from {span[0]:g} on take a grid of {points:,.0f} places, too many for "
                "this array: begin `distance=` farther out, or narrow the field of view"
            )

    @property
    def far(self) -> Sky:
        return self._far

    @property
    def description(self) -> str:
        return self.far.description

    @property
    def oversize(self) -> float:
        return self.far.oversize

    # Between the sky and the user's frame

    def direction(self, cosines: Values) -> Values:
        return self.far.direction(cosines[..., :-1]) * (1 + cosines[..., -1:] / self.limits[1])

    def cosines(self, direction: Values) -> Values:
        nearness = (_length(direction) - 1) * self.limits[1]
        return _joined(self.far.cosines(self.toward_of(direction)), nearness)

    def toward_of(self, direction: Values) -> Values:
        return direction / _length(direction)

    def placed(self, toward: Values, distance: Values) -> Values:
        return toward if distance is None else toward * (1 + self.span[0] / distance[..., None])

    def ranges(self, direction: Values, variance: Values) -> dict[str, Values]:
        if self.span[0] == self.span[1]:
            return {}
        xp, nearness = library_of(direction), (_length(direction)[..., 0] - 1).clip(1e-12)
        distance, bar = self.span[0] / nearness, abs(variance) ** 0.5
        is_far = (nearness < _CURVED * bar + 1e-9) & (self.span[1] == math.inf)
        fields = {"distance": distance, "distance_std": detached(distance / nearness) * bar}
        return {name: xp.where(is_far, math.inf, value) for name, value in fields.items()}

    def nearness_variance(self, of_tangents: Tensor) -> Tensor:
        return of_tangents[..., -1, -1] / self.limits[1] ** 2

    def covariance(self, direction: Tensor, of_tangents: Tensor, is_linear: bool = False) -> Tensor:
        return self.far.covariance(self.toward_of(direction), of_tangents[..., :-1, :-1], is_linear)

    @property
    def is_two_sided(self) -> bool:
        return self.far.is_two_sided

    def has_mirror(self, direction: Values, covariance: Values | None = None) -> Values:
        return self.far.has_mirror(self.toward_of(direction), covariance)

    # Spherical waves

    def waves(self, positions: Tensor, cosines: Tensor) -> Tensor:
        """`positions` (..., N, P) are those of the elements, times any frequency over its own."""
        size = torch.linalg.matrix_norm(positions, keepdim=True) / self._norm
        curved = spherical(*self._wavefront(cosines), 2 * math.pi * size, slopes=False)[0]
        return self.far.waves(positions, cosines[..., :-1]) * curved.mT

    def toward(self, cosines: Tensor, axes: int) -> Tensor:
        return self.far.toward(cosines[..., :-1], axes)

    def with_slopes(self, waves: Tensor, rates: Tensor, cosines: Tensor) -> Tensor:
        _, by_lead, by_curvature = spherical(*self._wavefront(cosines), 2 * math.pi, slopes=True)
        rows, plane = waves.mT, cosines[..., :-1]
        bending = along(plane.new_tensor(self.offsets), 0 * rows, rows * by_lead)
        columns = self.far.with_slopes(waves, rates, plane)
        columns = columns + self.far.along_tangents(bending, plane).flatten(-3, -2).mT
        return torch.cat([columns, waves * by_curvature.mT / self.size], -1)

    def along_tangents(self, jet: Tensor, cosines: Tensor) -> Tensor:
        return pad(self.far.along_tangents(jet, cosines[..., :-1]), (0, 0, 0, 0, 0, 1))

    # Steps and distances

    def moved(self, cosines: Tensor, step: Tensor) -> Tensor:
        K = cosines.shape[-2]
        turned = self.far.moved(cosines[..., :-1], step[..., :-K])
        return _joined(turned, cosines[..., -1:] + step[..., -K:, None])

    def onto(self, cosines: Tensor) -> Tensor:
        return _joined(self.far.onto(cosines[..., :-1]), cosines[..., -1:])

    def scaled(self, cosines: Tensor) -> Tensor:
        return _joined(self.far.scaled(cosines[..., :-1]), cosines[..., -1:])

    # The view

    @cached_property
    def share(self) -> float:
        return self.far.share

    @cached_property
    def unlimited(self) -> Sky:
        return NearSky(self.far.unlimited, self.span, *self._placing)

    def clip(self, cosines: Tensor) -> Tensor:
        return _joined(self.far.clip(cosines[..., :-1]), cosines[..., -1:].clamp(*self.limits))

    @property
    def grid_size(self) -> int:
        return self.far.grid_size

    def grid(self, points: int, device: torch.device) -> Tensor:
        """Repeat the far sky's grid at each level of nearness in turn."""
        return self.at_each_level(self.far.grid(points, device)).flatten(0, 1)

    def at_each_level(self, cosines: Tensor) -> Tensor:
        levels = cosines.new_tensor(self._levels)[:, None, None].expand(-1, len(cosines), 1)
        return _joined(cosines.expand(len(levels), -1, -1), levels)

    # What the sensors can tell

    def peaks(self, level: float) -> float:
        """Rice's formula again, along the nearness."""
        return self.far.peaks(level) * (1 + 0.38 * self._depth * math.sqrt(2 * math.pi * level))

    def has_alias(self, cosines: Tensor) -> Tensor:
        return self.far.has_alias(cosines[..., :-1])

    @cached_property
    def lobes(self) -> Lobes:
        return self.far.lobes

    def lattice(self) -> tuple[Tensor, Tensor]:
        raise ValueError(NO_SPAN.format("a method on a grid"))

    def virtual_sides(self, spacing: float, most: int) -> tuple[int, ...]:
        raise ValueError(NO_SPAN.format("the solver"))

    def _spread(self, points: int) -> Tensor:
        return self.unlimited.grid(points, CPU)

    def _lobes(self) -> Lobes:
        return self.far.unlimited.lobes

    def _wavefront(self, cosines: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The arguments of `spherical`."""
        lead = self.toward(cosines, self.offsets.shape[1]) @ cosines.new_tensor(self.offsets).mT
        return lead, cosines.new_tensor(self.squared), cosines[..., -1:] / self.size

    @untraced
    def _size(self) -> float:
        """The most by which 1/r changes the wave, over what a cosine does."""
        sky = self.far.unlimited
        lead = sky.toward(sky.grid(100, CPU), self.offsets.shape[1]).numpy() @ self.offsets.T
        change = (math.pi * (self.squared - lead**2)).var(-1) + lead.var(-1)
        return math.sqrt(change.max() / 2) / (math.pi * 0.38 / self.beamwidth)


def _length(direction: Values) -> Values:
    return dot(direction, direction).clip(1e-30)[..., None] ** 0.5


def _joined(cosines: Values, nearness: Values) -> Values:
    return library_of(cosines).concatenate([cosines, nearness], -1)
