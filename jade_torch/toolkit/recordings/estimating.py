"""The third step: estimate a staged recording as it is read, in the way that suits its kind."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cache, lru_cache, partial, reduce
from itertools import chain, islice
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from jade_torch.batching import alike
from jade_torch.estimation.covariances.average import Average
from jade_torch.estimation.covariances.batches import Task, solve_covariances
from jade_torch.estimation.covariances.estimate import check_powers, solve_averages
from jade_torch.estimation.covariances.sub_bands import SubBands, solve_sub_bands
from jade_torch.estimation.estimate import estimate
from jade_torch.estimation.result import computing
from jade_torch.estimation.screening.channels import (
    TooFewChannels,
    dead_channels,
    live_channels,
    mean_power,
)
from jade_torch.model.array import Array
from jade_torch.model.beams import SkyMap, beamformer_map
from jade_torch.model.sky.base import CPU
from jade_torch.model.sources import Outcome, Outcomes
from jade_torch.names import SPEED_OF_SOUND
from jade_torch.progress import progress_bar
from jade_torch.toolkit.readers import Piece, Recording
from jade_torch.toolkit.recordings.findings import Batch, Estimated, Finding, Request
from jade_torch.toolkit.recordings.monitoring import Monitor
from jade_torch.toolkit.recordings.opening import Opened
from jade_torch.toolkit.recordings.staging import NARROWBAND, Staged, Stretch, in_blocks, numbered
from jade_torch.toolkit.recordings.windows import Windows, WindowSolver, each_window
from jade_torch.toolkit.sound.listen import Listener

_SNAPSHOTS, _MATRICES = 1024, 256  # in a batch
_ENTRIES = 2**20  # of the covariances in a batch of windows
Summary = TypeVar("Summary")


def each_snapshot(
    staged: Staged, request: Request, monitor: Monitor, stream: Iterator[Stretch]
) -> Iterator[Batch]:
    """One estimate for each snapshot, at its own wavelength."""
    opened = staged.opened
    if opened.recording.length is None:  # what has come must stand for the rest
        first = next(stream)
        stream, preview = chain([first], stream), iter([first])
    else:
        preview = staged.stream()
    powers, array = _survey(opened, preview, mean_power, combined=False)
    silent, seen = dead_channels(*powers), Average(array.num_sensors)
    options = {name: getattr(request, name) for name in ("method", "refine", "weights", "device")}
    subset = cache(lambda dead: array.subset(live_channels(array, dead, request.method)))
    for piece, *_ in stream:
        dead = tuple(sorted(set(silent) - {*monitor.nulls} | {*monitor.left_out(request.method)}))
        working, live = subset(dead), np.delete(np.arange(array.num_sensors), dead)
        options |= vars(request.rule.without(live.tolist()))
        options |= {"max_sources": None} if request.num_sources else {}
        sky_map = lazy_map(array, seen.add(piece.samples).covariance)
        wavelengths = opened.wavelengths(piece)
        for start in range(0, len(wavelengths), _SNAPSHOTS):
            rows = slice(start, start + _SNAPSHOTS)
            y, wavelength = piece.samples[rows, live], wavelengths[rows]
            found = estimate(y, working, request.num_sources, wavelength=wavelength, **options)
            yield Batch(replace(found, dead_channels=dead), working.sky, None, array, sky_map)


def together(
    staged: Staged, request: Request, monitor: Monitor, stream: Iterator[Stretch]
) -> Iterator[Batch]:
    """One estimate from all the snapshots, as of a single window."""
    solver = IqWindows(staged, request, monitor, staged.opened.recording.length)
    whole, span = solver.summed(stretch.piece for stretch in stream)
    _check_span(staged.opened, span, combined=True)
    yield solver.batch([whole], solver.solve([whole]))


def each_matrix(opened: Opened, request: Request, stream: Iterator[Stretch]) -> Iterator[Batch]:
    """One estimate for each covariance."""
    total = torch.zeros((len(opened.positions),) * 2, dtype=torch.complex128)
    while pieces := [stretch.piece for stretch in islice(stream, _MATRICES)]:
        R = torch.from_numpy(np.array([piece.samples for piece in pieces], complex))
        groups = alike(float(opened.wavelengths(piece)[0]) for piece in pieces)
        parts = [(rows, _solve_matrices(opened.array(at), request, R[rows])) for at, rows in groups]
        total, array = total + R.nan_to_num().sum(0), opened.array(groups[-1][0])
        yield Batch.of(Outcomes.in_order(parts), request, array.sky, array, lazy_map(array, total))


def mean_matrix(opened: Opened, request: Request, stream: Iterator[Stretch]) -> Iterator[Batch]:
    """One estimate from the mean of the covariances."""
    total, array = _survey(opened, stream, sum)
    count = opened.recording.length or 1
    mean = torch.tensor(np.asarray(total) / count, dtype=torch.complex128)
    pooled = request._replace(num_snapshots=request.num_snapshots and request.num_snapshots * count)
    outcomes = _solve_matrices(array, pooled, mean[None])
    yield Batch.of(outcomes, request, array.sky, array, lazy_map(array, mean.nan_to_num()))


class _Window(NamedTuple):
    average: Average
    wavelength: float  # amid those of its rows
    bands: SubBands | None  # if it is too wide for that one
    left_out: tuple[int, ...]


class IqWindows:
    """A `WindowSolver` that keeps the covariance of each window."""

    def __init__(
        self, staged: Staged, request: Request, monitor: Monitor, length: int | None
    ) -> None:
        self._opened, self._request, self._monitor = staged.opened, request, monitor
        self._sub_bands = lru_cache(64)(partial(staged.sub_bands, length=length))
        N = len(self._opened.positions)
        self._seen, self.together = Average(N), min(_SNAPSHOTS, _ENTRIES // N**2)

    def summed(self, pieces: Iterable[Piece]) -> tuple[_Window, "_Span"]:
        """All that is kept of some pieces, and the range of their wavelengths."""
        average, span, bands = Average(len(self._opened.positions)), _Span(self._opened), None
        for piece in pieces:
            average.add(span.of(piece))
            if bands is None and span.longest and (empty := self._sub_bands(span.middle)):
                bands = deepcopy(empty)
                self.together = min(self.together, max(_ENTRIES // bands.covariances.size, 1))
            if bands is not None:
                bands.add(piece.samples)
        left_out = self._monitor.left_out(self._request.method)
        return _Window(average, span.middle, bands, left_out), span

    def digest(self, pieces: Iterable[Piece]) -> _Window | str:
        window, span = self.summed(pieces)
        if not span.longest:
            return "windows in which the band's filter gives no sample are left out"
        if span.longest > NARROWBAND * span.shortest:
            return "windows in which the frequency changes by over 5% are left out"
        return window

    def solve(self, windows: Sequence[_Window]) -> Outcomes:
        parts = []
        keys = ((window.wavelength, window.left_out, window.bands is None) for window in windows)
        for (wavelength, left_out, is_narrow), rows in alike(keys):
            task = _task(self._opened.array(wavelength), self._request)._replace(left_out=left_out)
            averages, _, bands, _ = zip(*(windows[row] for row in rows), strict=True)
            solve = solve_averages if is_narrow else partial(solve_sub_bands, bands=bands)
            with computing(None, differentiable=False):
                parts.append((rows, solve(task, averages, device=self._request.device)))
        return Outcomes.in_order(parts)

    def batch(self, windows: Sequence[_Window], outcomes: Outcomes) -> Batch:
        array = self._opened.array(windows[-1].wavelength)
        seen = reduce(Average.merge, (window.average for window in windows), self._seen)
        return Batch.of(outcomes, self._request, array.sky, array, lazy_map(array, seen.covariance))


def lazy_map(array: Array, covariance: torch.Tensor) -> Callable[[], SkyMap]:
    """The beamformer's map of a covariance (N, N), which is computed only for a plot."""
    return partial(beamformer_map, array, covariance)


