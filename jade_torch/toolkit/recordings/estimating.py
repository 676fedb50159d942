"""The third step: estimate a staged recording as it is read, in the way that suits its kind."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import lru_cache, partial, reduce
from itertools import chain, islice
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from jade_torch.batching import alike
from jade_torch.estimation import doubts
from jade_torch.estimation.batch import Batch
from jade_torch.estimation.covariances.average import Average, with_motion
from jade_torch.estimation.covariances.sub_bands import SubBands, solve_sub_bands
from jade_torch.estimation.driver import solve
from jade_torch.estimation.request import Options
from jade_torch.estimation.result import computing
from jade_torch.estimation.rows import NARROWBAND, flagged
from jade_torch.estimation.scenes import ENTRIES, of_averages, of_matrices
from jade_torch.estimation.screening.channels import TooFewChannels, dead_channels, mean_power
from jade_torch.model.array import Array
from jade_torch.model.beams import SkyMap, beamformer_map
from jade_torch.model.sky.base import CPU
from jade_torch.model.sources import too_few
from jade_torch.names import SPEED_OF_SOUND
from jade_torch.progress import progress_bar
from jade_torch.toolkit.readers import Piece, Recording
from jade_torch.toolkit.readers.clock import as_utc
from jade_torch.toolkit.recordings.findings import Estimated, Finding, Plan, Ready
from jade_torch.toolkit.recordings.monitoring import Monitor
from jade_torch.toolkit.recordings.opening import Opened
from jade_torch.toolkit.recordings.staging import Staged, Stretch, in_blocks, numbered
from jade_torch.toolkit.recordings.timing import Timing
from jade_torch.toolkit.recordings.windows import Windows, WindowSolver, each_window
from jade_torch.toolkit.sound.listen import Listener

_SNAPSHOTS, _MATRICES = 1024, 256  # in a batch
Summary = TypeVar("Summary")


def each_snapshot(
    staged: Staged, plan: Plan, monitor: Monitor, stream: Iterator[Stretch]
) -> Iterator[Ready]:
    """One estimate for each snapshot, at its own wavelength."""
    opened = staged.opened
    if opened.recording.length is None:  # what has come must stand for the rest
        first = next(stream)
        stream, preview = chain([first], stream), iter([first])
    else:
        preview = staged.stream()
    powers, array = _survey(opened, preview, mean_power, combined=False)
    silent, seen = dead_channels(*powers), Average(array.num_sensors)
    options, N = plan.options, array.num_sensors
    for piece, *_ in stream:
        dead = tuple(set(silent) - {*monitor.nulls} | {*monitor.left_out(options.method)})
        sky_map = lazy_map(array, seen.add(piece.samples).covariance)
        wavelengths = opened.wavelengths(piece)
        for start in range(0, len(wavelengths), _SNAPSHOTS):
            y, own = (part[start : start + _SNAPSHOTS] for part in (piece.samples, wavelengths))
            left_out = flagged(dead, len(y), N) if dead else None
            rows = plan.rows(len(y))._replace(values=y, wavelength=own, left_out=left_out)
            batch = solve(options, array, rows).unless_refused()
            result = batch.result(array.sky, None, (len(y),), options.name)
            diagnose = partial(doubts.of_snapshots, array, rows, batch, not options.num_sources)
            yield Ready(result, array.sky, batch, array, sky_map, diagnose=diagnose)


def together(
    staged: Staged, plan: Plan, monitor: Monitor, stream: Iterator[Stretch]
) -> Iterator[Ready]:
    """One estimate from all the snapshots, as of a single window."""
    solver = IqWindows(staged, plan, monitor, staged.opened.recording.length)
    whole, span = solver.summed(stretch.piece for stretch in stream)
    _check_span(staged.opened, span, combined=True)
    yield solver.ready([whole], solver.solve([whole]).unless_refused())


def each_matrix(opened: Opened, plan: Plan, stream: Iterator[Stretch]) -> Iterator[Finding]:
    """One estimate for each covariance."""
    total = torch.zeros((len(opened.positions),) * 2, dtype=torch.complex128)
    while pieces := [stretch.piece for stretch in islice(stream, _MATRICES)]:
        R = torch.from_numpy(np.array([piece.samples for piece in pieces], complex))
        groups = alike(float(opened.wavelengths(piece)[0]) for piece in pieces)
        parts = [(rows, _solve_matrices(opened.array(at), plan, R[rows])) for at, rows in groups]
        total, array = total + R.nan_to_num().sum(0), opened.array(groups[-1][0])
        batch = Batch.in_order(parts)
        batch = batch.unless_refused() if opened.recording.length == 1 else batch
        yield from (f"in some covariances, {reason}" for reason in batch.refusals)
        yield Ready.of(batch, plan.options, array.sky, array, lazy_map(array, total))


def mean_matrix(opened: Opened, plan: Plan, stream: Iterator[Stretch]) -> Iterator[Ready]:
    """One estimate from the mean of the covariances."""
    total, array = _survey(opened, stream, sum)
    count = opened.recording.length or 1
    mean = torch.tensor(np.asarray(total) / count, dtype=torch.complex128)
    pooled = plan._replace(num_snapshots=plan.num_snapshots and plan.num_snapshots * count)
    batch = _solve_matrices(array, pooled, mean[None]).unless_refused()
    yield Ready.of(batch, plan.options, array.sky, array, lazy_map(array, mean.nan_to_num()))


class _Window(NamedTuple):
    average: Average
    wavelength: float  # amid those of its rows
    bands: SubBands | None  # if it is too wide for that one
    left_out: tuple[int, ...]


class IqWindows:
    """A `WindowSolver` that keeps the covariance of each window."""

    def __init__(self, staged: Staged, plan: Plan, monitor: Monitor, length: int | None) -> None:
        self._opened, self._plan, self._monitor = staged.opened, plan, monitor
        self._sub_bands = lru_cache(64)(partial(staged.sub_bands, length=length))
        N = len(self._opened.positions)
        self._seen, self.together = Average(N), min(_SNAPSHOTS, ENTRIES // N**2)

    def summed(self, pieces: Iterable[Piece]) -> tuple[_Window, "_Span"]:
        """Reduce some pieces to a window, and return the range of their wavelengths too."""
        average, span, bands = Average(len(self._opened.positions)), _Span(self._opened), None
        for piece in pieces:
            average.add(span.of(piece))
            if bands is None and span.longest and (empty := self._sub_bands(span.middle)):
                bands = deepcopy(empty)
                self.together = min(self.together, max(ENTRIES // bands.covariances.size, 1))
            if bands is not None:
                bands.add(piece.samples)
        left_out = self._monitor.left_out(self._plan.options.method)
        return _Window(average, span.middle, bands, left_out), span

    def digest(self, pieces: Iterable[Piece]) -> _Window | str:
        window, span = self.summed(pieces)
        if not span.longest:
            return "windows in which the band's filter gives no sample are left out"
        if span.longest > NARROWBAND * span.shortest:
            return "windows in which the frequency changes by over 5% are left out"
        return window

    def solve(self, windows: Sequence[_Window]) -> Batch:
        options, parts = self._plan.options, []
        keys = ((window.wavelength, window.left_out, window.bands is None) for window in windows)
        for (wavelength, left_out, is_narrow), index in alike(keys):
            array = self._opened.array(wavelength)
            averages, _, bands, _ = zip(*(windows[row] for row in index), strict=True)
            with computing(None, differentiable=False):
                rows = of_averages(averages, options.device, self._plan.rows(len(index)))
                rows = rows._replace(left_out=flagged(left_out, len(index), array.num_sensors))
                if is_narrow:
                    thinned = [average.thinned for average in averages]
                    batch = with_motion(solve(options, array, rows), thinned, array, rows)
                else:
                    batch = solve_sub_bands(options, array, rows, bands)
            parts.append((index, batch))
        return Batch.in_order(parts)

    def ready(self, windows: Sequence[_Window], batch: Batch) -> Ready:
        array = self._opened.array(windows[-1].wavelength)
        seen = reduce(Average.merge, (window.average for window in windows), self._seen)
        sky_map = lazy_map(array, seen.covariance)
        return Ready.of(batch, self._plan.options, array.sky, array, sky_map)


def lazy_map(array: Array, covariance: torch.Tensor) -> Callable[[], SkyMap]:
    """The beamformer's map of a covariance (N, N), which is computed only for a plot."""
    return partial(beamformer_map, array, covariance)


