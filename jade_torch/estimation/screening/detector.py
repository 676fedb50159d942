"""The checks on one bounded sample, and the detector that runs them on a stream now and then."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch

from jade_torch.estimation.screening.channels import (
    are_noisy,
    are_noisy_in_sound,
    are_silent,
    best_coherence,
    can_spare,
    confirmed,
    dead_channels,
    shared_power,
    working_array,
)
from jade_torch.estimation.screening.explanations import MOST_SOURCES, explain
from jade_torch.estimation.screening.faults import Channels, Fault, channels_with, renumbered
from jade_torch.estimation.screening.microphones import Bins, mistimed, unlike_in_level
from jade_torch.estimation.screening.receivers import (
    clipped_shares,
    clipping_faults,
    crowded,
    late_receivers,
    smear,
    transit,
)
from jade_torch.estimation.short_time import short_time
from jade_torch.model.array import Array
from jade_torch.model.counting import FLOOR, signal_rank

_AS_GOOD = 0.1  # an eigenvector with this share of the first one's power is trusted as much
_SCENES = 8  # single snapshots that are fitted
_COHERENT = 0.25  # the share of its power that a channel with a signal has in common with others
_BINS, _FEWEST_FRAMES = (
    128,
    16,
)  # up to the top of a sound's band; and the fewest frames to judge by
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
    if channels := array.imperfections.channels:  # what was calibrated is no fault
        cells = cells / channels.at(numbers * sample_rate / frame)[:, None, heard]
    # A near source reaches each microphone at a time and a level that no plane wave explains.
    is_telling = shared.max() > _COHERENT and not array.imperfections.span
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
    frame = min(sound_frame(band, rate), 2 ** round(math.log2(max(len(sound) / _FEWEST_FRAMES, 1))))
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


# Examines a stream now and then, at a cost that stays small however long it runs.

_SNAPSHOTS, _FRAMES = 4096, 256  # in a sample of IQ data, and of sound
_VALUES = 2**19  # over all the channels of a sample
_IQ_PATIENCE, _SOUND_PATIENCE = 512, 16  # the longest pause between samples, in samples' lengths
_GROWTH = 8  # until then, each comes when the stream is so many times as long
_LOUDER = 4.0  # a rise in power that may be a signal where the last sample had none
_PROBES = 256  # rows that measure a level
_PASSING, _FEW = ("dead", "noisy", "clipping"), 3  # faults that come and go; and a few samples


class FaultDetector:
    """The faults of a stream of samples, as of the latest sample that could show them.

    Attributes:
        latest: the examination of that sample, or None before the first.
        telling: likewise, of the sample that showed most.
        most_clipped: (N,) the largest share of each channel that was clipped in any.
    """

    def __init__(
        self,
        array: Array,
        examine: Callable[[np.ndarray], Examination],
        size: int = _SNAPSHOTS,
        patience: int = _IQ_PATIENCE,
    ) -> None:
        self._array, self._examine, self._size, self._pause = array, examine, size, patience * size
        self.latest: Examination | None = None
        self.telling: Examination | None = None
        self.most_clipped = np.zeros(array.num_sensors)
        self._clipping: list[Fault] = []
        self._uncollected: list[tuple[Fault, ...]] = []  # of each whole sample with a signal
        self._held: list[np.ndarray] = []
        self._seen, self._wholes, self._due, self._enough, self._level = 0, 0, 0, 1, np.inf

    @classmethod
    def of_snapshots(
        cls, array: Array, apart: bool = False, spread: float = 0.0
    ) -> "FaultDetector":
        """The arguments are those of `examine_snapshots`."""
        size = min(_SNAPSHOTS, _VALUES // array.num_sensors)
        return cls(array, lambda y: examine_snapshots(y, array, apart, spread), size)

    @classmethod
    def of_sound(
        cls, array: Array, sample_rate: float, band: tuple[float, float]
    ) -> "FaultDetector":
        """The arguments are those of `examine_sound`."""
        frame = sound_frame(band, sample_rate)
        size = max(min(_FRAMES * frame // 2, _VALUES // array.num_sensors), 16 * frame)
        return cls(
            array, lambda x: examine_sound(x, array, sample_rate, band), size, _SOUND_PATIENCE
        )

    @property
    def faults(self) -> tuple[Fault, ...]:
        """The faults that are in force."""
        return (*(self.latest.faults if self.latest else ()), *self._clipping)

    @property
    def has_seen_enough(self) -> bool:
        """Whether a whole sample has been examined, and a signal seen."""
        return self._due > 0 and self.latest is not None and self.latest.has_signal

    def collect(self) -> tuple[Fault, ...]:
        """The faults of the samples since the last call, with those in force.

        Over many samples one false alarm is likely, so a fault of the array must show in two.
        """
        samples, self._uncollected = self._uncollected, []
        every = sorted((f for faults in (*samples, self.faults) for f in faults), key=_value)
        times = Counter(f.identity for faults in samples for f in faults)
        return tuple(
            fault
            for key, fault in {f.identity: f for f in every}.items()
            if len(samples) <= _FEW or times[key] > 1 or fault.kind in _PASSING
        )

    def left_out(self, method: object = "ml") -> Channels:
        """The channels that are noise, if `method` can do without them."""
        found = self.latest.faults if self.latest else ()
        if not (found and (noisy := channels_with(found, "noisy"))):
            return ()
        return (
            noisy if can_spare(self._array, channels_with(found, "noisy", "dead"), method) else ()
        )

    def look(self, samples: np.ndarray, raw: np.ndarray | None = None) -> None:
        """Take in the next rows (T, N), which were made from `raw` ones if those are given."""
        self._seen += len(samples)
        if not len(samples):
            return
        has_risen = _level(samples) > _LOUDER * self._level
        if not (has_risen or self._seen > self._due):
            return
        if has_risen and not (self.latest and self.latest.has_signal):
            self._held, self._enough = [], 1  # the stream begins here, for all that it has shown
        self._due, self._held = 0, [*self._held, samples]
        if (count := sum(map(len, self._held))) < self._enough:
            return
        held = np.concatenate(self._held) if len(self._held) > 1 else samples
        sample = _loudest(held, self._size)
        clipped = clipped_shares(held if raw is None else raw)
        self._clipping = clipping_faults(clipped)
        self.most_clipped = np.maximum(self.most_clipped, clipped)
        self._note(self._examine(sample), is_whole=count >= self._size)
        # A live stream's first estimates cannot wait for a whole sample.
        self._held, self._enough, self._level = [held], min(2 * count, self._size), _level(sample)
        if count >= self._size:
            self._due = self._seen + min((_GROWTH - 1) * self._seen, self._pause)
            self._held = []

    def look_at_covariance(self, R: np.ndarray, looks: int | None) -> None:
        """Examine one (N, N), of so many snapshots if that is known."""
        self._note(examine_covariance(R, self._array, looks), is_whole=True)

    def screened(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Look at blocks (T, N), and pass them on with the channels that are noise silenced."""
        for block in blocks:
            self.look(block)
            noisy = np.isin(np.arange(block.shape[1]), self.left_out())
            yield np.where(noisy, 0, block) if noisy.any() else block

    def _note(self, seen: Examination, is_whole: bool) -> None:
        """Silence clears no fault, and a part of a sample stands only until there is more."""
        if self.latest is None or seen.has_signal or not self.latest.has_signal:
            self.latest = seen
        if self.telling is None or not self._wholes or _worth(seen) > _worth(self.telling):
            self.telling = seen
        if is_whole:
            self._wholes += 1
            self._uncollected += [self.faults] * (seen is self.latest)


def _worth(seen: Examination) -> tuple[bool, int]:
    return seen.has_signal, len(seen.faults)


def _value(fault: Fault) -> float:
    return abs(fault.value or 0)


def _loudest(samples: np.ndarray, size: int) -> np.ndarray:
    """The `size` rows in a run that are loudest, so that a burst is not missed."""
    starts = np.linspace(0, max(len(samples) - size, 0), min(-(-len(samples) // size), 32))
    return max((samples[start : start + size] for start in starts.astype(int)), key=_level)


def _level(samples: np.ndarray) -> float:
    """The median channel's power, in a few of the rows."""
    with np.errstate(all="ignore"):
        power = np.square(np.abs(samples[:: len(samples) // _PROBES | 1]), dtype=float)
        totals = np.sort(power.sum(0, where=np.isfinite(power)))
        return float(totals[len(totals) // 2]) / len(power)
