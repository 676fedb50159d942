"""What the user says about a file, and what every format becomes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, NamedTuple, get_args

import numpy as np

from jade_torch.toolkit.readers.clock import Clock
from jade_torch.toolkit.readers.errors import Refusal, reading

IqLayout = Literal["pairs", "blocks"]
SensorAxis = str | int | Sequence[int]


@dataclass(frozen=True)
class Layout:
    """The fields are those of `open_recording`."""

    sensors: int | None = None
    channels: Sequence[int] | None = None
    variable: str | None = None
    sensor_axis: SensorAxis | None = None
    iq: IqLayout | None = None
    covariance: bool = False
    sample_rate: float | None = None
    sample_type: str | None = None
    num_channels: int | None = None

    def __post_init__(self) -> None:
        if self.iq not in (None, *get_args(IqLayout)):
            raise Refusal(f"`iq=` cannot be {self.iq!r}; give pairs or blocks")
        if self.channels is not None and len(set(self.channels)) < max(len(self.channels), 2):
            raise Refusal("`channels=` is too short or has a repeat; name two or more, once each")
        if self.sample_rate is not None and not 0 < self.sample_rate < math.inf:
            raise Refusal(f"`sample_rate=` cannot be {self.sample_rate}; give a positive one in Hz")
        if self.num_channels is not None and not 0 < self.num_channels <= 4096:
            raise Refusal(f"`num_channels=` cannot be {self.num_channels}; give 1 to 4096")

    def axes(self, shape: tuple[int, ...]) -> tuple[int, ...] | None:
        """The axes of an array that `sensor_axis` names, if it is given."""
        named = self.sensor_axis
        if named is None:
            return None
        if named == "rows" and len(shape) > 2:
            raise Refusal(f"has {len(shape)} axes; give `sensor_axis=` as a number, from 0")
        try:
            text = {"rows": "0", "columns": "-1"}.get(str(named), str(named))
            axes = [range(len(shape))[int(n)] for n in text.strip("()[],").split(",")]
        except (ValueError, IndexError):
            axes = []
        if not 0 < len(set(axes)) == len(axes):
            raise Refusal(
                f"`sensor_axis=` cannot be {named!r}; give rows or columns, or axes from 0 to "
                f"{len(shape) - 1} as in 1 or 0,1"
            )
        return tuple(axes)


# What every format becomes: a description, and samples on demand.


class Piece(NamedTuple):
    """Consecutive rows of a recording.

    Attributes:
        samples: (T, N) complex snapshots or float32 sound, or one (N, N) covariance.
        frequency_hz: (T,) float64, or (1,) for a covariance; None if the file does not say.
    """

    samples: np.ndarray
    frequency_hz: np.ndarray | None = None


@dataclass(frozen=True)
class Recording:
    """An opened recording. It holds no open file; a stream can be read only once.

    Attributes:
        kind: What the pieces hold.
        num_channels: N, after channel selection.
        length: Snapshots, sound samples or covariances in all; None for a stream.
        positions_m: (N, 2) or (N, 3) sensor positions in metres, if the file carries them.
        sample_rate: In Hz, if it is known.
        directions_deg: (length, 2) azimuth and elevation, if the file has one per snapshot.
        notes: Things to tell the user, such as frames that were skipped.
        name: What to call it in a message.
    """

    kind: Literal["snapshots", "covariance", "sound"]
    num_channels: int
    length: int | None
    _read: Callable[[int], Iterator[Piece]] = field(repr=False)
    positions_m: np.ndarray | None = None
    sample_rate: float | None = None
    directions_deg: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    name: str = "the recording"
    # If some channels are left out: the recording of all, and the numbers of those that are kept.
    _whole: "tuple[Recording, tuple[int, ...]] | None" = field(default=None, repr=False)
    # The file's own stamps. Those of a stream come as it is read.
    _clock: Clock = field(default_factory=Clock, repr=False, compare=False)
    _full_scale: float = field(default=1.0, repr=False)  # of samples that are read as integers
    _is_sorted: bool = field(default=False, repr=False)  # by what its files say of their order

    def pieces(self, size: int = 4096) -> Iterator[Piece]:
        """Read from the start, at most `size` rows at a time. Covariances come one by one."""
        if size < 1:
            raise ValueError(f"size must be at least 1, got {size}")
        return self._read(size)


def unchosen(recording: Recording) -> tuple[np.ndarray, tuple[int, ...]] | None:
    """The first samples (T, all) of a file's every channel, and those that were left out."""
    if recording._whole is None or recording.length is None or recording.kind == "covariance":
        return None
    whole, kept = recording._whole
    with reading(recording.name):
        first = next(whole.pieces(2**19 // whole.num_channels)).samples
    return first, tuple(n for n in range(whole.num_channels) if n not in kept)


def spans(start: int, stop: int, size: int) -> Iterator[tuple[int, int]]:
    """Cut [start, stop) into (first, count) runs of at most `size`."""
    return ((first, min(size, stop - first)) for first in range(start, stop, size))


def side_by_side(open_part: Callable[[Path], Recording], paths: Sequence[Path]) -> Recording:
    """Join files that start together as the channels of one recording, cut to the shortest."""
    parts = []
    for path in paths:
        with reading(path):
            parts.append(open_part(path))
    if len({part.sample_rate for part in parts}) > 1:
        raise Refusal("the sample rates differ; give files from one recording")
    if len(parts) == 1:
        return parts[0]
    lengths = [part.length or 0 for part in parts]
    length, longest = min(lengths), max(lengths)
    notes = () if length == longest else (f"cut to the shortest file: {length} of {longest} rows",)

    def read(size: int) -> Iterator[Piece]:
        streams = [part.pieces(size) for part in parts]
        for (_, count), *pieces in zip(spans(0, length, size), *streams, strict=False):
            yield Piece(np.hstack([piece.samples[:count] for piece in pieces]))

    num_channels = sum(part.num_channels for part in parts)
    return replace(parts[0], num_channels=num_channels, length=length, _read=read, notes=notes)


# Which of a recording's channels are the array's.


def with_map(
    source: Recording, layout: Layout, mapped: list[int] | None
) -> tuple[Layout, tuple[str, ...]]:
    """The layout, with the channels of the map if the recording has them; and notes."""
    width = source.num_channels
    if not mapped or mapped == list(range(width)):
        return layout, ()
    if max(mapped) >= width:
        if mapped == sorted(mapped):
            return layout, ()
        return layout, (f"took the {width} channels in their order, as the channel map needs more",)
    listed = ",".join(map(str, mapped))
    return replace(layout, channels=mapped), (
        f"took channels {listed} (from 0), by the channel map",
    )


def kept_channels(source: Recording, layout: Layout) -> list[int]:
    width = source.num_channels
    if width < 2:
        raise Refusal("has one channel, which gives no direction; give every sensor's data")
    keep = layout.channels or range(width)
    if not all(0 <= channel < width for channel in layout.channels or ()):
        raise Refusal(f"has {width} channels; give `channels=` between 0 and {width - 1}")
    if layout.sensors not in (None, len(keep)):
        raise Refusal(
            f"gives {len(keep)} channels for {layout.sensors} sensors; "
            "check the array's size, or choose with `channels=`"
        )
    return list(keep)


def kept_positions(source: Recording, keep: list[int], sensors: int | None) -> np.ndarray | None:
    positions = source.positions_m
    if positions is not None and len(positions) == source.num_channels:
        return positions[keep]
    if positions is None or sensors is not None:  # The caller has a geometry of its own.
        return None
    raise Refusal(
        f"has {len(positions)} positions for {source.num_channels} channels; "
        "describe the array with `sensors=`"
    )
