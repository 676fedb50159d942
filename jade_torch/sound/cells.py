"""From samples to a bounded number of time-frequency cells, in one pass."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from jade_torch.model.linalg import power
from jade_torch.sound.spectra import Spectrum

STEADY = 0.02  # the weight of a cell, where that of an onset is 1
_ONSET = 10.0  # times the power of the bin's recent past
_PAST = 4  # frames
_KEPT = 96  # cells in each bin


class Cells(NamedTuple):
    """T cells of each of F bins."""

    y: Tensor  # (F, T, N) complex64
    frequency: Tensor  # (F, T) in Hz: what each really holds, which is not its bin's centre
    weight: Tensor  # (F, T), which makes up for the cells that were not kept
    onset: Tensor  # (F, T) bool
    frame: Tensor  # (F, T): its number in time


class Heard(NamedTuple):
    """All that is kept of a sound."""

    cells: Cells
    covariance: Tensor  # (F, N, N) complex128, whose diagonals sum to the band's mean power
    frames: int
    channel_power: np.ndarray  # (N,), at all frequencies
    scale: float  # the samples were divided by this

    @property
    def band_power(self) -> Tensor:
        """(F,) the mean power of a channel in each bin."""
        return self.covariance.diagonal(dim1=1, dim2=2).real.mean(-1)


def gather(blocks: Iterable[np.ndarray], spectrum: Spectrum, whitener: Tensor) -> Heard:
    """Analyse blocks (T, N). Past a few seconds, cells are sampled in proportion to weight.

    Onsets are judged through `whitener` (F, N, N), or those of diffuse noise would point overhead.
    """
    device = whitener.device
    random = torch.Generator().manual_seed(0)
    kept: list[Tensor] = []
    covariance: Any = 0
    level, frames, length, scale = 0.0, 0, 0, 0.0
    for block in blocks:
        if len(block) <= spectrum.frame:
            continue
        sound = np.nan_to_num(block.astype(float), nan=0, posinf=0, neginf=0)
        sound -= sound.mean(0)
        scale = scale or float(np.abs(sound).max())
        sound /= scale or 1
        cells = _cells(
            torch.from_numpy(sound.T).to(device, torch.float32), spectrum, whitener, frames
        )
        covariance = covariance + (cells.y.mT @ cells.y.conj()).to(torch.complex128)
        level, length = level + np.square(sound).sum(0), length + len(sound)
        frames += cells.y.shape[1]
        luck = (
            torch.rand(cells.weight.shape, generator=random, device="cpu")
            .clamp_min(1e-6)
            .to(device)
        )
        kept = _most_urgent(kept, [cells.weight / luck, *cells])

    priority, cells = kept[0], Cells(*kept[1:])
    if frames > _KEPT:  # priority sampling: the best that lost sets the weight of those that won
        cells = Cells(*(part[:, :-1] for part in cells))
        cells = cells._replace(weight=cells.weight.maximum(priority[:, -1:]))
    return Heard(cells, covariance / frames, frames, np.asarray(level) / length, scale)


def _cells(sound: Tensor, spectrum: Spectrum, whitener: Tensor, first_frame: int) -> Cells:
    """Every cell of `sound` (N, T)."""
    frame, device = spectrum.frame, sound.device
    window = torch.hann_window(frame, device=device)
    window = window * (2 / frame / window.square().sum()).sqrt()
    frames = sound.unfold(-1, frame + 1, frame // 2)
    now, later = (
        torch.fft.rfft(part * window)[..., spectrum.first : spectrum.stop].permute(2, 1, 0)
        for part in (frames[..., :-1], frames[..., 1:])
    )
    # The phase advance over one sample gives the frequency.
    frequency = (later * now.conj()).sum(-1).angle().abs() * spectrum.sample_rate / (2 * math.pi)
    level = power(now @ whitener.to(now.dtype)).sum(-1)
    padded = torch.cat([level.mean(-1, keepdim=True).expand(-1, _PAST), level[:, :-1]], -1)
    onset = level > _ONSET * padded.unfold(-1, _PAST, 1).mean(-1)
    number = torch.arange(first_frame, first_frame + level.shape[1], device=device)
    weight = torch.where(onset, 1, STEADY)
    return Cells(now.contiguous(), frequency, weight, onset, number.expand_as(level))


def _most_urgent(earlier: list[Tensor], later: list[Tensor]) -> list[Tensor]:
    """The cells of highest priority, which is the first of the tensors (F, T, …), and one more."""
    parts = [torch.cat(pair, 1) for pair in zip(earlier, later, strict=True)] if earlier else later
    order = parts[0].topk(min(_KEPT + 1, parts[0].shape[1])).indices
    rows = torch.arange(len(order), device=order.device)[:, None]
    return [part[rows, order] for part in parts]
