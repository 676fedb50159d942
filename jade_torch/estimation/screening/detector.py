"""Examines a stream now and then, at a cost that stays small however long it runs."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from jade_torch.estimation.screening.clipping import clipped_shares, clipping_faults
from jade_torch.estimation.screening.dead_channels import can_spare
from jade_torch.estimation.screening.examination import (
    Examination,
    examine_covariance,
    examine_snapshots,
    examine_sound,
    sound_frame,
)
from jade_torch.estimation.screening.faults import Channels, Fault, channels_with
from jade_torch.model.array import Array
from jade_torch.model.sources import Outcome, Outcomes

_SNAPSHOTS, _FRAMES = 4096, 256  # in a sample of IQ data, and of sound
_VALUES = 2**19  # over all the channels of a sample
_IQ_PATIENCE, _SOUND_PATIENCE = 512, 16  # the longest pause between samples, in samples' lengths
_GROWTH = 8  # until then, each comes when the stream is so many times as long
_LOUDER = 4.0  # a rise in power that may be a signal where the last sample had none
_PROBES = 256  # rows that measure a level
_PASSING, _FEW = ("dead", "noisy", "clipping"), 3  # faults that come and go; and a few samples
_DISTORTING = 0.01  # the clipped share from which the distortion can pass for a source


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
        """Those in force."""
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

    def judged(self, outcome: Outcome) -> Outcome:
        """`judged`, for one outcome and the faults of its samples."""
        sources, (dead,), (why_poor,) = judged(Outcomes.of([outcome]), self.collect())
        return Outcome(sources, dead, why_poor)

    def _note(self, seen: Examination, is_whole: bool) -> None:
        """Silence clears no fault, and a part of a sample stands only until there is more."""
        if self.latest is None or seen.has_signal or not self.latest.has_signal:
            self.latest = seen
        if self.telling is None or not self._wholes or _worth(seen) > _worth(self.telling):
            self.telling = seen
        if is_whole:
            self._wholes += 1
            self._uncollected += [self.faults] * (seen is self.latest)


def doubt_for(faults: Iterable[Fault], count: int, left_out: Channels) -> Fault | None:
    """The first fault that puts an estimate of `count` sources in doubt."""
    for fault in faults:
        if fault.kind == "clipping":  # it adds ghosts, and hardly moves a source
            is_harmful = count > 1 and _value(fault) >= _DISTORTING
        elif fault.kind in ("wide", "unlike_model", "crowded"):
            is_harmful = count > 1
        else:
            is_cured = bool(fault.channels) and set(fault.channels) <= set(left_out)
            is_harmful = fault.kind not in ("dead", "unused") and not is_cured
        if is_harmful:
            return fault
    return None


def judged(outcomes: Outcomes, faults: tuple[Fault, ...]) -> Outcomes:
    """`outcomes`, with a poor fit and its cause wherever one of the `faults` puts them in doubt."""
    if not faults:
        return outcomes
    each = zip(outcomes.sources.count.tolist(), outcomes.dead, strict=True)
    return outcomes.doubted([str(doubt_for(faults, *one) or "") for one in each])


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
