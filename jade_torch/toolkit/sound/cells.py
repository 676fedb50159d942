"""From samples to a bounded number of time-frequency cells, whitened by the diffuse field.

Each bin is whitened by (Γ + ℓ·I)^−½, with Γₘₙ = sinc(2f·dₘₙ/c) and a load ℓ that is fitted over
neighbouring bins. Onsets rise above their bin's last frames, and are whitened against the quieter
cells too, which uncovers a talker beside a fan. Steady cells hold their level.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from jade_torch.estimation.short_time import short_time
from jade_torch.model.array import Array
from jade_torch.model.geometry import distances, in_space, places
from jade_torch.model.imperfections import Channels
from jade_torch.model.linalg import energy, eye_like, outer, power
from jade_torch.model.sky.base import CPU
from jade_torch.model.sky.shape import sky_of
from jade_torch.model.view import View
from jade_torch.tensors import untraced

# Aliases move with frequency and the truth does not, so the band runs on past where they begin.
_PAST_ALIASING = 1.8
_NARROWEST, _WIDEST = 0.01, 4.0  # wavelengths of radius; the grid grows with its square


def default_band(positions: np.ndarray, sample_rate: float, speed: float) -> tuple[float, float]:
    """Choose a band in Hz, from a radius of a hundredth of a wavelength to past aliasing."""
    points = in_space(positions - positions.mean(0))
    reach = float(np.abs(points).max())
    is_line = sky_of(points / (reach or 1), View()).axis is not None
    spacing = float(np.median(distances(places(points)).min(-1)))
    if not 1e-4 < spacing / speed * sample_rate < 50:
        raise ValueError(
            f"neighbouring sensors are {spacing:g} m apart, which does not suit this sound: check "
            "that the positions are distinct and in metres, or give the band"
        )
    half_wave = speed / (2 * spacing)
    # A line's grid grows only with its length.
    ceiling = min(0.45 * sample_rate, (_WIDEST**2 if is_line else _WIDEST) * speed / reach)
    clear = min(half_wave, ceiling)
    while 1.05 * clear <= min(2 * half_wave, ceiling):
        # On a line, only sources near its ends alias before the spacing is a whole wavelength.
        if not is_line and sky_of(points * 1.05 * clear / speed, View()).lobes.are_grating:
            break
        clear *= 1.05
    high = min(_PAST_ALIASING * clear, ceiling)
    return min(_NARROWEST * speed / reach, high / 8), high


# The short-time spectra from which a sound is located and calibrated.

SHORTEST_FRAME = 32
_BINS, _SENSOR_BINS = 200, 6400  # the most up to the top of the band, and times the sensors


class Spectrum(NamedTuple):
    """Which bins of which transform are used. Frames overlap by half."""

    sample_rate: float
    frame: int
    first: int
    stop: int

    @classmethod
    def covering(
        cls, band: tuple[float, float], sample_rate: float, length: int, array: Array
    ) -> "Spectrum":
        """Choose the transform for `length` samples of an `array` tuned to the top of the band.

        Frames are shorter for a short sound, and for many sensors, since a bin costs N³. But they
        last four times what a wave takes to cross the array, and resolve even a narrow band.
        """
        low, high = band
        periods = min(_BINS, _SENSOR_BINS / array.num_sensors, length / sample_rate * high / 24)
        wanted = max(max(periods, 8 * array.radius) / high, 8 / (high - low)) * sample_rate
        frame = max(2 ** min(round(math.log2(wanted)), int(math.log2(length / 6))), SHORTEST_FRAME)
        first, last = (round(edge * frame / sample_rate) for edge in band)
        first = min(max(first, 1), frame // 2 - 1)
        return cls(sample_rate, frame, first, max(min(last, frame // 2 - 1), first) + 1)

    @property
    def width(self) -> float:
        """The width of a bin, in Hz."""
        return self.sample_rate / self.frame

    def centres(self, device: torch.device) -> Tensor:
        """The bins' frequencies (F,) in Hz."""
        return torch.arange(self.first, self.stop, device=device) * self.width

    def of(self, sound: Tensor, channels: Channels | None) -> tuple[Tensor, Tensor]:
        """The cells (F, T, N) of `sound` (N, samples), and the frequency (F, T) that each holds.

        A channel's cells in one frame sum to its mean power in the band, over its measured gain.
        """
        window = torch.hann_window(self.frame, device=sound.device)
        window = window * (2 / self.frame / window.square().sum()).sqrt()
        bins = slice(self.first, self.stop)
        now, later = (short_time(part, window, bins) for part in (sound[:, :-1], sound[:, 1:]))
        advance = (later * now.conj()).sum(-1).angle().abs()  # of the phase, over one sample
        if channels is not None:
            now = now * now.new_tensor(1 / channels.at(self.centres(CPU).numpy()))[:, None]
        return now.contiguous(), advance * self.sample_rate / (2 * math.pi)


