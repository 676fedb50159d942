"""Bring snapshots to one scale, and set the unusable ones aside."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.model.status import Status

_SOMETHING = 1e-12


class Normalised(NamedTuple):
    """Snapshots that are safe to solve."""

    y: Tensor  # (B, N) complex with ‖y‖² = N; all ones in place of an unusable snapshot
    scale: Tensor  # (B, 1): the original is scale·y
    status: Tensor  # (B,): OK, NOT_FINITE or ALL_ZERO


def normalise(y: Tensor, mask: Tensor | None = None) -> Normalised:
    """Normalise snapshots (B, N) of any size that their dtype holds.

    With a `mask` (B, N), the sensors that are missing become exactly 0, and no others are.
    """
    if mask is not None:
        y, scale, status = normalise(y.where(mask, 0))
        return Normalised((y + _SOMETHING * (y == 0)).where(mask, 0), scale, status)
    parts = torch.view_as_real(y.resolve_conj())
    peak = parts.detach().abs().amax((-2, -1), keepdim=True)
    status = (~peak.isfinite() * Status.NOT_FINITE + (peak == 0) * Status.ALL_ZERO)[:, 0, 0]
    usable = (status == Status.OK)[:, None, None]
    peak = peak.where(usable, 1)
    # Dividing by the peak first keeps the squares from overflowing.
    parts = parts.where(usable, 1) / peak
    rms = torch.linalg.vector_norm(parts, dim=(-2, -1), keepdim=True) / math.sqrt(y.shape[-1])
    return Normalised(torch.view_as_complex((parts / rms).contiguous()), (peak * rms)[:, 0], status)


def one_snapshot(Y: Tensor) -> Tensor:
    """A snapshot (B, N) that holds every source of the columns `Y` (B, N, L)."""
    return Y.sum(-1)


def check_snapshots(shape: tuple[int, ...], num_sensors: int) -> None:
    """Refuse a shape whose last axis is not the sensors."""
    if not shape or shape[-1] != num_sensors:
        hint = "; transpose it" if len(shape) == 2 and shape[0] == num_sensors else ""
        raise ValueError(
            f"expected snapshots of shape (..., {num_sensors}), with one value per sensor on the "
            f"last axis, got {tuple(shape)}{hint}"
        )
