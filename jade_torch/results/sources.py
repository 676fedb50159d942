"""What was observed and the sources found in it, as batches of tensors."""

from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.model.sky.base import Zoom
from jade_torch.model.status import Status
from jade_torch.search.descent import Seen


class Observation(NamedTuple):
    """Normalised data: one snapshot, or the root of a covariance with its strongest column first.

    The leading `signal_columns` count as `looks` snapshots when noise is measured.
    """

    Y: Tensor  # (B, N, L) complex, with ‖Y‖² = N
    signal_columns: int = 1
    looks: int = 1
    zoom: Zoom = None

    @property
    def seen(self) -> Seen:
        """All the columns, in the double precision that a search takes."""
        return Seen(self.Y.to(torch.complex128), self.zoom)


class Sources(NamedTuple):
    """The sources of a batch, strongest first, in float64. Unused slots are NaN."""

    direction: Tensor  # (B, K, 3) unit vectors in the user's frame
    covariance: Tensor  # (B, K, 3, 3)
    amplitude: Tensor  # (B, K) complex
    count: Tensor  # type: ignore[assignment]  # (B,)
    residual: Tensor  # (B,) the share of all the power left unexplained
    signal_residual: Tensor  # (B,) likewise, of the signal columns
    poor_fit: Tensor  # (B,)
    status: Tensor  # (B,)
    ambiguous: Tensor  # (B,)
    weak: Tensor  # (B, K)
    signal: Tensor  # (B, K) from 1, shared by sources that carry one signal; 0 in unused slots


class Outcome(NamedTuple):
    """What one covariance, or one stretch of sound, held."""

    sources: Sources  # a batch of one
    dead: tuple[int, ...] = ()
    why_poor: str = ""  # the likely cause, should the fit be poor


def no_sources(batch: int, slots: int, device: torch.device) -> Sources:
    """Nothing found, and all the power unexplained, which is a poor fit."""
    nan = torch.full((batch, slots, 3, 3), torch.nan, dtype=torch.float64, device=device)
    one, zero = nan.new_ones(batch), torch.zeros(batch, dtype=torch.long, device=device)
    direction, amplitude = nan[..., 0].clone(), torch.complex(nan[..., 0, 0], nan[..., 0, 0])
    flags = zero == 0, zero + Status.NO_SOURCE, zero.bool(), direction[..., 0] == 0
    signal = zero.new_zeros(batch, slots)
    return Sources(direction, nan, amplitude, zero, one, one.clone(), *flags, signal)


def unusable(status: Tensor, slots: int) -> Sources:
    """Nothing found and nothing measured, for the reasons in `status` (B,)."""
    blank = no_sources(len(status), slots, status.device)
    return blank._replace(
        residual=blank.residual * torch.nan, poor_fit=blank.ambiguous, status=status
    )


def padded(sources: Sources, slots: int) -> Sources:
    """`sources`, with unused slots up to `slots`."""
    B, K = sources.weak.shape
    spare = no_sources(B, slots - K, sources.weak.device)
    return sources._replace(
        direction=torch.cat([sources.direction, spare.direction], 1),
        covariance=torch.cat([sources.covariance, spare.covariance], 1),
        amplitude=torch.cat([sources.amplitude, spare.amplitude], 1),
        weak=torch.cat([sources.weak, spare.weak], 1),
        signal=torch.cat([sources.signal, spare.signal], 1),
    )