def _solve_matrices(array: Array, request: Request, R: torch.Tensor) -> Outcomes:
    looks = [request.num_snapshots] * len(R)
    with computing(None, differentiable=False):
        return solve_covariances(_task(array, request), check_powers(R).to(request.device), looks)


def _task(array: Array, request: Request) -> Task:
    return Task(
        array, request.num_sources, request.method, request.refine, request.weights, request.rule
    )


class _Span:
    """The range of the wavelengths of the pieces that have passed."""

    def __init__(self, opened: Opened) -> None:
        self._opened, self.shortest, self.longest = opened, math.inf, 0.0

    def of(self, piece: Piece) -> np.ndarray:
        """Note a piece's wavelengths, and give its samples."""
        samples, hertz = piece
        if len(samples):
            extremes = None if hertz is None else np.array([hertz.min(), hertz.max()])
            ends = self._opened.wavelengths(Piece(samples[:1], extremes)).tolist()
            self.shortest, self.longest = min(self.shortest, *ends), max(self.longest, *ends)
        return samples

    @property
    def middle(self) -> float:
        return (self.shortest + self.longest) / 2


def _survey(
    opened: Opened,
    stream: Iterable[Stretch],
    summarise: Callable[[Iterator[np.ndarray]], Summary],
    combined: bool = True,
) -> tuple[Summary, Array]:
    """In one pass, a summary of all the samples, and the array amid their wavelengths."""
    span = _Span(opened)
    summary = summarise(span.of(stretch.piece) for stretch in stream)
    _check_span(opened, span, combined)
    return summary, opened.array(span.middle)


def _check_span(opened: Opened, span: _Span, combined: bool) -> None:
    if combined and span.longest > NARROWBAND * span.shortest:
        raise ValueError(
            f"the frequency changes by {span.longest / span.shortest - 1:.0%} within the "
            "recording, too much to combine: drop `combine=`, or split the recording"
        )
    for extreme in (span.shortest, span.longest):  # any refusal comes before the first result
        opened.array(extreme)


# The third step: choose the way to estimate a staged recording, and run it as it is read.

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
            IqWindows(staged, request, monitor, windows.length)
            if listener is None
            else _SoundWindows(listener, request)
        )
        way = partial(each_window, recording, windows, solver, request.headings)
    elif listener is not None:
        way = partial(_hear_whole, listener, request)
    elif recording.kind == "covariance":
        is_mean = request.combine and (recording.length or 1) > 1
        way = partial(mean_matrix if is_mean else each_matrix, opened, request)
    elif request.combine:
        way = partial(together, staged, request, monitor)
    else:
        way = partial(each_snapshot, staged, request, monitor)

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