def _solve_matrices(array: Array, plan: Plan, R: torch.Tensor) -> Batch:
    with computing(None, differentiable=False):
        rows = of_matrices(R, plan.num_snapshots, plan.options.device, plan.rows(len(R)))
        return solve(plan.options, array, rows)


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
    """Summarise all the samples in one pass, and return the array amid their wavelengths too."""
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
    staged: Staged, plan: Plan, windows: Windows | None = None, progress: bool = False
) -> Estimated:
    """Choose the way to estimate a recording. Nothing is read until a finding is asked for."""
    opened, recording = staged.opened, staged.opened.recording
    is_sound, is_apart = recording.kind == "sound", windows is None and not plan.combine
    listener = (
        listener_for(staged, plan.options.num_sources, plan.options.device) if is_sound else None
    )
    monitor = Monitor(staged, is_apart, plan.num_snapshots, listener.detector if listener else None)
    way: Way
    if windows is not None:
        solver: WindowSolver = (
            IqWindows(staged, plan, monitor, windows.length)
            if listener is None
            else _SoundWindows(listener, plan.options)
        )
        way = partial(each_window, recording, windows, solver, plan.timing)
    elif listener is not None:
        way = partial(_hear_whole, listener, plan)
    elif recording.kind == "covariance":
        is_mean = plan.combine and (recording.length or 1) > 1
        way = partial(mean_matrix if is_mean else each_matrix, opened, plan)
    elif plan.combine:
        way = partial(together, staged, plan, monitor)
    else:
        way = partial(each_snapshot, staged, plan, monitor)

    if windows is None and plan.timing.has_clock:
        way = partial(_dated, way, plan.timing, is_apart and not is_sound, recording.kind)
    stream = _with_progress(recording, monitor.stream(), progress)
    findings = _with_offset(way, stream) if recording.kind == "snapshots" else way(stream)
    findings = (monitor.with_faults(each) if isinstance(each, Ready) else each for each in findings)
    findings = (_in_band(each, staged) if isinstance(each, Ready) else each for each in findings)
    advice = (*plan.timing.notes, *(() if windows else _advice(recording, plan)))
    return Estimated(opened, findings, advice, None if listener is None else listener.band)


