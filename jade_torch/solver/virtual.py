"""The virtual array: a centred square grid, numbered with y running fastest."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.model.steering import steering

SPACING = 0.45  # wavelengths: under a half, so that the horizon does not wrap


class _Tables(NamedTuple):
    positions: Tensor  # (M, 2)
    lag: Tensor  # (M²,): which lag each entry of an M×M matrix belongs to
    share: Tensor  # (lags,): one over the number of entries at each lag


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _tables(side: int, dtype: torch.dtype, device: torch.device) -> _Tables:
    line = torch.arange(side, device=device)
    cell = torch.cartesian_prod(line, line)
    shift = cell[:, None] - cell + side - 1
    overlap = side - torch.arange(1 - side, side, device=device).abs()
    return _Tables(
        positions=(cell.to(dtype) - (side - 1) / 2) * SPACING,
        lag=(shift[..., 0] * (2 * side - 1) + shift[..., 1]).flatten(),
        share=1 / torch.outer(overlap, overlap).flatten().to(dtype),
    )


def virtual_response(side: int, uv: Tensor) -> Tensor:
    """B, (..., side², J), toward directions (..., J, 2)."""
    return steering(_tables(side, uv.dtype, uv.device).positions, uv).contiguous()


def nearest_toeplitz(matrix: Tensor) -> Tensor:
    """Project matrices (..., M, M) on the two-level Toeplitz ones, by averaging equal lags."""
    tables = _tables(math.isqrt(matrix.shape[-1]), matrix.dtype.to_real(), matrix.device)
    entries = matrix.flatten(-2)
    lag = tables.lag.expand(entries.shape)
    sums = entries.new_zeros(*entries.shape[:-1], len(tables.share)).scatter_add(-1, lag, entries)
    return (sums * tables.share).gather(-1, lag).view(matrix.shape)