# The field that holds no source: diffuse sound, and each sensor's own noise.

Delays = tuple[tuple[float, ...], ...]  # each sensor's position over the speed, in seconds
# Microphones differ, so whitening takes their noise to be at least this share of the diffuse.
LEAST_LOAD = 0.02
_NEIGHBOURS = 31  # bins


class Field(NamedTuple):
    """A diffuse field: in each of F bins, a covariance ∝ Γ + load·I, with Γₘₙ = sinc(2f·dₘₙ/c)."""

    values: Tensor  # (F, N): Γ's eigenvalues
    modes: Tensor  # (F, N, N): its eigenvectors
    load: Tensor  # (F, 1)

    @classmethod
    def fit(cls, delays: Delays, spectrum: Spectrum, R: Tensor) -> "Field":
        """The likeliest load for covariances (F, N, N)."""
        values, modes = _coherence(delays, spectrum, R.device)
        seen = ((R.real.double() @ modes) * modes).sum(-2)[:, None]
        loads = torch.logspace(-6, 2, 25, dtype=values.dtype, device=R.device)
        expected = values[:, None] + loads[:, None]
        cost = ((seen / expected).mean(-1) + 1e-30).log() + expected.log().mean(-1)
        # A tone would pass for diffuse sound in its own bins, but not in their neighbours.
        width = min(_NEIGHBOURS, len(R))
        typical = loads[cost.argmin(-1)].unfold(0, width, 1).sort().values[:, (width - 1) // 2]
        nearest = (torch.arange(len(R), device=R.device) - width // 2).clamp(0, len(typical) - 1)
        return cls(values, modes, typical[nearest, None])

    @property
    def dimensions(self) -> Tensor:
        """How many (F, 1) it fills once whitened: N, unless the load was raised."""
        left = (self.values + self.load) / (self.values + self.load.clamp_min(LEAST_LOAD))
        return (left.sum(-1, keepdim=True) / left.amax(-1, keepdim=True)).float()

    def whitener(self, least_load: float = LEAST_LOAD) -> Tensor:
        """W (F, N, N) complex64 that makes rows y·W of this field white."""
        gains = (self.values + self.load.clamp_min(least_load)).rsqrt()
        return (self.modes.float() * gains[:, None].float()).to(torch.complex64)

    def whitener_with(self, background: Tensor) -> Tensor:
        """Whiten against equal parts of this field and of covariances (F, N, N) of any scale.

        It turns down a steady source that is in them, and so uncovers the others.
        """
        W = self.whitener()
        C = W.mH @ background.conj().to(W.dtype) @ W
        C /= C.diagonal(dim1=1, dim2=2).real.mean(-1).clamp_min(1e-30)[:, None, None]
        root = torch.linalg.cholesky_ex(C.add_(eye_like(C))).L
        return torch.linalg.solve_triangular(root.mH, W, upper=True, left=False)

    def explains(self, R: Tensor, frames: int) -> Tensor:
        """Whether (F, 1) the covariances of so many frames are as near to it as chance would be.

        This is John's test of sphericity: the unevenness of noise is (N ± √2)/frames.
        """
        W, N = self.whitener(0), R.shape[-1]
        white = W.mT @ R.to(W.dtype) @ W
        white /= white.diagonal(dim1=1, dim2=2).real.sum(-1)[:, None, None]
        return ~(N * energy(white) - 1 > min((N + 10) / frames, 0.6 * (N - 1)))[:, None]


@lru_cache(maxsize=2)
@untraced
def _coherence(delays: Delays, spectrum: Spectrum, device: torch.device) -> tuple[Tensor, Tensor]:
    """The eigenvalues (F, N) and eigenvectors (F, N, N) of Γ."""
    points = torch.tensor(delays, dtype=torch.float64, device=device)
    apart = (points[:, None] - points).norm(dim=-1)
    values, modes = torch.linalg.eigh((2 * spectrum.centres(device)[:, None, None] * apart).sinc())
    return values.clamp_min(0), modes


# From samples to a bounded number of time-frequency cells, in one pass.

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
        """The cells themselves, (..., F, T, N)."""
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
        """The mean power (F,) of a channel in each bin."""
        return self.covariance.diagonal(dim1=1, dim2=2).real.mean(-1)

    def of(self, channels: list[int]) -> "Heard":
        """Keep the cells and covariances of these channels alone."""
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
