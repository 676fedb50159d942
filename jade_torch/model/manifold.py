"""An array's response as tensors on one device, with the grid that follows from its aperture."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jade_torch.model.array import Array, centred_positions, view_of
from jade_torch.model.directions import height
from jade_torch.model.linalg import pack_hermitian, power, unpack_hermitian
from jade_torch.model.steering import steering
from jade_torch.runtime import untraced

# Past this many entries, a table of outer products costs more than it saves.
_MAX_TABLE = 2**23
# The slope of sin(elevation) is infinite at the horizon.
_LOWEST_HEIGHT = 1e-3


class Dictionary(NamedTuple):
    """G directions and the responses to them, shared by a batch or one set per snapshot."""

    uv: Tensor  # (G, 2) or (B, G, 2)
    atoms: Tensor  # (N, G) or (B, N, G) complex
    outer: Tensor | None = None  # (G, N²) real: each a·aᴴ, packed

    def beams(self, columns: Tensor) -> Tensor:
        """Σₗ |aᴴzₗ|², (B, G), over the columns z of (B, N, L)."""
        rows = columns.mH
        if self.atoms.dim() == 2:  # one product for the whole batch
            rows = rows.flatten(0, 1)
        beams = power(rows @ self.atoms).view(len(columns), columns.shape[-1], self.uv.shape[-2])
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
        if self.uv.dim() == 2:
            return Dictionary(self.uv[index], self.atoms.mT[index].mT)
        rows = torch.arange(len(index), device=index.device)[:, None]
        return Dictionary(self.uv[rows, index], self.atoms.mT[rows, index].mT)


class Manifold:
    """The response of `array` about its centroid, with a mean power of about 1 per sensor."""

    def __init__(self, array: Array, dtype: torch.dtype, device: torch.device) -> None:
        self.array, self.dtype, self.device = array, dtype, device
        self.view, centred = view_of(array), centred_positions(array)
        flat = np.abs(centred[:, 2]).max() < 1e-9
        self.positions = torch.tensor(
            centred[:, :2] if flat else centred, dtype=dtype.to_real(), device=device
        )
        # What multiplies a response to give itself, and its slope along each axis.
        wavenumbers = 2j * math.pi * self.positions.mT[:, None]
        self._rates = torch.cat([torch.ones_like(wavenumbers[:1]), wavenumbers])
        # From a beam's peak to its first null in (u, v), capped for arrays too small to have one.
        self.beamwidth = 0.38 / max(effective_radius(array), 0.5)
        self.gain = 1.0
        self._coupling = None
        if array.coupling is not None:
            self.gain = float(np.linalg.norm(array.coupling)) / math.sqrt(array.num_sensors)
            self._coupling = torch.tensor(array.coupling / self.gain, dtype=dtype, device=device)

    def response(self, uv: Tensor) -> Tensor:
        """A, (..., N, K), toward directions (..., K, 2)."""
        return self._couple(steering(self.positions, uv))

    def response_and_slopes(self, uv: Tensor) -> Tensor:
        """[A, ∂A/∂u, ∂A/∂v], (..., N, 3K), toward directions (..., K, 2)."""
        ideal = steering(self.positions, uv).mT[..., None, :, :]
        rates = self._rates
        if len(rates) == 4:
            tilt = -uv / height(uv).clamp_min(_LOWEST_HEIGHT)[..., None]
            rates = rates[:3] + torch.nn.functional.pad(tilt, (1, 0)).mT[..., None] * rates[3]
        return self._couple((rates * ideal).flatten(-3, -2).mT)

    @cached_property
    @untraced
    def grid(self) -> Dictionary:
        """Directions spread over the view, a fraction of a beamwidth apart."""
        uv = self.view.grid(grid_size(self.array), self.device).to(self.positions)
        size = self.array.num_sensors
        rows = uv.new_empty(len(uv), size, dtype=self.dtype)
        for block, directions in zip(rows.split(4096), uv.split(4096), strict=True):
            block.copy_(self.response(directions).mT)
        if len(uv) * size**2 > _MAX_TABLE:
            return Dictionary(uv, rows.mT)
        return Dictionary(uv, rows.mT, pack_hermitian(rows[:, :, None] * rows[:, None].conj()))

    @cached_property
    @untraced
    def grid_norms(self) -> Tensor:
        """‖a‖², (G,), which varies with direction once sensors are coupled."""
        return torch.linalg.vector_norm(torch.view_as_real(self.grid.atoms), dim=(0, 2)).square()

    def _couple(self, ideal: Tensor) -> Tensor:
        return ideal if self._coupling is None else (ideal.mT @ self._coupling.mT).mT


def effective_radius(array: Array) -> float:
    """The radius, in wavelengths, of the ring whose beam is as narrow as the array's narrowest."""
    xy = centred_positions(array)[:, :2]
    return math.sqrt(2 / len(xy)) * float(np.linalg.norm(xy, 2))


def grid_size(array: Array) -> int:
    """G: 600 at a radius of one wavelength, and growing with its square."""
    radius = effective_radius(array)
    return max(round(200 * radius**2 + 400 * radius), 128)


@lru_cache(maxsize=6)
@untraced
def manifold_of(array: Array, dtype: torch.dtype, device: torch.device) -> Manifold:
    """The cached `Manifold` of an array, for one complex dtype and device."""
    return Manifold(array, dtype, device)
