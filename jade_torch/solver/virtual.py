"""The virtual array: a centred square grid, numbered with y running fastest."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.model.steering import steering
from jade_torch.runtime import untraced

SPACING = 0.45  # wavelengths: under a half, so that the horizon does not wrap


class _Tables(NamedTuple):
    positions: Tensor  # (M, 2)
    # Which free value each entry of [[R, x], [xᴴ, t]] holds: one of R's lags, or of the border.
    place: Tensor  # ((M + 1)²,)
    share: Tensor  # (lags,): one over the number of entries at each lag
    is_diagonal: Tensor  # (lags,)


@lru_cache(maxsize=16)
@untraced
def _tables(side: int, dtype: torch.dtype, device: torch.device) -> _Tables:
    line, M, lags = torch.arange(side, device=device), side**2, (2 * side - 1) ** 2
    cell = torch.cartesian_prod(line, line)
    shift = cell[:, None] - cell + side - 1
    border = lags + torch.arange(2 * M + 1, device=device)
    top = torch.cat([shift[..., 0] * (2 * side - 1) + shift[..., 1], border[:M, None]], 1)
    overlap = side - torch.arange(1 - side, side, device=device).abs()
    entries = torch.outer(overlap, overlap).flatten()
    return _Tables(
        positions=(cell.to(dtype) - (side - 1) / 2) * SPACING,
        place=torch.cat([top.flatten(), border[M:]]),
        share=1 / entries.to(dtype),
        is_diagonal=(entries == M).to(dtype),
    )


def virtual_response(side: int, uv: Tensor) -> Tensor:
    """B, (..., side², J), toward directions (..., J, 2)."""
    return steering(_tables(side, uv.dtype, uv.device).positions, uv).contiguous()


def virtual_response_and_slopes(side: int, uv: Tensor) -> Tensor:
    """[B, ∂B/∂u, ∂B/∂v], (..., side², 3K), toward directions (..., K, 2)."""
    B, rates = virtual_response(side, uv), 2j * math.pi * _tables(side, uv.dtype, uv.device)[0]
    return torch.cat([B, rates[:, :1] * B, rates[:, 1:] * B], -1)


def structured(C: Tensor, load: Tensor, x: Tensor, t: Tensor) -> Tensor:
    """[[R + load·I, x], [xᴴ, t]], where R is the two-level Toeplitz matrix nearest C's block.

    `C` is (..., M+1, M+1), `x` is (..., M, 1), and `load` and `t` are (..., 1, 1).
    """
    tables = _tables(math.isqrt(x.shape[-2]), C.dtype.to_real(), C.device)
    entries, x, lags = C.flatten(-2), x[..., 0], len(tables.share)
    place = tables.place.expand(entries.shape)
    sums = C.new_zeros(*C.shape[:-2], lags + 2 * x.shape[-1] + 1).scatter_add(-1, place, entries)
    by_lag = sums[..., :lags] * tables.share + load[..., 0] * tables.is_diagonal
    return torch.cat([by_lag, x, x.conj(), t[..., 0]], -1).gather(-1, place).view(C.shape)
