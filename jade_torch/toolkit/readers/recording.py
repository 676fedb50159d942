"""What every format becomes: a description, and samples on demand."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from jade_torch.toolkit.readers.errors import Refusal, reading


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
