"""A recording's samples after every stage, and what was noticed on the way."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jade_torch.progress import progress_bar
from jade_torch.recordings.channel import Channel
from jade_torch.recordings.opening import Setup
from jade_torch.recordings.stream import Stretch, numbered, without_dc
from jade_torch.results.result import Result

_OVERHEAD = 75.0  # degrees of elevation
_ENOUGH = 16  # snapshots, from which to tell that a source is constant
_MOST_NOTES = 100
_LONG_SOUND = 2**20  # samples, from which it is worth a progress bar


class Feed:
    """Reads, removes an offset, and selects a channel.

    Attributes:
        notes: things to tell the user, each once.
    """

    def __init__(
        self, setup: Setup, channel: Channel | None, remove_dc: bool, progress: bool
    ) -> None:
        self.setup, self.notes = setup, list(setup.recording.notes)
        self._channel, self._remove_dc, self._progress = channel, remove_dc, progress
        self._sum: Any = 0.0
        self._summed = 0

    def preview(self) -> Iterator[Stretch]:
        """The stream from its start, for a pass that gives no results."""
        stream = numbered(self.setup.pieces())
        if self.setup.recording.kind != "snapshots":  # the cells of a sound hold no offset
            return stream
        stream = without_dc(stream) if self._remove_dc else stream
        return stream if self._channel is None else self._channel.select(stream)

    def __iter__(self) -> Iterator[Stretch]:
        kind, length, done = self.setup.recording.kind, self.setup.recording.length or 0, 0
        shown = self._progress and length > (0 if kind == "snapshots" else _LONG_SOUND)
        with progress_bar("estimating", length, shown) as advance:
            for stretch in self.preview():
                samples = stretch.piece.samples
                if kind == "snapshots" and np.isfinite(total := samples.sum(0)).all():
                    self._sum, self._summed = self._sum + total, self._summed + len(samples)
                yield stretch
                advance(min(stretch.stop, length) - done)
                done = min(stretch.stop, length)

    def note(self, text: str) -> None:
        """Add to the notes."""
        if text not in self.notes and len(self.notes) < _MOST_NOTES:
            self.notes.append(text)

    def remark_on(self, result: Result) -> None:
        """Note dead channels, and sources that may be one that moves, or an offset."""
        if result.dead_channels:
            self.note(f"dead channels, left out: {', '.join(map(str, result.dead_channels))}")
        if self.setup.recording.kind == "sound" and result.start is None and result.count[0] > 3:
            self.note("a source that moves looks like several: to follow it, add --window 0.5s")
        if self._summed >= _ENOUGH:
            offset = np.linalg.norm(self._sum) / self._summed / math.sqrt(len(self._sum))
            if ((np.abs(result.amplitude) < 2 * offset) & (result.elevation > _OVERHEAD)).any():
                self.note("a source overhead is constant: if it is an offset, add --remove-dc")
