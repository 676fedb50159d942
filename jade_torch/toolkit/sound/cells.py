"""From samples to a bounded number of time-frequency cells, in one pass."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from jade_torch.model.departures import Channels
from jade_torch.model.linalg import outer, power
from jade_torch.toolkit.sound.field import Delays, Field
from jade_torch.toolkit.sound.spectra import Spectrum

_PAST = 4  # frames, against which a cell is judged
# The share of a steady wave's cells that pass for onsets, and the rise in power that gives it.
_FALSE_ONSETS = 0.025
_ONSET = _PAST * (_FALSE_ONSETS ** (-1 / _PAST) - 1)
_HOLDS = 0.8  # of the highest level of its past, which a steady cell keeps
_SILENCE = 1e8  # a rise in level, beyond which single precision would overflow
_KEPT = 48  # cells of each bin, in each pool


class Cells(NamedTuple):
    """T cells of each of F bins, in no order."""

    history: Tensor  # (..., F, T, 1 + L, N) complex64: the cell, and its bin 1 to L frames before
    frequency: Tensor  # (..., F, T) in Hz: what each really holds, which is not its bin's centre
    weight: Tensor  # (..., F, T): 0 where there were too few cells to fill the places
    frame: Tensor  # (..., F, T): its number in time

    @property
    def y(self) -> Tensor:
        """(..., F, T, N) the cells themselves."""
        return self.history[..., 0, :]


class Heard(NamedTuple):
    """All that is kept of a sound."""

    pools: Cells  # (2, F, T): onsets, and steady cells. Their weights are 1 or 0
    loud: Cells  # (F, T), drawn by power, and weighted by the power that each stands for
    covariance: Tensor  # (F, N, N) complex128, whose diagonals sum to the band's mean power
    background: Tensor  # (F, N, N) the same, of the quieter cells alone
    frames: int
    channel_power: np.ndarray  # (N,), at all frequencies
    scale: float  # the samples were divided by this

    @property
    def band_power(self) -> Tensor:
        """(F,) the mean power of a channel in each bin."""
        return self.covariance.diagonal(dim1=1, dim2=2).real.mean(-1)

    def of(self, channels: list[int]) -> "Heard":
        """With the cells and covariances of these channels alone."""
        pools, loud = (cells._replace(history=cells.history[..., channels]) for cells in self[:2])
        covariance, background = (R[:, channels][..., channels] for R in self[2:4])
        return Heard(pools, loud, covariance, background, *self[4:])


def gather(
    blocks: Iterable[np.ndarray],
    spectrum: Spectrum,
    delays: Delays,
    channels: Channels | None,
    device: torch.device,
) -> Heard:
    """Analyse blocks (T, N). Each cell has the same chance to be kept, whenever it comes."""
    random = torch.Generator().manual_seed(0)
    kept: list[Tensor] = []
    covariances: Any = 0
    level, frames, length, scale = 0.0, 0, 0, 0.0
    for block in blocks:
        if len(block) <= spectrum.frame:
            continue
        sound = np.nan_to_num(block.astype(float), nan=0, posinf=0, neginf=0)
        sound -= sound.mean(0)
        if (peak := float(np.abs(sound).max())) > _SILENCE * scale:  # all before it was silence
            kept, covariances, level, scale = [], 0, 0.0, peak
        sound /= scale or 1
        y, frequency = spectrum.of(torch.from_numpy(sound.T).to(device, torch.float32), channels)
        weight, sums = _sorted_out(y, frequency, spectrum, delays)
        luck = torch.rand(y.shape[:2], generator=random, device="cpu").clamp_min(1e-6).to(device)
        drawn = _drawn(y, frequency, weight, luck, frames)
        kept = _most_urgent(kept, drawn) if kept else drawn
        covariances = covariances + sums.to(torch.complex128)
        level, length = level + np.square(sound).sum(0), length + len(sound)
        frames += y.shape[1]

    priority, parts = kept[0], [part[:, :, :_KEPT] for part in kept[1:]]
    pools, loud = Cells(*(part[:2] for part in parts)), Cells(*(part[2] for part in parts))
    if (
        priority.shape[-1] > _KEPT
    ):  # priority sampling: the best that lost sets the weight of those that won
        loud = loud._replace(weight=loud.weight.maximum(priority[2, :, -1:]))
    covariance, background = covariances / frames
    return Heard(pools, loud, covariance, background, frames, np.asarray(level) / length, scale)


def _sorted_out(
    y: Tensor, frequency: Tensor, spectrum: Spectrum, delays: Delays
) -> tuple[Tensor, Tensor]:
    """Weights (3, F, T) as onsets, steady and loud cells; and Σy·yᴴ of all, and of the quieter.

    An echo comes after its source and is weaker, so neither pool has a cell that is fading.
    """
    total = outer(y.mT)
    field = Field.fit(delays, spectrum, total)
    # Only in the field's own white does a choice by level favour no direction.
    level = power(y @ field.whitener(0)).sum(-1)
    log_level = (level + 1e-30).log()
    background = outer((y * (log_level <= log_level.mean(-1, keepdim=True))[..., None]).mT)
    novel = power(y @ field.whitener_with(background)).sum(-1)
    onset = novel > _ONSET * _past(novel).mean(-1)
    steady = (level >= _HOLDS * _past(level).amax(-1)) & ~onset
    # A cell far from its bin's centre holds leakage, as does one 80 dB under the strongest.
    raw, offset = power(y).sum(-1), frequency - spectrum.centres(y.device)[:, None]
    is_own = (offset.abs() < spectrum.width) & (raw > 1e-8 * raw.max())
    return torch.stack([onset & is_own, steady & is_own, raw]), torch.stack([total, background])


def _past(level: Tensor) -> Tensor:
    """The levels (F, T, L) before each of (F, T). Before the first, there is the mean."""
    before = level.mean(-1, keepdim=True).expand(-1, _PAST)
    return torch.cat([before, level[:, :-1]], -1).unfold(-1, _PAST, 1)


def _drawn(y: Tensor, frequency: Tensor, weight: Tensor, luck: Tensor, start: int) -> list[Tensor]:
    """The highest priorities (3, F, T) in a block that begins at frame `start`, and their cells."""
    priority, frame = (weight / luck).topk(min(_KEPT + 1, y.shape[1]))
    rows = torch.arange(len(y), device=y.device)[:, None]
    padded = torch.nn.functional.pad(y, (0, 0, _PAST, 0))
    lags = torch.arange(_PAST, -1, -1, device=y.device)
    history = _rows(padded.flatten(0, 1), (rows * padded.shape[1] + frame)[..., None] + lags)
    return [priority, history, frequency[rows, frame], weight.gather(2, frame), start + frame]


def _most_urgent(earlier: list[Tensor], later: list[Tensor]) -> list[Tensor]:
    """Two results of `_drawn`, as one."""
    parts = [torch.cat(pair, 2) for pair in zip(earlier, later, strict=True)]
    P, F, T = parts[0].shape
    order = parts[0].topk(min(_KEPT + 1, T)).indices
    order += T * torch.arange(P * F, device=order.device).view(P, F, 1)
    return [_rows(part.flatten(0, 2), order) for part in parts]


def _rows(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]`, several times faster."""
    return values.index_select(0, index.flatten()).unflatten(0, index.shape)
