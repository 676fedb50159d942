"""One estimate for each window, of a sound or of snapshots, with its sources linked into tracks."""

import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np
import torch

from jade_torch.estimation.screening.dead_channels import TooFewChannels
from jade_torch.model.sources import Outcome, Outcomes, unusable
from jade_torch.model.status import Status
from jade_torch.toolkit.readers import Piece, Recording
from jade_torch.toolkit.recordings.findings import Batch, Finding
from jade_torch.toolkit.recordings.headings import OUTSIDE, Headings
from jade_torch.toolkit.recordings.stream import Stretch
from jade_torch.toolkit.recordings.tracks import STEP, Tracker
from jade_torch.toolkit.recordings.windows import Windows

Digest = TypeVar("Digest")


class WindowSolver(Protocol[Digest]):
    """How the windows of one kind of recording are estimated."""

    together: int  # the most windows to solve in one batch

    def digest(self, pieces: Iterable[Piece]) -> Digest | str:
        """The little that is needed of a window; or else a note on why it is of no use."""

    def solve(self, windows: Sequence[Digest]) -> Outcomes:
        """An outcome for each."""

    def batch(self, windows: Sequence[Digest], outcomes: Outcomes) -> Batch:
        """The outcomes, as they are reported."""


def each_window(
    recording: Recording,
    windows: Windows,
    solver: WindowSolver,
    headings: Headings | None,
    stream: Iterator[Stretch],
) -> Iterator[Finding]:
    """A file's windows wait until they fill a batch, and those of a live stream never wait."""
    rate, any_usable = recording.sample_rate, False
    hop = windows.hop / rate if rate else STEP
    tracker = Tracker(hop)

    def estimated(ready: list[tuple[int, object]]) -> Iterator[Finding]:
        starts, digests = zip(*ready, strict=True)
        batch = solver.batch(digests, (yield from _despite_dropouts(solver, digests)))
        start = np.array(starts)
        time = (start + windows.length / 2) / (rate or math.nan)
        heading = None if headings is None else headings.at(time)
        if heading is not None and np.isnan(heading).any():
            yield OUTSIDE
        tracked = tracker.update(batch.result, hop * (start // windows.hop), heading)
        yield batch._replace(result=replace(tracked, start=start, time=time))

    waiting: list[tuple[int, object]] = []
    for window in windows.digested(stream, solver.digest, recording.num_channels):
        if window is not None and isinstance(window[1], str):
            yield window[1]
        elif window is not None:
            waiting.append(window)
            any_usable = True
        is_due = window is None and recording.length is None
        if waiting and (is_due or len(waiting) >= solver.together):
            yield from estimated(waiting)
            waiting = []
    if waiting:
        yield from estimated(waiting)
    if not any_usable:
        raise ValueError(
            f"{recording.name} holds no whole window of {windows.length} samples: "
            "shorten `window=`, or drop it"
        )


def _despite_dropouts(solver: WindowSolver, windows: Sequence) -> Generator[str, None, Outcomes]:
    """Return the outcomes, and yield a note for each dropout, which must not end a stream."""
    try:
        return solver.solve(windows)
    except TooFewChannels as fault:
        note = f"in some windows, {fault}"
    if len(windows) == 1:
        yield note
        return Outcomes.of([Outcome(unusable(torch.tensor([Status.ALL_ZERO]), 1))])
    first = yield from _despite_dropouts(solver, windows[: len(windows) // 2])
    second = yield from _despite_dropouts(solver, windows[len(windows) // 2 :])
    return Outcomes.joined([first, second])
