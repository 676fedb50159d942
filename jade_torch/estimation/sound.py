"""Wideband sound: each time-frequency cell is one snapshot of one source, and the cells vote.

One joint fit over frequency fails in a real room. But speech and most other sounds are sparse, so
many cells hold a single direct path, and those are the cells that one source fits well.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.estimation import boundary, doubts
from jade_torch.estimation.channels import dead_channels, live_channels, mean_power
from jade_torch.estimation.penalty import MAX_COUNT
from jade_torch.estimation.result import Result
from jade_torch.estimation.snapshots import estimate
from jade_torch.estimation.sources import Sources, unusable
from jade_torch.estimation.votes import Votes
from jade_torch.model.array import Array, check_num_sources
from jade_torch.model.directions import into_disc
from jade_torch.model.geometry import as_positions, distances, side_lobes
from jade_torch.model.normalise import check_snapshots
from jade_torch.model.status import Status
from jade_torch.model.view import View
from jade_torch.names import SPEED_OF_SOUND
from jade_torch.runtime import on_host

_STRONGEST = 0.3  # the share of each frequency's cells that may vote
_DYNAMIC_RANGE = 1e-6  # cells weaker than this share of the strongest do not
_CLEAN = 0.05  # the residual under which a cell counts as one source
_SHORTEST_FRAME = 32
_BLOCK = 2**20  # samples, over all channels, that are analysed together

# Given a number of samples, yields the whole recording in pieces (T, N) of at most that many.
Reader = Callable[[int], Iterable[np.ndarray]]


class Listening(NamedTuple):
    """What a recording held."""

    sources: Sources
    dead_channels: tuple[int, ...]
    band: tuple[float, float]
    votes: Votes
    array: Array  # at the top of the band

    def result(self, like: object) -> Result:
        """The sources, in the kind of array that `like` is."""
        result = boundary.to_result(self.sources, like, (), self.dead_channels)
        return doubts.warn(result, self.array, lambda _: doubts.NOISE)


def estimate_sound(
    samples: ArrayLike | Tensor,
    sample_rate: float,
    positions: ArrayLike,
    num_sources: int | None = None,
    *,
    speed: float = SPEED_OF_SOUND,
    band: tuple[float, float] | None = None,
    azimuth_range: ArrayLike | None = None,
    elevation_range: ArrayLike | None = None,
    device: boundary.Device | None = None,
) -> Result:
    """Find the sources of a multichannel sound. Dead channels are left out.

    Args:
        samples: (T, N) real.
        sample_rate: in Hz.
        positions: (N, 2) or (N, 3), in metres.
        num_sources: K, up to 8 on any array, or None to count them.
        speed: of the wave, in m/s.
        band: the frequencies to use, in Hz. By default they follow from the sensors' spacing.
        azimuth_range, elevation_range: the field of view, as in `Array`.
        device: where to estimate the cells.

    Returns:
        One estimate, of leading shape (). Error bars give the scatter of a source's cells, and
        amplitudes are the rms of those cells.
    """
    values = boundary.as_numbers(samples, "the samples")
    sound = on_host(values)
    points = as_positions(positions)
    check_snapshots(sound.shape, len(points))
    if sound.ndim != 2 or np.iscomplexobj(sound):
        raise ValueError(f"expected real samples (T, N), got {sound.dtype} of shape {sound.shape}")

    def read(size: int) -> Iterator[np.ndarray]:
        return (sound[start : start + size] for start in range(0, len(sound), size))

    device = boundary.working_device(values, device)
    view = View.of(azimuth_range, elevation_range)
    heard = listen(read, len(sound), sample_rate, points, num_sources, speed, band, view, device)
    return heard.result(values)


def listen(
    read: Reader,
    length: int,
    sample_rate: float,
    positions: np.ndarray,
    num_sources: int | None,
    speed: float,
    band: tuple[float, float] | None,
    view: View,
    device: torch.device,
) -> Listening:
    """`estimate_sound` on a recording of `length` samples, which it reads twice, in pieces."""
    if not (0 < sample_rate < math.inf and 0 < speed < math.inf):
        raise ValueError(f"the sample rate and speed must be positive, got {sample_rate}, {speed}")
    if length <= _SHORTEST_FRAME:
        raise ValueError(f"the sound has {length} samples; give more than {_SHORTEST_FRAME}")
    low, high = band = band or default_band(positions, sample_rate, speed)
    if not 0 < low < high <= sample_rate / 2:
        raise ValueError(f"the band must rise within 0 to {sample_rate / 2:g} Hz, got {band}")
    array = Array(positions, speed / high)
    if num_sources is not None:
        check_num_sources(num_sources, array, MAX_COUNT)
    # About 128 bins up to the top of the band, unless that would leave too few frames to vote.
    frame = 2 ** min(round(math.log2(128 * sample_rate / high)), int(math.log2(length / 16)))
    frame = max(frame, _SHORTEST_FRAME)
    if high - low < sample_rate / frame:
        raise ValueError(f"the band is under {sample_rate / frame:g} Hz wide, one bin: widen it")

    size = max(_BLOCK // len(positions), 16 * frame)
    level = mean_power(read(size))
    dead = dead_channels(level, length)
    live = live_channels(len(positions), dead)
    array, votes, in_band, total = array.subset(live), Votes(view), 0.0, 0.0
    for piece in read(size):
        if len(piece) > frame:
            sound = np.nan_to_num(piece[:, live].astype(float), nan=0, posinf=0, neginf=0)
            cells, band_power = _strong_cells(sound, frame, low / sample_rate, high / sample_rate)
            _vote(votes, cells, array, high / sample_rate, 1 / length, device)
            in_band, total = in_band + band_power, total + sound.var(0).mean() * len(sound)
    if in_band < 1e-3 * total:
        warnings.warn(
            f"almost none of the sound lies in the band, {low:.0f} to {high:.0f} Hz: give the "
            "band that it lies in, and check that the positions are in metres",
            doubts.PoorFitWarning,
            stacklevel=3,
        )
    sources = votes.sources(num_sources, in_band / length)
    if not level.any():
        sources = unusable(torch.tensor([Status.ALL_ZERO]), sources.uv.shape[1])
    return Listening(sources, dead, band, votes, array)


def default_band(positions: np.ndarray, sample_rate: float, speed: float) -> tuple[float, float]:
    """From where neighbours are an eighth of a wavelength apart, up to where directions alias."""
    spacing = float(np.median(distances(positions).min(-1)))
    if not 1e-4 < spacing / speed * sample_rate < 50:
        raise ValueError(
            f"neighbouring sensors are {spacing:g} m apart, which does not suit this sound: check "
            "that the positions are distinct and in metres, or give the band"
        )
    xy = positions[:, :2] - positions[:, :2].mean(0)
    half_wave = speed / (2 * spacing)
    ceiling = min(2 * half_wave, 0.45 * sample_rate, 8 * speed / np.abs(xy).max())
    high = min(half_wave, ceiling)
    while 1.05 * high <= ceiling and not side_lobes(xy * 1.05 * high / speed, View()).are_grating:
        high *= 1.05
    return min(half_wave, high) / 4, high


class _Cells(NamedTuple):
    snapshots: np.ndarray  # (C, N) complex
    frequency: np.ndarray  # (C,) cycles per sample
    energy: np.ndarray  # (C,): each cell's part of a channel's sum of squares


def _strong_cells(sound: np.ndarray, frame: int, low: float, high: float) -> tuple[_Cells, float]:
    """The cells of `sound` (T, N) that may vote, and the energy of the whole band."""
    frames = np.lib.stride_tricks.sliding_window_view(sound, frame + 1, axis=0)[:: frame // 2]
    centre = np.fft.rfftfreq(frame)
    inside, window = (centre >= low) & (centre <= high), np.hanning(frame + 1)[:-1]
    now, later = (
        np.fft.rfft(part * window)[..., inside].transpose(0, 2, 1)
        for part in (frames[..., :-1], frames[..., 1:])
    )
    # The phase advance over one sample gives the frequency that a cell really holds. A cell far
    # from its bin's centre holds leakage, which would vote for the wrong elevation.
    frequency = np.angle((later * now.conj()).sum(-1)) / (2 * np.pi)
    energy = (np.abs(now) ** 2).mean(-1) / (window**2).sum()
    kept = (np.abs(frequency - centre[inside]) < 1 / frame) & (frequency > low / 2)
    kept &= energy >= np.quantile(energy, 1 - _STRONGEST, axis=0)
    kept &= energy > _DYNAMIC_RANGE * energy.max()
    return _Cells(now[kept], frequency[kept], energy[kept]), float(energy.sum())


def _vote(
    votes: Votes, cells: _Cells, array: Array, top: float, scale: float, device: torch.device
) -> None:
    """Estimate each cell, for an `array` tuned to the frequency `top`, and add the clean ones."""
    if not len(cells.frequency):
        return
    # A flat array's phases depend on frequency·(u, v) alone, so cells can share the wavelength
    # of a higher frequency and be rescaled. Heights break that rule, and need finer steps.
    step = 1.02 if np.ptp(array.positions[:, 2:], axis=0).any() else 1.25
    tuned = top * step ** np.ceil(np.log(cells.frequency / top) / math.log(step)).clip(max=0)
    wavelength = array.wavelength * top / tuned
    # For one source, the greedy search is already the maximum-likelihood estimate.
    with doubts.ignoring_doubts():
        found = estimate(
            cells.snapshots, array, 1, method="nomp", wavelength=wavelength, device=device
        )
    uv = into_disc(torch.from_numpy(found.uv[:, 0] * (tuned / cells.frequency)[:, None])).numpy()
    # Where noise leaves no cell clean, the cleanest still vote.
    clean = found.residual <= max(_CLEAN, np.nanquantile(found.residual, 0.01))
    # A cell's precision grows with the square of its frequency.
    votes.add(uv[clean], cells.frequency[clean] ** 2, cells.energy[clean] * scale)
