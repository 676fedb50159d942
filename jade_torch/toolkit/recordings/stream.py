"""Stages on a stream of samples. Each passes on what it can at once, and keeps little."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jade_torch.toolkit.readers import Piece

_DC_MEMORY = 2**20  # samples over which an offset is averaged, so that it may drift


class Stretch(NamedTuple):
    """Rows that stand for the recording's samples `first`, `first + step`, and so on."""

    piece: Piece
    first: int
    step: int = 1

    @property
    def stop(self) -> int:
        """The sample that the next row will stand for."""
        return self.first + len(self.piece.samples) * self.step

    def between(self, start: int, stop: int) -> "Stretch":
        """The rows from sample `start` up to `stop`."""
        low, high = (max(math.ceil((edge - self.first) / self.step), 0) for edge in (start, stop))
        samples, hertz = self.piece
        piece = Piece(samples[low:high], None if hertz is None else hertz[low:high])
        return Stretch(piece, self.first + low * self.step, self.step)


def numbered(pieces: Iterable[Piece]) -> Iterator[Stretch]:
    """The start of a stream."""
    first = 0
    for piece in pieces:
        yield Stretch(piece, first)
        first += len(piece.samples)


def tapped(stream: Iterable[Stretch], tap: Callable[[np.ndarray], None]) -> Iterator[Stretch]:
    """The same, with each piece's samples shown to `tap` first."""
    for stretch in stream:
        tap(stretch.piece.samples)
        yield stretch


def without_dc(stream: Iterable[Stretch]) -> Iterator[Stretch]:
    """Subtract each channel's mean, up to the end of the piece at hand."""
    mean, count = 0.0, 0
    for stretch in stream:
        samples = stretch.piece.samples
        finite = np.where(np.isfinite(samples), samples, mean)
        count = min(count, _DC_MEMORY) + len(samples)
        mean += (finite.mean(0, np.result_type(samples, float)) - mean) * len(samples) / count
        yield stretch._replace(
            piece=stretch.piece._replace(samples=samples - np.asarray(mean, samples.dtype))
        )


def in_blocks(stream: Iterable[Stretch], size: int) -> Iterator[np.ndarray]:
    """Blocks (size, N), and then what is left."""
    held: list[Stretch] = []
    for stretch in stream:
        held.append(stretch)
        while held[-1].stop - held[0].first >= size:
            whole = joined(held)
            yield whole.piece.samples[:size]
            held = [whole.between(whole.first + size, whole.stop)]
    if held and len(rest := joined(held).piece.samples):
        yield rest


def joined(stretches: list[Stretch]) -> Stretch:
    """Consecutive stretches as one."""
    if len(stretches) == 1:
        return stretches[0]
    samples, hertz = zip(*(stretch.piece for stretch in stretches), strict=True)
    piece = Piece(
        np.concatenate(samples), None if any(h is None for h in hertz) else np.hstack(hertz)
    )
    return stretches[0]._replace(piece=piece)
