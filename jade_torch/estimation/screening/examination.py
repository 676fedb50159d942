"""Every check on one bounded sample: of a sound, of snapshots, or on a covariance."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch

from jade_torch.estimation.screening.arrival_times import Bins, mistimed
from jade_torch.estimation.screening.dead_channels import dead_channels, working_array
from jade_torch.estimation.screening.explanations import MOST_SOURCES, explain
from jade_torch.estimation.screening.faults import Channels, Fault, channels_with, renumbered
from jade_torch.estimation.screening.hiss_or_source import confirmed
from jade_torch.estimation.screening.lags import late_receivers
from jade_torch.estimation.screening.levels import unlike_in_level
from jade_torch.estimation.screening.noisy_channels import (
    are_noisy,
    are_noisy_in_sound,
    best_coherence,
    shared_power,
)
from jade_torch.estimation.screening.nulls import are_silent
from jade_torch.estimation.screening.stations import crowded
from jade_torch.estimation.screening.wide_signals import smear, transit
from jade_torch.estimation.short_time import short_time
from jade_torch.model.array import Array
from jade_torch.model.counting.by_eigenvalues import signal_rank
from jade_torch.model.counting.penalty import FLOOR

_AS_GOOD = 0.1  # an eigenvector with this share of the first one's power is trusted as much
_SCENES = 8  # single snapshots that are fitted
_COHERENT = 0.25  # the share of its power that a channel with a signal has in common with others
_BINS, _FRAMES = 128, 16  # up to the top of a sound's band; and the fewest frames to judge by
_PAIRS = 2**20  # of channels, over the bins whose coherence is measured


class Examination(NamedTuple):
    """What a sample shows."""

    faults: tuple[Fault, ...]
    power: np.ndarray  # (N,) in any unit
    shared: np.ndarray  # (N,) the share of it that other channels hold too; NaN if unknown
    fits: bool = False  # whether a few sources explain each snapshot

    @property
    def nulls(self) -> Channels:
        """The channels that are as quiet as dead ones, but are not."""
        dead = channels_with(self.faults, "dead")
        return tuple(n for n in dead_channels(self.power, 2**30) if n not in dead)

    @property
    def has_signal(self) -> bool:
        """Whether the channels have enough in common for a fault to show."""
        has_shown = any(fault.kind != "dead" for fault in self.faults)
        return has_shown or self.fits or bool((self.shared > _COHERENT).any())


def examine_covariance(R: np.ndarray, array: Array, looks: int | None) -> Examination:
    """`R` (N, N) averages so many snapshots of one scene, if that is known."""
    R, N = np.nan_to_num(R, nan=0, posinf=0, neginf=0), array.num_sensors
    R = R / (np.abs(R).max() or 1)
    power, L = R.diagonal().real, np.array([looks or np.inf])
    dead = tuple(compress(range(N), are_silent(R[None], L, array)[0]))
    heard, shared = _others(N, dead), np.zeros(N)
    among = R[np.ix_(heard, heard)][None]
    shared[heard] = shared_power(among, L)[0] if L > N else np.nan
    noisy = tuple(compress(heard, confirmed(are_noisy(among, L), among, L, array, heard)[0]))
    found, live = _of_channels(dead, noisy), _others(N, dead + noisy)
    if (working := working_array(array, live)) is not None and power.any():
        values, vectors = (part[..., ::-1] for part in np.linalg.eigh(R[np.ix_(live, live)]))
        size = min(len(live), looks or N)
        rank = int(signal_rank(values[:size].clip(0), max(looks or 4 * N, N), size - 1))
        if 0 < rank <= MOST_SOURCES:
            columns = vectors[:, :rank] * np.sqrt(np.minimum(values[:rank] / values[0], _AS_GOOD))
            found += renumbered(explain(working, columns[None], range(rank, rank + 2)) or [], live)
    return Examination(tuple(found), power, shared)


def examine_snapshots(y: np.ndarray, array: Array, apart: bool, spread: float = 0) -> Examination:
    """Snapshots `y` (T, N), which may follow each other in time.

    Args:
        y, array: the sample, and its sensors.
        apart: whether each may show another scene.
        spread: the sample rate over the carrier, if it is known.
    """
    y = _finite(y).astype(complex)
    seen = examine_covariance(y.T @ y.conj(), array, max(len(y), 1))
    found, N = list(seen.faults), array.num_sensors
    dead = channels_with(found, "dead")
    heard = _others(N, dead)
    reference = int(np.nan_to_num(seen.shared[heard]).argmax())
    is_smeared = smear(array, spread) > FLOOR
    allowed = transit(array, spread) if is_smeared else 0
    late = renumbered(late_receivers(y[:, heard], reference, allowed), heard)
    if late or is_smeared:  # then no phase says anything of the wiring
        noisy = tuple(
            n for n in channels_with(found, "noisy") if n not in channels_with(late, "late")
        )
        return seen._replace(faults=(*_of_channels(dead, noisy), *late))
    live = _others(N, channels_with(found, "dead", "noisy"))
    working = working_array(array, live)
    if working is not None and (stations := crowded(y[:, live], working)):
        # A fit of few sources to so many says nothing of the wiring either.
        return seen._replace(faults=(*_of_channels(dead, channels_with(found, "noisy")), *stations))
    rows, is_open = y[y[:, live].any(1)], all(f.kind in ("dead", "noisy") for f in found)
    if apart and is_open and len(rows) and working is not None:
        scenes = rows[:: max(len(rows) // _SCENES, 1)][:_SCENES, live, None]
        explained = explain(working, scenes, range(1, MOST_SOURCES + 1))
        found += renumbered(explained or [], live)
        seen = seen._replace(fits=explained is not None)
    # A signal away from the carrier has a wavelength of its own.
    found = [f for f in found if f.kind != "speed" or abs((f.value or 0) - 1) > spread / 2]
    return seen._replace(faults=tuple(found))


def examine_sound(
    samples: np.ndarray, array: Array, sample_rate: float, band: tuple[float, float]
) -> Examination:
    """`samples` (T, N), from an `array` whose wavelength is that of the top of the `band` in Hz."""
    sound, N = _finite(samples).astype(np.float32), array.num_sensors
    sound -= sound.mean(0) if len(sound) else 0
    power, shared = np.einsum("tn,tn->n", sound, sound), np.zeros(N)
    dead = dead_channels(power, len(sound))
    heard = _others(N, dead)
    cells, numbers, frame = _cells(sound[:, heard], band, sample_rate)
    if not (cells.any() and len(heard) > 1):
        return Examination(tuple(_of_channels(dead, ())), power, shared * np.nan)
    coherence = best_coherence(cells[:: -(-len(cells) * N**2 // _PAIRS)])
    typical = np.median(coherence, axis=1)
    shared[heard] = np.average(coherence, 0, typical**2 + 1e-9)
    is_noisy = are_noisy_in_sound(coherence)
    noisy = tuple(compress(heard, is_noisy))
    found, live = _of_channels(dead, noisy), _others(N, dead + noisy)
    if channels := array.departures.channels:  # what was calibrated is no fault
        cells = cells / channels.at(numbers * sample_rate / frame)[:, None, heard]
    # A near source reaches each microphone at a time and a level that no plane wave explains.
    is_telling = shared.max() > _COHERENT and not array.departures.span
    if is_telling and (working := working_array(array, live)) is not None:
        bins = Bins(_strongest(cells[..., ~is_noisy]), numbers, frame, sample_rate / band[1])
        found += renumbered(mistimed(bins, working.sky, int(shared[live].argmax())), live)
        found += renumbered(unlike_in_level(cells[..., ~is_noisy], np.abs(bins.u[:, 0])), live)
    return Examination(tuple(found), power, shared)


def sound_frame(band: tuple[float, float], sample_rate: float) -> int:
    """The samples in a frame of a sound's transform, if the sound is long enough."""
    return 2 ** round(math.log2(max(_BINS / band[1], 16 / (band[1] - band[0])) * sample_rate))


