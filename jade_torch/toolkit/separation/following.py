"""Beams that follow a series of estimates through a stream of samples, in bounded memory."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from jade_torch.estimation.result import Result
from jade_torch.runtime import on_host
from jade_torch.toolkit.separation.beams import Aim, Beams

_AT_ONCE = 2**19  # samples, over all channels
_FRAMES = 128  # of a sound, whose beams are learned together


def aim_of(result: Result, start: int = 0, by: str | None = None) -> Aim:
    """Of one estimate. Each source is a column, or the strongest of each "signal" or "track" is."""
    K = int(result.count)
    numbers = range(1, K + 1) if by is None else on_host(getattr(result, by))[:K].tolist()
    columns = [n - 1 if numbers.index(n) == k else None for k, n in enumerate(numbers)]
    toward = np.array(on_host(result.direction)[:K], float)
    distance = None if result.distance is None else np.array(on_host(result.distance)[:K], float)
    return Aim(start, toward, distance, columns, result.dead_channels)


class Follower:
    """Reads `blocks` (T, N) as far as it has been told where the sources are.

    It calls `add` with a column, a first row, and the samples (T,) to add to it from there.
    """

    def __init__(
        self,
        blocks: Iterator[np.ndarray],
        beams: Beams,
        add: Callable[[int, int, np.ndarray], None],
    ) -> None:
        self._blocks, self.beams, self._add = blocks, beams, add
        self._held = np.nan_to_num(next(blocks), posinf=0, neginf=0)
        self.length, overlap = len(self._held), beams.frame - beams.hop
        self._held, self._at = np.pad(self._held, [(overlap, 0), (0, 0)]), -overlap
        self._aim: Aim | None = None
        self._found: Aim | None = None

    def turn_to(self, aim: Aim) -> None:
        """Work up to its start, and go on with it. The first holds from the beginning."""
        if self._aim is not None:
            self._advance(aim.start)
        self._aim, self._found = _bridged(aim, self._found), aim

    def finish(self) -> None:
        """Work to the end, which `length` then gives."""
        self._advance(math.inf)

    def _advance(self, stop: float) -> None:
        (frame, hop), N = (self.beams.frame, self.beams.hop), self._held.shape[1]
        size = _FRAMES * hop if frame > 1 else _AT_ONCE // N
        while self._at < stop:
            # A last stretch that is short would have too little to learn from.
            while len(self._held) < 2 * size and (block := next(self._blocks, None)) is not None:
                self._held = np.vstack([self._held, np.nan_to_num(block, posinf=0, neginf=0)])
                self.length += len(block)
            if (left := min(stop - self._at, len(self._held))) <= 0:
                return
            rows = math.ceil((left if left < 2 * size else size) / hop) * hop
            if self._aim is not None and self._aim.columns:
                self._work(self._aim, rows + frame - hop)
            self._held, self._at = self._held[rows:], self._at + rows

    def _work(self, aim: Aim, rows: int) -> None:
        samples = self._held[:rows]
        signals = self.beams(np.pad(samples, [(0, rows - len(samples)), (0, 0)]), aim)
        first = max(self._at, 0)
        for column, signal in zip(aim.columns, signals.T, strict=True):
            if column is not None:
                self._add(column, first, signal[first - self._at : len(samples)])


def _bridged(aim: Aim, before: Aim | None) -> Aim:
    """With the tracks that only the estimate `before` had: a sound outlasts its last window."""
    if before is None:
        return aim
    lost = [k for k, column in enumerate(before.columns) if column not in (None, *aim.columns)]
    if aim.distance is not None and before.distance is not None:
        aim = aim._replace(distance=np.r_[aim.distance, before.distance[lost]])
    columns = aim.columns + [before.columns[k] for k in lost]
    return aim._replace(toward=np.r_[aim.toward, before.toward[lost]], columns=columns)
