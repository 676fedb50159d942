"""The faults that a recording can have, each in words that give its cause and its cure."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

Channels = tuple[int, ...]
_MOST_RIVALS = 3
_DISTORTING = 0.01  # the clipped share from which the distortion can pass for a source
_WORDS = {
    "dead": ("{are} silent", "check the sensors and their wiring"),
    "unused": ("the file's {are} live but unused", "check `channels=`"),
    "noisy": ("{are} noise, or out of sync", "check the sensor, its cable and its clock"),
    "inverted": ("{are} inverted", "reverse the polarity, or calibrate the array"),
    "late": ("{are} {delay}", "realign the channels, and start their converters on one clock"),
    "swapped": (
        "the data fits far better with {named} exchanged",
        "put the swapped channels in order with `channels=`, or check the positions",
    ),
    "mismatched": (
        "{are} unlike the others in gain or phase",
        "check the cable, or calibrate the array",
    ),
    "clipping": ("{value:.1%} of the samples of {named} are clipped", "lower the gain"),
    "speed": (
        "one source fits only if it crosses the array at {value:.2f} times the given speed",
        "check `speed=`, the frequency, and the array's size and unit",
    ),
    "geometry": (
        "one sound reaches the sensors at times that no far source gives",
        "check the positions and the order of the channels, or move the source away",
    ),
    "unlike_model": (
        "the array is unlike its model, and a blind fit leaves only {value:.0%} of the misfit",
        "calibrate it, with known directions or `blind=True`",
    ),
    "crowded": (
        "{value:g} stations or more lie on different frequencies, too many for these sensors",
        "pick one at a time with `band=`",
    ),
    "wide": (
        "the samples span {value:.0%} of the carrier, too much for one wavelength",
        "`combine=True` and `window=` work in sub-bands, and `band=` picks one",
    ),
}


class Fault(NamedTuple):
    """Something that is wrong with a recording's channels, or with its array.

    Attributes:
        kind: "dead", "unused", "noisy", "inverted", "late", "swapped", "mismatched", "clipping",
            "speed", "geometry", "unlike_model", "crowded" or "wide".
        channels: those at fault, from 0 in the array's order; none if it is the whole array.
            Unused ones have the file's numbers.
        value: the samples of a delay, the share that is clipped, the factor on the speed, the share
            of the misfit that a calibration leaves, the number of stations, or the sample rate over
            the carrier.
        rivals: other channels whose fault would look the same to this array.

    >>> Fault("late", (1, 3), 2).problem
    'channels 1 and 3 are 2 samples late'
    """

    kind: str
    channels: Channels = ()
    value: float | None = None
    rivals: tuple[Channels, ...] = ()

    @property
    def problem(self) -> str:
        """What is wrong, in words."""
        value, is_many = self.value or 0, len(self.channels) > 1
        named = f"channel{'s' * is_many} {_listed(self.channels)}"
        if self.rivals:
            named += f" (or {'; or '.join(map(_listed, self.rivals[:_MOST_RIVALS]))})"
        delay = f"{abs(value):g} sample{'s' * (abs(value) != 1)} {'late' if value > 0 else 'early'}"
        are = f"{named} {'are' if is_many else 'is'}"
        return _WORDS[self.kind][0].format(named=named, are=are, value=value, delay=delay)

    @property
    def cure(self) -> str:
        """What to do about it."""
        return _WORDS[self.kind][1]

    @property
    def identity(self) -> tuple[str, Channels]:
        """What stays the same from one sample of a recording to the next."""
        return self.kind, () if self.kind == "clipping" else self.channels

    def __str__(self) -> str:
        return f"{self.problem}: {self.cure}"


def doubt_for(faults: Iterable[Fault], count: int, left_out: np.ndarray) -> str:
    """Word the first fault that harms `count` sources, found without channels `left_out` (N,)."""
    for fault in faults:
        if fault.kind == "clipping":  # it adds ghosts, and hardly moves a source
            is_harmful = count > 1 and (fault.value or 0) >= _DISTORTING
        elif fault.kind in ("wide", "unlike_model", "crowded"):
            is_harmful = count > 1
        elif fault.kind in ("dead", "unused"):
            is_harmful = False
        else:
            is_harmful = not (fault.channels and left_out[list(fault.channels)].all())
        if is_harmful:
            return str(fault)
    return ""


def channels_with(faults: Iterable[Fault], *kinds: str) -> Channels:
    """Return the channels that have a fault of any of these kinds."""
    return tuple(sorted({n for fault in faults if fault.kind in kinds for n in fault.channels}))


def kinds_at(faults: Iterable[Fault], channel: int) -> list[str]:
    """The faults of one of the array's channels. Those that are "unused" are not the array's."""
    return [f.kind for f in faults if channel in f.channels and f.kind != "unused"]


def renumbered(faults: Iterable[Fault], numbers: Sequence[int]) -> list[Fault]:
    """Faults that were found among some channels, with the `numbers` that those have."""

    def own(channels: Channels) -> Channels:
        return tuple(numbers[n] for n in channels)

    return [f._replace(channels=own(f.channels), rivals=tuple(map(own, f.rivals))) for f in faults]


def _listed(channels: Channels) -> str:
    return " and ".join(", ".join(map(str, channels)).rsplit(", ", 1))
