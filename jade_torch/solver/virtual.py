"""The virtual array: a centred grid along the sky's axes, of which the last counts fastest."""

import math
from functools import lru_cache, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.model.response import rates_of
from jade_torch.model.sky.base import Sky
from jade_torch.tensors import constant, untraced

SPACING = 0.45  # wavelengths: under a half, so that the sky's rim does not wrap
_MOST, _MOST_IF_BRIEF = 96, 30  # sensors: an iteration costs their square
Sides = tuple[int, ...]  # how many sensors lie along each axis


class VirtualArray(NamedTuple):
    """A uniform grid of M virtual sensors, which see the sky of the real array."""

    sky: Sky
    sides: Sides

    @classmethod
    def of(cls, sky: Sky, side: int | None = None, is_brief: bool = False) -> "VirtualArray":
        """Make one with this `side`, or spanning about as much as the real array if affordable."""
        most = _MOST_IF_BRIEF if is_brief else _MOST
        return cls(sky, (side,) * sky.dimensions if side else sky.virtual_sides(SPACING, most))

    @property
    def max_sources(self) -> int:
        """The head needs as many rows as sources, once the grid is shifted along any axis."""
        return math.prod(self.sides) * (min(self.sides) - 1) // min(self.sides)

    def response(self, points: Tensor) -> Tensor:
        """B, (..., M, J), toward points (..., J, D)."""
        return self.sky.waves(self._geometry(points)[0], points).contiguous()

    def response_and_slopes(self, points: Tensor) -> Tensor:
        """B and its slope along each tangent, (..., M, (1 + m)·K), toward points (..., K, D)."""
        rates = self._geometry(points)[1]
        return self.sky.with_slopes(self.response(points), rates, points).contiguous()

    def on_sky(self, read: Tensor) -> Tensor:
        """The points (..., K, D) of the cosines that the head reads, at the full `SPACING`."""
        if (scales := self.sky.virtual_scales) is None:
            return self.sky.onto(read)
        return self.sky.unlimited.clip(read / constant(scales, read))

    def _geometry(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return _geometry(self.sides, self.sky.virtual_scales, like.dtype, like.device)


@lru_cache(maxsize=16)
@untraced
def _geometry(
    sides: Sides, scales: tuple[float, ...] | None, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The positions (M, D), and their `rates_of`."""
    cell = _cells(sides, device)
    positions = (cell.to(dtype) - cell[-1] / 2) * SPACING
    positions = positions if scales is None else positions * positions.new_tensor(scales)
    return positions, rates_of(positions)


@lru_cache(maxsize=16)
@untraced
def neighbours(sides: Sides, device: torch.device) -> tuple[Tensor, Tensor]:
    """The next sensor (D, M) along each axis, and whether (D, M, 1) there is one."""
    cell = _cells(sides, device).mT
    has_next = cell < cell[:, -1:]
    strides = cell.new_tensor([math.prod(sides[axis + 1 :]) for axis in range(len(sides))])
    rows = torch.arange(cell.shape[1], device=device) + strides[:, None] * has_next
    return rows, has_next[..., None].to(torch.complex128)


def _cells(sides: Sides, device: torch.device) -> Tensor:
    """Each sensor's whole-numbered place, (M, D)."""
    lines = [torch.arange(side, device=device) for side in sides]
    return torch.cartesian_prod(*lines).view(-1, len(sides))


class _Tables(NamedTuple):
    # Which free value each entry of [[R, x], [xᴴ, t]] holds: one of R's lags, or of the border.
    place: Tensor  # ((M + 1)²,)
    share: Tensor  # (lags,): one over the number of entries at each lag
    is_diagonal: Tensor  # (lags,)


@lru_cache(maxsize=16)
@untraced
def _tables(sides: Sides, dtype: torch.dtype, device: torch.device) -> _Tables:
    M, cell = math.prod(sides), _cells(sides, device)
    lag = cell.new_zeros(M, M)
    for along, side in zip(cell.mT, sides, strict=True):
        lag = lag * (2 * side - 1) + along[:, None] - along + side - 1
    overlaps = (side - torch.arange(1 - side, side, device=device).abs() for side in sides)
    entries = reduce(torch.kron, overlaps)
    border = len(entries) + torch.arange(2 * M + 1, device=device)
    return _Tables(
        place=torch.cat([torch.cat([lag, border[:M, None]], 1).flatten(), border[M:]]),
        share=1 / entries.to(dtype),
        is_diagonal=(entries == M).to(dtype),
    )


def square(size: int) -> Sides:
    """The sides of the paper's virtual array, of `size` sensors."""
    return math.isqrt(size), math.isqrt(size)


def structured(C: Tensor, load: Tensor, x: Tensor, t: Tensor, sides: Sides) -> Tensor:
    """[[R + load·I, x], [xᴴ, t]], where R is the D-level Toeplitz matrix nearest C's block.

    `C` is (..., M+1, M+1), `x` is (..., M, 1), and `load` and `t` are (..., 1, 1).
    """
    tables = _tables(sides, C.dtype.to_real(), C.device)
    entries, x, lags = C.flatten(-2), x[..., 0], len(tables.share)
    place = tables.place.expand(entries.shape)
    sums = C.new_zeros(*C.shape[:-2], lags + 2 * x.shape[-1] + 1).scatter_add(-1, place, entries)
    by_lag = torch.addcmul(sums[..., :lags] * tables.share, load[..., 0], tables.is_diagonal)
    return torch.cat([by_lag, x, x.conj(), t[..., 0]], -1).gather(-1, place).view(C.shape)
