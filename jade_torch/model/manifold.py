"""An array's response as tensors on one device, with the grid that follows from its aperture."""

from __future__ import annotations

import copy
import math
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jade_torch.model.array import Array
from jade_torch.model.directions import to_angles
from jade_torch.model.linalg import pack_hermitian, power, unpack_hermitian
from jade_torch.model.response import product, rates_of
from jade_torch.model.sky.base import CPU
from jade_torch.tensors import untraced

# Past this many entries, a table of outer products costs more than it saves.
_MAX_TABLE = 2**23
GAIN_GRID = 200  # directions over which the mean gain is taken


class Dictionary(NamedTuple):
    """G directions and the responses to them, shared by a batch or one set per snapshot."""

    points: Tensor  # (G, D) or (B, G, D)
    atoms: Tensor  # (N, G) or (B, N, G) complex
    outer: Tensor | None = None  # (G, N²) real: each a·aᴴ, packed

    @classmethod
    def shared(cls, points: Tensor, rows: Tensor) -> Dictionary:
        """Make one for a whole batch, from directions (G, D) and the responses (G, N) to them."""
        if rows.numel() * rows.shape[1] > _MAX_TABLE:
            return cls(points, rows.mT)
        return cls(points, rows.mT, pack_hermitian(rows[:, :, None] * rows[:, None].conj()))

    def beams(self, columns: Tensor) -> Tensor:
        """Σₗ |aᴴzₗ|², (B, G), over the columns z of (B, N, L)."""
        rows = columns.mH
        if self.atoms.dim() == 2:  # one product for the whole batch
            rows = rows.flatten(0, 1)
        beams = power(rows @ self.atoms).view(
            columns.shape[0], columns.shape[-1], self.points.shape[-2]
        )
        return beams[:, 0] if columns.shape[-1] == 1 else beams.sum(1)

    def covariance(self, weights: Tensor) -> Tensor:
        """A·diag(weights)·Aᴴ, (B, N, N), for weights (B, G)."""
        if self.outer is None:
            return (self.atoms * weights[:, None]) @ self.atoms.mH
        return unpack_hermitian(weights @ self.outer, self.atoms.shape[-2])

    def quadratic(self, hermitian: Tensor) -> Tensor:
        """aᴴHa, (B, G), for H (B, N, N)."""
        if self.outer is None:
            return (self.atoms.conj() * (hermitian @ self.atoms)).real.sum(-2)
        return pack_hermitian(hermitian) @ self.outer.mT

    def select(self, index: Tensor) -> Dictionary:
        """Each snapshot's own directions, by index (B, J)."""
        if self.points.dim() == 2:
            return Dictionary(self.points[index], self.atoms.mT[index].mT)
        rows = torch.arange(index.shape[0], device=index.device)[:, None]
        return Dictionary(self.points[rows, index], self.atoms.mT[rows, index].mT)