def _dated(
    way: Way, timing: Timing, is_apart: bool, kind: str, stream: Iterator[Stretch]
) -> Iterator[Finding]:
    """Give what `way` finds the date of its own row, or else of the middle of all the rows."""
    waiting, stop = np.empty(0), 0

    def counted() -> Iterator[Stretch]:
        nonlocal waiting, stop
        for stretch in stream:
            if kind == "covariance":
                own, stop = np.array([stop]), stop + 1
            else:
                own, stop = np.arange(stretch.first, stretch.stop, stretch.step), stretch.stop
            waiting = np.append(waiting, own) if is_apart else waiting
            yield stretch

    for finding in way(counted()):
        if isinstance(finding, Ready):
            own, waiting = np.split(waiting, [len(finding.result)])
            _, utc = timing.at(own if is_apart else np.array([stop / 2]))
            assert utc is not None
            finding = finding._replace(result=replace(finding.result, utc=as_utc(utc)))
        yield finding


def _in_band(ready: Ready, staged: Staged) -> Ready:
    return ready._replace(result=replace(ready.result, band=staged.band))


def _advice(recording: Recording, plan: Plan) -> Iterator[str]:
    """Yield advice for a user who has asked for no windows."""
    if recording.kind == "covariance":
        if plan.num_snapshots is None and plan.options.num_sources is None:
            yield "to count faint sources, give `num_snapshots=`; or give `num_sources=K`"
    elif plan.combine:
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
    """Make the listener of a staged sound."""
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


def _hear_whole(listener: Listener, plan: Plan, stream: Iterator[Stretch]) -> Iterator[Ready]:
    heard = listener.hear(in_blocks(stream, listener.block))
    yield Ready.of(heard.batch, plan.options, listener.array.sky, sky_map=heard.sky_map)


class _SoundWindows:
    """A `WindowSolver` that hears each window as it is read."""

    together = 1

    def __init__(self, listener: Listener, options: Options) -> None:
        self._listener, self._options = listener, options

    def digest(self, pieces: Iterable[Piece]) -> Batch:
        try:
            return self._listener.hear(in_blocks(numbered(pieces), self._listener.block)).batch
        except TooFewChannels as fault:
            return Batch.of(too_few(1, 1, CPU), self._listener.array.num_sensors, reason=str(fault))

    def solve(self, windows: Sequence[Batch]) -> Batch:
        (heard,) = windows
        return heard

    def ready(self, windows: Sequence[object], batch: Batch) -> Ready:
        return Ready.of(batch, self._options, self._listener.array.sky)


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
        if isinstance(finding, Ready) and count >= _ENOUGH:
            offset = np.linalg.norm(total) / count / math.sqrt(len(total))
            finding = finding._replace(offset=float(offset))
        yield finding
