"""Windows on a stream of samples, each with its estimate and its tracks."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from jade_torch.estimation.batch import Batch
from jade_torch.model.status import Status
from jade_torch.toolkit.readers import Piece, Recording
from jade_torch.toolkit.recordings.findings import Finding, Ready
from jade_torch.toolkit.recordings.staging import Stretch, joined
from jade_torch.toolkit.recordings.timing import Timing
from jade_torch.toolkit.recordings.tracks import STEP, Tracker

_LARGEST = 2**26  # samples, over all channels
_JOINED = 2**19  # likewise; a longer window is digested piece by piece, as it is read
Digest = TypeVar("Digest")


class _Unfinished(Exception):
    """The stream ended inside a window."""


class Windows(NamedTuple):
    """The length of a window and the hop to the next, in samples."""

    length: int
    hop: int

    @classmethod
    def of(
        cls, window: int | str | None, hop: int | str | None, recording: Recording
    ) -> "Windows | None":
        """Parse numbers of samples, or times such as "0.5s"; return None without a `window`."""
        if window is None:
            if hop is not None:
                raise ValueError("`hop=` is the step between windows: add `window=`")
            return None
        rate, N = recording.sample_rate, recording.num_channels
        length = _samples(window, "window", rate)
        step = length if hop is None else _samples(hop, "hop", rate)
        if length * N > _LARGEST:
            raise ValueError(
                f"a window holds at most {_LARGEST // N:,} samples of {N} channels: shorten it, "
                "or estimate the whole with `combine=True`"
            )
        return cls(length, step)

    def digested(
        self, stream: Iterator[Stretch], digest: Callable[[Iterable[Piece]], Digest], width: int
    ) -> Iterator[tuple[int, Digest] | None]:
        """The first sample and the digest of each window, and None before each wait for more.

        `digest` must read all of a window's pieces, which are `width` channels wide.
        """
        if self.length * width <= _JOINED:
            for ready in self.cut(stream):
                yield from ((first, digest([piece])) for first, piece in ready)
                yield None
            return
        held: list[Stretch] = []  # what has been read, and reaches into the next window

        def pieces(start: int) -> Iterator[Piece]:
            earlier, held[:] = held[::-1], []
            while stretch := earlier.pop() if earlier else next(stream, None):
                if stretch.stop > start + self.hop:
                    held.append(stretch)
                if stretch.stop > start:
                    yield stretch.between(start, start + self.length).piece
                if stretch.stop >= start + self.length:
                    return
            raise _Unfinished

        with suppress(_Unfinished):
            for start in count(0, self.hop):
                yield start, digest(pieces(start))
                yield None

    def cut(self, stream: Iterable[Stretch]) -> Iterator[list[tuple[int, Piece]]]:
        """The first sample and the rows of each window, in lists of those that end together."""
        held: list[Stretch] = []
        start = 0
        for stretch in stream:
            held = [*held, stretch] if stretch.stop > start else []
            if starts := range(start, stretch.stop - self.length + 1, self.hop):
                whole, start = joined(held), starts[-1] + self.hop
                yield [(first, whole.between(first, first + self.length).piece) for first in starts]
                held = [whole.between(start, whole.stop)] if whole.stop > start else []


def _samples(amount: int | str, name: str, rate: float | None) -> int:
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)(e-?\d\d?)? ?(s|ms)?", str(amount).strip().lower())
    number = float(match[1] + (match[2] or "")) if match else 0.0
    if match and match[3]:
        if rate is None:
            raise ValueError(
                f"`{name}={amount!r}` is a time, and the recording gives no rate: add "
                "`sample_rate=HZ`, or give a number of samples"
            )
        number = round(min(number * rate, 2**70) / (1000 if match[3] == "ms" else 1))
    if not (1 <= number < 2**62 and number == int(number)):
        raise ValueError(
            f"`{name}=` takes a whole number of samples, from 1, or a time such as 0.5s; "
            f"got {amount}"
        )
    return int(number)


# One estimate for each window, of a sound or of snapshots, with its sources linked into tracks.


class WindowSolver(Protocol[Digest]):
    """How the windows of one kind of recording are estimated."""

    together: int  # the most windows to solve in one batch

    def digest(self, pieces: Iterable[Piece]) -> Digest | str:
        """The little that is needed of a window; or else a note on why it is of no use."""

    def solve(self, windows: Sequence[Digest]) -> Batch:
        """Find the sources of each window."""

    def ready(self, windows: Sequence[Digest], batch: Batch) -> Ready:
        """Report what was found in the windows."""


def each_window(
    recording: Recording,
    windows: Windows,
    solver: WindowSolver,
    timing: Timing,
    stream: Iterator[Stretch],
) -> Iterator[Finding]:
    """A file's windows wait until they fill a batch, and those of a live stream never wait."""
    rate, any_usable = recording.sample_rate, False
    hop = windows.hop / rate if rate else STEP
    tracker = Tracker(hop)

    def estimated(ready: list[tuple[int, object]]) -> Iterator[Finding]:
        starts, digests = zip(*ready, strict=True)
        batch = solver.solve(digests)
        # A dropout must not end a stream. Its windows count as silent.
        yield from (f"in some windows, {reason}" for reason in batch.refusals)
        found = solver.ready(digests, batch)
        status = found.result.status
        status = np.where(status == Status.TOO_FEW_SENSORS, Status.ALL_ZERO, status)
        start = np.array(starts)
        timed, notes = timing.of_windows(start, windows.length)
        yield from notes
        since = timed["time"] - windows.length / 2 / rate if rate else hop * (start // windows.hop)
        tracked = tracker.update(found.result, since, timed.get("heading"))
        yield found._replace(result=replace(tracked, status=status, **timed))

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