class Manifold:
    """The response of `array` about its centroid, with a mean power of about 1 per sensor."""

    has_gaps = False

    def __init__(self, array: Array, dtype: torch.dtype, device: torch.device) -> None:
        self.array, self.dtype, self.device = array, dtype, device
        self.sky = array.sky
        frame = self.sky.frame[: self.sky.positions.shape[1]]
        positions = array.imperfections.elements(self.sky.sensors, array.wavelength) @ frame.T
        self.positions = torch.tensor(positions, dtype=dtype.to_real(), device=device)
        self._rates = rates_of(self.positions)
        self.gains = array.imperfections.gains(
            self.sky.sensors, array.wavelength, frame, self.positions
        )
        self.gain, self._coupling = _mean_gain(array), None
        if (C := array.imperfections.mixing) is not None or self.gains:
            C = np.eye(array.num_sensors) if C is None else C
            self._coupling = torch.tensor(C / self.gain, dtype=dtype, device=device)

    def to(self, dtype: torch.dtype) -> Manifold:
        """Return the same response in another precision."""
        other = self if dtype == self.dtype else self._in(dtype)
        return other.with_gaps() if self.has_gaps else other

    def with_gaps(self) -> Manifold:
        """Return a response for snapshots in which exactly 0 stands for a missing sensor.

        The gaps then follow a snapshot wherever it goes in a batch.
        """
        _ = self.grid_norms  # which the copy is to share
        other = copy.copy(self)
        other.has_gaps = True
        return other

    def moved(self, offsets: Tensor) -> Manifold:
        """Return the response of ideal sensors that have moved by `offsets` (N, 3), in wavelengths.

        Its sky stays as it is, so the sensors of a line move only along it.
        """
        other, axes = copy.copy(self), 1 if self.sky.dimensions == 1 else 3
        frame = offsets.new_tensor(self.sky.frame[:axes])
        other.positions = (
            pad(self.positions, (0, axes - self.positions.shape[1])) + offsets @ frame.T
        )
        other._rates = rates_of(other.positions)
        return other

    def masked(self, Y: Tensor, A: Tensor) -> Tensor:
        """Responses (B, N, K), at the sensors that snapshots `Y` (B, N, L) have."""
        return A * (Y[..., :1] != 0) if self.has_gaps else A

    def response(self, points: Tensor) -> Tensor:
        """A, (..., N, K), toward directions (..., K, D)."""
        return self._couple(self.uncoupled(points))

    def uncoupled(self, points: Tensor) -> Tensor:
        """What reaches each element, (..., N + M, K), from directions (..., K, D)."""
        waves = self.sky.waves(self.positions, points)
        if self.gains:
            waves = waves * self._gain(points, slopes=False)[..., 0, :, :].mT
        return waves

    def response_and_slopes(self, points: Tensor) -> Tensor:
        """A and its slope along each tangent, (..., N, (1 + m)·K), toward points (..., K, D)."""
        waves = self.sky.waves(self.positions, points)
        columns = self.sky.with_slopes(waves, self._rates, points)
        if self.gains:
            gain = self.sky.along_tangents(self._gain(points, slopes=True), points)
            jet = columns.mT.unflatten(-2, (1 + self.sky.num_angles, points.shape[-2]))
            columns = product(gain, jet).flatten(-3, -2).mT
        return self._couple(columns)

    @cached_property
    @untraced
    def grid(self) -> Dictionary:
        """Directions spread over the view, a fraction of a beamwidth apart."""
        points = self.sky.grid(self.sky.grid_size, self.device).to(self.positions)
        rows = points.new_empty(len(points), self.array.num_sensors, dtype=self.dtype)
        for block, directions in zip(rows.split(4096), points.split(4096), strict=True):
            block.copy_(self.response(directions).mT)
        return Dictionary.shared(points, rows)

    @cached_property
    @untraced
    def grid_norms(self) -> Tensor:
        """‖a‖², (G,), which varies with direction once sensors are coupled or directional."""
        return torch.linalg.vector_norm(torch.view_as_real(self.grid.atoms), dim=(0, 2)).square()

    def beam_powers(self, Y: Tensor) -> Tensor:
        """The power (B, G) of `Y` (B, N, L) that each direction of the grid explains alone."""
        return self.grid.beams(Y) / self.grid_norms + 1e-12

    def _in(self, dtype: torch.dtype) -> Manifold:
        return manifold_of(self.array, dtype, self.device)

    def _gain(self, points: Tensor, slopes: bool) -> Tensor:
        toward = self.sky.toward(points, self.positions.shape[1])
        return reduce(product, (gain(toward, slopes) for gain in self.gains))

    def _couple(self, ideal: Tensor) -> Tensor:
        return ideal if self._coupling is None else (ideal.mT @ self._coupling.mT).mT


@untraced
def _mean_gain(array: Array) -> float:
    """The rms response of a sensor, over the view."""
    sky, C = array.sky.far, array.imperfections.mixing
    if array.imperfections.is_directional:
        angles = to_angles(sky.direction(sky.grid(GAIN_GRID, CPU)))
        return float(np.sqrt(np.mean(np.abs(array.steering(*angles)) ** 2)))
    return 1.0 if C is None else float(np.linalg.norm(C)) / math.sqrt(array.num_sensors)


@lru_cache(maxsize=6)
@untraced
def manifold_of(array: Array, dtype: torch.dtype, device: torch.device) -> Manifold:
    """The cached `Manifold` of an array, for one complex dtype and device."""
    return Manifold(array, dtype, device)