def _cells(
    sound: np.ndarray, band: tuple[float, float], rate: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """The cells (F, L, N) in the band, their bins' numbers (F,), and the length of a frame."""
    frame = min(sound_frame(band, rate), 2 ** round(math.log2(max(len(sound) / _FRAMES, 1))))
    low, high = (round(edge * frame / rate) for edge in band)
    numbers = np.arange(max(low, 1), min(high + 1, frame // 2))
    if len(numbers) < 4:
        return np.zeros((0, 0, sound.shape[1])), numbers, frame
    window = torch.from_numpy(np.hanning(frame).astype(np.float32))
    cells = short_time(torch.from_numpy(sound.T.copy()), window, slice(numbers[0], numbers[-1] + 1))
    return cells.numpy().copy(), numbers, frame


def _strongest(cells: np.ndarray) -> np.ndarray:
    """The phases (F, N) of each bin's principal wave, weighted by how far it outweighs the rest."""
    L, N = cells.shape[1:]
    x = cells / np.linalg.norm(cells, axis=1, keepdims=True).clip(1e-30)
    wave, conjugate = x[np.arange(len(x)), np.abs(x).sum(-1).argmax(-1), :, None], x.conj()
    for _ in range(6):
        wave = x.swapaxes(1, 2) @ (
            conjugate @ (wave / np.abs(wave).max(1, keepdims=True).clip(1e-30))
        )
    wave /= np.linalg.norm(wave, axis=1, keepdims=True).clip(1e-30)
    eigenvalue, chance = np.square(np.abs(conjugate @ wave)).sum(1), (1 + math.sqrt(N / L)) ** 2
    weight = ((eigenvalue - chance) / max(N - chance, 1e-6)).clip(0)
    return np.exp(1j * np.angle(wave[..., 0])) * weight


def _finite(samples: np.ndarray) -> np.ndarray:
    """The rows without a gap, at most 1 in size. A channel that is all gaps becomes silent."""
    is_finite = np.isfinite(samples)
    if not is_finite.all():
        samples = np.where(is_finite, samples, 0)[is_finite[:, is_finite.any(0)].all(1)]
    return samples / (np.abs(samples).max(initial=0) or 1)


def _of_channels(dead: Channels, noisy: Channels) -> list[Fault]:
    return [fault for fault in (Fault("dead", dead), Fault("noisy", noisy)) if fault.channels]


def _others(count: int, channels: Sequence[int]) -> list[int]:
    return [n for n in range(count) if n not in channels]
