"""Several bands of a recording, estimated in one pass over its samples.

Each way of estimating pulls its own samples, so each band runs in a thread. They take turns, and
never run at once.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from queue import SimpleQueue
from threading import Thread
from typing import Any

import numpy as np

from jade_torch.toolkit.readers import Piece
from jade_torch.toolkit.recordings.findings import Batch, Estimated, Finding
from jade_torch.toolkit.recordings.staging import Staged

Band = tuple[float, float]
MOST_BANDS = 64
_WAITING, _ENDED = object(), object()


def bands_of(band: Any) -> list[Band | None]:
    """From the argument of `estimate_recording`."""
    if band is None:
        return [None]
    edges = np.asarray(band, float)
    if edges.shape[-1:] != (2,) or edges.ndim > 2 or not 0 < edges.size <= 2 * MOST_BANDS:
        raise ValueError(f"`band=` takes LOW,HIGH in Hz, or up to {MOST_BANDS} such pairs")
    return [*dict.fromkeys((low, high) for low, high in edges.reshape(-1, 2).tolist())]


class Turn:
    """One band's side of the pass."""

    def __init__(self) -> None:
        self._given: SimpleQueue = SimpleQueue()
        self._found: SimpleQueue = SimpleQueue()
        self._has_ended = False

    def pieces(self) -> Iterator[Piece]:
        """What the band reads."""
        self._found.put(_WAITING)
        while (piece := self._given.get()) is not None:
            yield piece
            self._found.put(_WAITING)

    def begin(self, findings: Iterator[Finding]) -> None:
        """Start on `findings`, which rest on `pieces`."""
        Thread(target=self._run, args=(findings,), daemon=True).start()

    def give(self, piece: Piece | None) -> None:
        """The next piece, or None for the end."""
        self._given.put(piece)

    def findings(self) -> list[Finding]:
        """All that come until it waits for more."""
        found = []
        while not self._has_ended and (item := self._found.get()) is not _WAITING:
            self._has_ended = item is _ENDED or isinstance(item, BaseException)
            if isinstance(item, BaseException):
                raise item
            found += [item] * (not self._has_ended)
        return found

    def _run(self, findings: Iterator[Finding]) -> None:
        try:
            for finding in findings:
                self._found.put(finding)
        except BaseException as error:  # the reader raises it
            self._found.put(error)
        self._found.put(_ENDED)


def in_one_pass(run: Callable[..., Estimated], bands: list[Staged], progress: bool) -> Estimated:
    """What `run` gives for each of the `bands`, as one. The first shows any progress."""
    turns: list[tuple[Turn, Iterator[Finding]]] = []
    for staged in reversed(bands):
        turn = Turn()
        estimated = run(
            staged._replace(shared=turn.pieces), progress=progress and staged is bands[0]
        )
        turns.insert(0, (turn, estimated.findings))
    return estimated._replace(findings=_merged(estimated.opened.pieces, turns), sound_band=None)


def _merged(
    read: Callable[[], Iterator[Piece]], turns: Sequence[tuple[Turn, Iterator[Finding]]]
) -> Iterator[Finding]:
    """Each band's findings after each piece, with their tracks numbered across the bands."""
    numbers: dict[tuple[Turn, int], int] = {}

    def renumbered(turn: Turn) -> Iterator[Finding]:
        for finding in turn.findings():
            if isinstance(finding, Batch) and (own := finding.result.track) is not None:
                tracks = [n and numbers.setdefault((turn, n), len(numbers) + 1) for n in own.flat]
                result = replace(finding.result, track=np.reshape(tracks, own.shape))
                finding = finding._replace(result=result)
            yield finding

    try:
        for turn, findings in turns:
            turn.begin(findings)
            yield from renumbered(turn)
        for piece in chain(read(), [None]):
            for turn, _ in turns:
                turn.give(piece)
                yield from renumbered(turn)
    finally:  # where the reader stops early, the bands end too
        for turn, _ in turns:
            turn.give(None)
            with suppress(Exception):
                turn.findings()
