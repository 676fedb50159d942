"""The third step: choose the way to estimate a staged recording, and run it as it is read."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from jade_torch.estimation.screening.dead_channels import TooFewChannels
from jade_torch.model.sky.base import CPU
from jade_torch.model.sources import Outcome, Outcomes
from jade_torch.names import SPEED_OF_SOUND
from jade_torch.progress import progress_bar
from jade_torch.toolkit.readers import Piece, Recording
from jade_torch.toolkit.recordings import narrowband
from jade_torch.toolkit.recordings.each_window import WindowSolver, each_window
from jade_torch.toolkit.recordings.findings import Batch, Estimated, Finding, Request
from jade_torch.toolkit.recordings.monitoring import Monitor
from jade_torch.toolkit.recordings.staging import Staged
from jade_torch.toolkit.recordings.stream import Stretch, in_blocks, numbered
from jade_torch.toolkit.recordings.windows import Windows
from jade_torch.toolkit.sound.listen import Listener

Way = Callable[[Iterator[Stretch]], Iterator[Finding]]
_LONG = 20_000  # snapshots, or a tenth as many where a rate shows that they are a signal in time
_LONG_SOUND = 2**20  # samples, from which it is worth a progress bar
_ENOUGH = 16  # snapshots, from which to tell that a source is constant
_SUMMED = 4096  # of each piece, which show an offset as well as all would


def estimate_staged(
    staged: Staged, request: Request, windows: Windows | None = None, progress: bool = False
) -> Estimated:
    """Nothing is read until the first finding is asked for."""
    opened, recording = staged.opened, staged.opened.recording
    is_sound, is_apart = recording.kind == "sound", windows is None and not request.combine
    listener = listener_for(staged, request.num_sources, request.device) if is_sound else None
    monitor = Monitor(
        staged, is_apart, request.num_snapshots, listener.detector if listener else None
    )
    way: Way
    if windows is not None:
        solver: WindowSolver = (
            narrowband.IqWindows(staged, request, monitor, windows.length)
            if listener is None
            else _SoundWindows(listener, request)
        )
        way = partial(each_window, recording, windows, solver, request.headings)
    elif listener is not None:
        way = partial(_hear_whole, listener, request)
    elif recording.kind == "covariance":
        is_mean = request.combine and (recording.length or 1) > 1
        way = partial(
            narrowband.mean_matrix if is_mean else narrowband.each_matrix, opened, request
        )
    elif request.combine:
        way = partial(narrowband.together, staged, request, monitor)
    else:
        way = partial(narrowband.each_snapshot, staged, request, monitor)

    stream = _with_progress(recording, monitor.stream(), progress)
    findings = _with_offset(way, stream) if recording.kind == "snapshots" else way(stream)
    findings = (monitor.judged(each) if isinstance(each, Batch) else each for each in findings)
    findings = (_in_band(each, staged) if isinstance(each, Batch) else each for each in findings)
    advice = () if windows else tuple(_advice(recording, request))
    return Estimated(opened, findings, advice, None if listener is None else listener.band)


def _in_band(batch: Batch, staged: Staged) -> Batch:
    return batch._replace(result=replace(batch.result, band=staged.band))


def _advice(recording: Recording, request: Request) -> Iterator[str]:
    """To a user who has asked for no windows."""
    if recording.kind == "covariance":
        if request.num_snapshots is None and request.num_sources is None:
            yield "to count faint sources, give `num_snapshots=`; or give `num_sources=K`"
    elif request.combine:
        return
    elif recording.kind == "sound":
        if recording.length is None:
            yield "one estimate comes when the stream ends; to follow it, add `window='0.5s'`"
    elif recording.length is None or recording.length > _LONG / (
        10 if recording.sample_rate else 1
    ):
        yield (
            "estimating every sample by itself; to follow a scene, add `window=1024`, and for one "
            "estimate in all, `combine=True`"
        )


def listener_for(
    staged: Staged,
    num_sources: int | None = None,
    device: torch.device = CPU,
) -> Listener:
    """For a staged sound."""
    opened = staged.opened
    return Listener(
        opened.positions,
        opened.recording.sample_rate or math.nan,  # which it refuses
        num_sources,
        opened.speed or SPEED_OF_SOUND,
        staged.band,
        opened.view,
        device,
        opened.channels,
        opened.distance,
    )


def _hear_whole(listener: Listener, request: Request, stream: Iterator[Stretch]) -> Iterator[Batch]:
    heard = listener.hear(in_blocks(stream, listener.block))
    yield Batch.of(Outcomes.of([heard.outcome]), request, listener.array.sky, sky_map=heard.sky_map)


class _SoundWindows:
    """A `WindowSolver` that hears each window as it is read."""

    together = 1

    def __init__(self, listener: Listener, request: Request) -> None:
        self._listener, self._request = listener, request

    def digest(self, pieces: Iterable[Piece]) -> Outcome | TooFewChannels:
        try:
            return self._listener.hear(in_blocks(numbered(pieces), self._listener.block)).outcome
        except TooFewChannels as fault:
            return fault

    def solve(self, windows: Sequence[Outcome | TooFewChannels]) -> Outcomes:
        (heard,) = windows
        if isinstance(heard, TooFewChannels):
            raise heard
        return Outcomes.of([heard])

    def batch(self, windows: Sequence[object], outcomes: Outcomes) -> Batch:
        return Batch.of(outcomes, self._request, self._listener.array.sky)


def _with_progress(
    recording: Recording, stream: Iterator[Stretch], wanted: bool
) -> Iterator[Stretch]:
    """The stream, with a bar if the recording is long enough for one."""
    length, done = recording.length or 0, 0
    shown = wanted and length > (0 if recording.kind == "snapshots" else _LONG_SOUND)
    with progress_bar("estimating", length, shown) as advance:
        for stretch in stream:
            yield stretch
            advance(min(stretch.stop, length) - done)
            done = min(stretch.stop, length)


def _with_offset(way: Way, stream: Iterator[Stretch]) -> Iterator[Finding]:
    """The findings of `way`, each batch with the offset of the snapshots that it has read."""
    total: Any = 0.0
    count = 0

    def summed() -> Iterator[Stretch]:
        nonlocal total, count
        for stretch in stream:
            samples = stretch.piece.samples[:_SUMMED]
            if np.isfinite(more := np.einsum("tn->n", samples)).all():
                total, count = total + more, count + len(samples)
            yield stretch

    for finding in way(summed()):
        if isinstance(finding, Batch) and count >= _ENOUGH:
            offset = np.linalg.norm(total) / count / math.sqrt(len(total))
            finding = finding._replace(offset=float(offset))
        yield finding
