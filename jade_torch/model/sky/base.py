"""What every stage may ask of the sky, whatever the array's shape."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from itertools import compress
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from jade_torch.model.directions import TINY, height, lifted
from jade_torch.model.geometry import places
from jade_torch.model.response import steering
from jade_torch.model.sky.lobes import Lobes
from jade_torch.model.view import View
from jade_torch.tensors import Values, constant, trace, transformed, untraced

CPU = torch.device("cpu")
MAX_SOURCES = 16
# Directions this near the view are in it: near a sky's rim, rounding moves them by as much.
EDGE = 1e-3
# The truth must lie within so many error bars.
BARS = 4
# Under a degree off the array's plane, a source and its mirror image are one.
_IN_PLANE = 0.015
# However narrow the view, its grid has this many points.
_FEWEST_POINTS = 48
# Arrays of a smaller radius, in wavelengths, have no beam to speak of.
SMALLEST_RADIUS = 0.5


class Sky(ABC):
    """The directions in view, as the D cosines along the axes that an array's sensors span.

    An array sees nothing else of a direction, so every stage works on points (..., D) of its sky.
    Steps, slopes and curvatures are along a point's m tangents, one or two. Those of K points
    are ordered by tangent: the first of each point, then the second of each.

    Args:
        sensors: (N, 3) in wavelengths, about their centroid, in the user's frame.
        frame: (3, 3) orthonormal rows: the D axes first, and last the side that is reported.
        view: where sources can be.

    Attributes:
        positions: (N, D) the sensors along the axes, or (N, 3) if they stand out of their plane.
        radius: of the ring whose beam is as narrow as the array's narrowest, in wavelengths.
        beamwidth: from a beam's peak to its first null, in `scaled` cosines.
        stretch: the factor on the second cosine that makes the beam round.
        axis: (3,) toward the last sensor, if they lie on or near a line; otherwise None.
        unmeasured: whether the azimuth, and the elevation, are a mere convention.
    """

    dimensions: int
    num_angles: int  # m, of each source; its nearness counts as one
    measure: ClassVar[float]  # its length or its area
    axis: np.ndarray | None = None
    unmeasured = False, False
    stretch = 1.0

    def __init__(self, sensors: np.ndarray, frame: np.ndarray, view: View) -> None:
        self.sensors, self.frame, self.view = sensors, frame, view
        self._places = len(places(sensors))
        self.positions = sensors @ frame[: self.dimensions].T
        self.radius = math.sqrt(2 / len(sensors)) * float(np.linalg.norm(self.positions, 2))
        self.beamwidth = 0.38 / max(self.radius, SMALLEST_RADIUS)

    @property
    @abstractmethod
    def description(self) -> str:
        """The array's shape, and which side is reported."""

    @property
    @abstractmethod
    def oversize(self) -> float:
        """The array's size over the largest that is supported for its shape."""

    # Between the sky and the user's frame

    @abstractmethod
    def direction(self, cosines: Values) -> Values:
        """The unit vectors (..., 3) that are reported for points (..., D)."""

    def cosines(self, direction: Values) -> Values:
        """The points (..., D) of unit vectors (..., 3)."""
        return transformed(direction, self.frame[: self.dimensions].T)

    def reported(self, cosines: Tensor, of_tangents: Tensor) -> tuple[Tensor, Tensor]:
        """Unit vectors and their covariances (..., 3, 3), from those along the tangents."""
        direction = self.direction(cosines)
        return direction, self.covariance(direction.detach(), of_tangents)

    def conventional(self, direction: Values, covariance: Values) -> tuple[Values, Values]:
        """Unit vectors (..., 3), with what is left open set by convention, and covariances."""
        return direction, covariance

    @property
    def is_two_sided(self) -> bool:
        """Whether the view, and no convention, says on which side of the array a source is."""
        return False

    def widened(self, direction: Values, covariance: Values) -> Values:
        """Covariances (..., 3, 3), with more where the curvature at `direction` is no guide."""
        return covariance

    def has_mirror(self, direction: Values, covariance: Values | None = None) -> Values:
        """Which (...) unit vectors (..., 3) have an image in view, on the array's other side.

        Given their `covariance` (..., 3, 3), that includes one which noise may have put outside.
        """
        if not self.is_two_sided:
            return direction[..., 0] > math.inf
        off_plane = transformed(direction, self.frame[2])
        image = direction - 2 * off_plane[..., None] * constant(self.frame[2], direction)
        margin = EDGE if covariance is None else EDGE + BARS * abs(trace(covariance)) ** 0.5
        return (self.view.distance(image) < margin) & (abs(off_plane) > _IN_PLANE)

    def covariance(self, direction: Tensor, of_tangents: Tensor, is_linear: bool = False) -> Tensor:
        """Turn covariances along the tangents (..., m, m) into those (..., 3, 3) of unit vectors.

        The part that the array does not see has an infinite slope at the sky's rim. So it is given
        the slope of a step inward of one deviation, or outward of `BARS` if that is steeper, unless
        the answer `is_linear` in `of_tangents`.
        """
        cosines, axes = self.cosines(direction), constant(self.frame[: self.dimensions], direction)
        if (tangents := self.tangents(cosines, self.dimensions)) is not None:
            of_tangents = tangents.mT @ of_tangents @ tangents
        unseen = torch.nn.functional.normalize(direction - cosines @ axes, dim=-1)
        length = torch.linalg.vector_norm(cosines, dim=-1, keepdim=True).clamp_min(TINY)
        radial = (cosines[..., None, :] @ of_tangents @ cosines[..., None])[..., 0].abs().sqrt()
        inward = length if is_linear else (length - radial / length).clamp_min(-1)
        slope = (length + inward) / (height(length) + height(inward))
        if not is_linear:
            step = (BARS * radial / length).clamp_min(TINY)
            outward = (length + step).clamp_max(1)
            slope = slope.maximum((height(length) - height(outward)) / step)
        slope = cosines / length * slope
        jacobian = axes - slope[..., None] * unseen[..., None, :]
        return jacobian.mT @ of_tangents @ jacobian

    # Distance, of which only a `NearSky` knows

    @property
    def far(self) -> Sky:
        """The sky of the directions alone."""
        return self

    def placed(self, toward: Values, distance: Values) -> Values:
        """What `cosines` takes for unit vectors (..., 3) at distances (...), or None for far."""
        return toward

    def toward_of(self, direction: Values) -> Values:
        """The unit vectors (..., 3) in what `direction` gives."""
        return direction

    def ranges(self, direction: Values, variance: Values) -> dict[str, Values]:
        """The fields of a result on distance, given a `nearness_variance` (...)."""
        return {}

    def nearness_variance(self, of_tangents: Tensor) -> Tensor:
        """Return the variance (...) of a direction's length, from covariances (..., m, m)."""
        return torch.zeros_like(of_tangents[..., 0, 0])

    def at_each_level(self, cosines: Tensor) -> Tensor:
        """Points (G, D) of the far sky, at each of the grid's distances: (levels, G, D)."""
        return cosines[None]

    # Plane waves

    def waves(self, positions: Tensor, cosines: Tensor) -> Tensor:
        """The responses (..., N, K) to points (..., K, D), of sensors placed as `positions` are."""
        return steering(positions, self.toward(cosines, positions.shape[-1]))

    def toward(self, cosines: Tensor, axes: int) -> Tensor:
        """Points (..., D) as cosines along so many `axes`, which relief makes one more."""
        return lifted(cosines) if axes > self.dimensions else cosines

    def with_slopes(self, waves: Tensor, rates: Tensor, cosines: Tensor) -> Tensor:
        """Append to `waves` their slopes along the tangents, (..., N, (1 + m)·K), by `rates_of`."""
        if (tangents := self.tangents(cosines, len(rates) - 1)) is not None:
            slopes = tangents.transpose(-3, -2).to(rates.dtype) @ rates[1:, 0]
            rates = torch.nn.functional.pad(slopes, (0, 0, 0, 0, 1, 0), value=1)
        return (rates * waves.mT[..., None, :, :]).flatten(-3, -2).mT

    def along_tangents(self, jet: Tensor, cosines: Tensor) -> Tensor:
        """A value and its slopes along the axes (..., 1 + P, K, N), as (..., 1 + m, K, N)."""
        if (tangents := self.tangents(cosines, jet.shape[-3] - 1)) is None:
            return jet
        slopes = torch.einsum("...kmp,...pkn->...mkn", tangents.to(jet.dtype), jet[..., 1:, :, :])
        return torch.cat([jet[..., :1, :, :], slopes], -3)

    # Steps and distances

    def tangents(self, cosines: Tensor, axes: int) -> Tensor | None:
        """The steps (..., m, axes) at points (..., D); None if they are the axes themselves."""
        return None

    def moved(self, cosines: Tensor, step: Tensor) -> Tensor:
        """Points (B, K, D) after a `step` (B, m·K), which may take them out of view."""
        step = step.unflatten(-1, (self.num_angles, -1)).mT
        if (tangents := self.tangents(cosines, self.dimensions)) is not None:
            step = (step[..., None] * tangents).sum(-2)
        return self.onto(cosines + step)

    def onto(self, cosines: Tensor) -> Tensor:
        """Sums or means of points (..., D), brought back to the sky's surface."""
        return cosines

    def local(self, cosines: Tensor, offset: Tensor) -> Tensor:
        """A small `offset` (..., D) from points (..., D), along the tangents (..., m)."""
        tangents = self.tangents(cosines, self.dimensions)
        if tangents is None:
            return offset
        return (tangents * offset[..., None, :]).sum(-1) / tangents.square().sum(-1)

    def scaled(self, cosines: Tensor) -> Tensor:
        """Points or offsets (..., D), in which a beam is as wide in every direction."""
        return cosines

    def distances(self, first: Tensor, second: Tensor) -> Tensor:
        """Measure (..., J, K) in `scaled` cosines between points (..., J, D) and (..., K, D)."""
        offsets = self.scaled(first[..., :, None, :] - second[..., None, :, :])
        return torch.linalg.vector_norm(offsets, dim=-1)

    # The view

    @property
    def is_whole(self) -> bool:
        """Whether the view leaves nothing out."""
        return self.view.is_whole

    @cached_property
    def unlimited(self) -> Sky:
        """This sky without its field of view."""
        return type(self)(self.sensors, self.frame, View())

    @abstractmethod
    def clip(self, cosines: Tensor) -> Tensor:
        """The nearest points (..., D) in view."""

    def contains(self, cosines: Tensor, margin: float = 1e-6) -> Tensor:
        """Which (...) of the points (..., D) are within `margin` of the view."""
        return (self.clip(cosines) - cosines).square().sum(-1) <= margin**2

    def covers(self, other: Sky) -> bool:
        """Whether all that `other` has in view is in this view too."""
        theirs = self.cosines(other.direction(other.grid(2000, CPU)))
        return self.is_whole or bool(self.contains(theirs, 1e-3).all())

    @cached_property
    @untraced
    def share(self) -> float:
        """How much of the whole sky is in view."""
        return 1.0 if self.is_whole else float(self.contains(self._spread(4000)).double().mean())

    def room(self, count: int) -> float:
        """A distance at which `count` random points easily keep apart."""
        across = float(torch.pdist(self.grid(200, CPU)).max()) / (2 * count + 1)
        return max(across, 0.45 * (self.share * self.measure / count) ** (1 / self.num_angles))

    @property
    @abstractmethod
    def grid_size(self) -> int:
        """G for the whole sky, which puts points a fraction of a beamwidth apart."""

    def grid(self, points: int, device: torch.device) -> Tensor:
        """Points (G, D) in view, float64, at least as dense as `points` over the whole sky."""
        if self.is_whole:
            return self._spread(points).to(device)
        while True:
            grid, spacing = self._spread(points), (self.measure / points) ** (1 / self.num_angles)
            # Points just outside move to the edge, so that even a view of no area has some.
            grid = self.clip(grid[self.contains(grid, 0.6 * spacing)])
            if len(grid) >= _FEWEST_POINTS or points > 2**20:
                return grid.repeat(math.ceil(_FEWEST_POINTS / len(grid)), 1).to(device)
            points *= 2

    @abstractmethod
    def lattice(self) -> tuple[Tensor, Tensor]:
        """Even steps of angle: rings of points (R, C, D), and the poles (P, D) at their ends.

        The first pole, if there is one, follows the last ring. All are float32, on the CPU.
        """

    # What the sensors can tell

    def residual_dof(self, num_sources: Values, looks: int = 1) -> Values:
        """How many complex numbers K sources leave of so many snapshots."""
        return (len(self.sensors) - num_sources) * looks - num_sources * self.num_angles / 2

    def identifiable(self, rank: int, limit: int = MAX_SOURCES, missing: int = 0) -> int:
        """The most sources in snapshots of this rank L, at P distinct places; perhaps with gaps.

        They hold 2PL numbers, of which a source takes m + 2L. One snapshot of a line is sure to
        identify only P/2.
        """
        P, m = min(self._places, len(self.sensors) - missing), self.num_angles
        L = max(min(rank, P - m), 1)
        most = (P + 1 - m) // 2 if L == 1 else (2 * P * L - 1) // (2 * L + m)
        return min(max(most, 0 if missing else 1), limit)

    @cached_property
    def max_sources(self) -> int:
        """The most sources in one whole snapshot."""
        return self.identifiable(1)

    def can_identify(self, num_sources: int, mask: Tensor) -> Tensor:
        """Which snapshots (B,) have enough sensors in their `mask` (B, N)."""
        return mask.all(-1) | (mask.sum(-1) + 1 - self.num_angles >= 2 * num_sources)

    @abstractmethod
    def virtual_sides(self, spacing: float, most: int) -> tuple[int, ...]:
        """Choose the sides of a grid of `most` points at a `spacing`, to span like the array."""

    @property
    def virtual_scales(self) -> tuple[float, ...] | None:
        """Factors (D,) on that spacing, where even the shortest side would span too much."""
        return None

    @abstractmethod
    def peaks(self, level: float) -> float:
        """How many independent directions noise has, to reach `level` times its mean power in."""

    @cached_property
    @untraced
    def lobes(self) -> Lobes:
        """The side lobes from one point in view to another."""
        lobes = self._lobes()
        if self.is_whole or not lobes.heights:
            return lobes
        fits = self._lands(self.grid(600, CPU), lobes.offsets, 0.01).any(0).tolist()
        return Lobes(*(list(compress(part, fits)) for part in lobes))  # type: ignore[arg-type]

    def has_alias(self, cosines: Tensor) -> Tensor:
        """Which (...) of the points (..., D) have another in view that looks nearly the same."""
        return self._lands(cosines, self.lobes.aliases, 0.01).any(-1)

    # Scenes

    def draw(self, rng: np.random.Generator, count: int, min_elevation: float) -> Tensor:
        """Points (count, D) drawn evenly over the view. Keep those that it `admits`."""
        return self.cosines(self.view.draw(rng, count))

    def admits(self, cosines: Tensor, min_elevation: float) -> Tensor:
        """Which points (..., D) are in view, and so many degrees clear of the sky's rim."""
        rim = math.cos(math.radians(min_elevation)) + 1e-9
        return self.contains(cosines, 1e-9) & (cosines.norm(dim=-1) <= rim)

    def beside(self, cosines: Tensor, gap: Tensor, turn: Tensor) -> Tensor:
        """Points at a distance `gap` (B,) from `cosines` (B, D), toward `turn` (B,) in radians."""
        return cosines + gap[:, None] * torch.stack([turn.cos(), turn.sin()], -1)

    @abstractmethod
    def _spread(self, points: int) -> Tensor:
        """About so many points over the whole sky, evenly, in float64 on the CPU."""

    @abstractmethod
    def _lobes(self) -> Lobes:
        """Over the whole sky."""

    def _lands(self, cosines: Tensor, offsets: list[list[float]], margin: float) -> Tensor:
        """Whether (..., L) points (..., D) stay in view when moved either way by each offset."""
        at, shift = cosines[..., None, :], constant(offsets, cosines).view(-1, self.dimensions)
        return self.contains(at + shift, margin) | self.contains(at - shift, margin)


def named(vector: np.ndarray) -> str:
    """A unit vector (3,) in words, such as "+x"."""
    nearest = int(np.abs(vector).argmax())
    if abs(vector[nearest]) > math.cos(math.radians(1)):
        return ("+" if vector[nearest] > 0 else "-") + "xyz"[nearest]
    return "({:.2f}, {:.2f}, {:.2f})".format(*vector.round(2) + 0.0)
