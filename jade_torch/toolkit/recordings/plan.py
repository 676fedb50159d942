"""`estimate_recording`, which is all that `jade estimate` does: open, stage, estimate, report."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from itertools import chain
from queue import SimpleQueue
from threading import Thread
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jade_torch.estimation.methods import chosen
from jade_torch.estimation.options import check_method_takes
from jade_torch.estimation.request import Options
from jade_torch.estimation.result import Device, working_device
from jade_torch.estimation.rows import stated_noise
from jade_torch.model.counting import FALSE_ALARM, Rule
from jade_torch.model.imperfections import Distance
from jade_torch.solver.ialm import Solver
from jade_torch.storage import PathLike
from jade_torch.toolkit.readers import Piece
from jade_torch.toolkit.recordings.estimating import estimate_staged
from jade_torch.toolkit.recordings.findings import Estimated, Finding, Plan, Ready
from jade_torch.toolkit.recordings.opening import Layout, Source, open_with_array
from jade_torch.toolkit.recordings.reporting import Estimates
from jade_torch.toolkit.recordings.signals import signals_folder, with_signals
from jade_torch.toolkit.recordings.staging import Staged, stage
from jade_torch.toolkit.recordings.timing import Timing
from jade_torch.toolkit.recordings.windows import Windows

# Several bands, in one pass over the recording.
#
# Each way of estimating pulls its own samples, so each band runs in a thread. They take turns, and
# never run at once.

Band = tuple[float, float]
MOST_BANDS = 64
_WAITING, _ENDED = object(), object()


def bands_of(band: Any) -> list[Band | None]:
    """Check the `band` of `estimate_recording`, and list its distinct bands."""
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
        """Collect the band's findings until it waits for another piece."""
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
            if isinstance(finding, Ready) and (own := finding.result.track) is not None:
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


# The call itself.


def estimate_recording(
    recording: Source,
    array: Layout | None = None,
    num_sources: int | None = None,
    *,
    frequency: float | None = None,
    speed: float | None = None,
    directivity: float | None = None,
    distance: Distance = None,
    azimuth_range: ArrayLike | None = None,
    elevation_range: ArrayLike | None = None,
    calibration: PathLike | None = None,
    band: Band | Sequence[Band] | None = None,
    remove_dc: bool = False,
    window: int | str | None = None,
    hop: int | str | None = None,
    combine: bool = False,
    num_snapshots: int | None = None,
    method: str | Solver | None = None,
    refine: bool = True,
    weights: PathLike | None = None,
    device: Device | None = None,
    progress: bool = False,
    max_sources: int | None = None,
    dynamic_range: float | None = None,
    false_alarm: float = FALSE_ALARM,
    noise: ArrayLike | None = None,
    heading: PathLike | ArrayLike | None = None,
    signals: PathLike | None = None,
    start_time: str | datetime | None = None,
    **reading: Any,
) -> Estimates:
    """Find the sources in a recording of any length, as it is read.

    Each snapshot, covariance or window gets an estimate; a sound without windows gets one in all.

    Args:
        recording: from `open_recording`, or the paths for it, with its keywords in `reading`; or
            samples (T, N) in an array or a tensor, or an iterable of those.
        array: an `Array`, positions (N, 2) or (N, 3), or a file of them; by default the file's own.
            They are in metres for a sound or where a frequency is known, and else in wavelengths.
        num_sources: K, or None to count them.
        frequency: the carrier in Hz, in place of the file's.
        speed: of the wave in m/s; by default that of light, or of sound in air.
        directivity, distance, azimuth_range, elevation_range: as in `Array`.
        calibration: a file from `save_calibration`.
        band: the frequencies to use, in Hz. For IQ samples they count from the carrier, or are
            absolute where they lie about it. Several such pairs each get their own estimates.
        remove_dc: subtract each channel's mean.
        window: a number of samples, or a time such as "0.5s", that gives one estimate.
        hop: likewise, from one window to the next; by default the window.
        combine: take all the snapshots as one scene.
        num_snapshots: how many each covariance averages.
        method, refine, weights, device: as in `estimate`.
        max_sources, dynamic_range, false_alarm, noise: likewise, for all but a sound.
        heading: for an array that turns, a GPS log, a table, or rows (T, 2) of seconds into the
            recording and the compass bearing of +x. Each window's result then has its `heading`.
        start_time: of the first sample, in place of the file's own; ISO 8601, and UTC if it has
            no zone. With either, each result has its `utc`.
        signals: a folder, which gets a file for each signal or track once the last result is read.
        progress: whether to show a progress bar.
    """
    where = working_device(None, device)
    opened = open_with_array(
        recording,
        array,
        frequency=frequency,
        speed=speed,
        directivity=directivity,
        distance=distance,
        azimuth_range=azimuth_range,
        elevation_range=elevation_range,
        calibration=calibration,
        weights=weights if method == "unrolled" else None,
        **reading,
    )
    # A sound has one method of its own, and has always let itself be called "jade".
    given = {"method=": method not in (None, "jade"), "refine=False": not refine}
    opened.check_takes(
        given
        | {"weights=": weights, "max_sources=": max_sources, "dynamic_range=": dynamic_range}
        | {"false_alarm=": false_alarm != FALSE_ALARM, "noise=": noise is not None}
        | {"num_snapshots=": num_snapshots, "frequency=": frequency, "directivity=": directivity}
        | {"window=": window is not None}
    )
    if isinstance(combine, str):
        raise ValueError(
            f"a recording's `combine=` is True or False, got {combine!r}: for an estimate of each "
            "scene, give its length as `window=`"
        )
    windows = Windows.of(window, hop, opened.recording)
    rule = Rule.of(num_sources, max_sources, dynamic_range, false_alarm)
    options = Options(num_sources, chosen(method, refine, device), refine, weights, rule, where)
    check_method_takes(options.name, {"weights=": weights})
    if heading is not None and not (windows and opened.recording.sample_rate):
        raise ValueError(
            "a log as `heading=` needs times: add `window=`, and a rate if there is none"
        )
    is_one = combine or opened.recording.length == 1
    if start_time is not None and not (opened.recording.sample_rate or (is_one and not windows)):
        raise ValueError(
            "`start_time=` needs a rate to time each estimate by: add `sample_rate=HZ`"
        )
    timing = Timing(opened.recording, start_time, heading)
    stated = stated_noise(noise, (), len(opened.positions))
    plan = Plan(options, stated, combine, num_snapshots, timing)

    bands = {each: stage(opened, each, remove_dc) for each in bands_of(band)}
    first, *others = bands.values()
    folder = signals_folder(signals, first, bool(combine or windows)) if signals else None
    run = partial(estimate_staged, plan=plan, windows=windows)
    estimated = (
        in_one_pass(run, [first, *others], progress) if others else run(first, progress=progress)
    )
    if folder:
        estimated = estimated._replace(
            findings=with_signals(estimated.findings, bands, folder, timing)
        )
    return Estimates(estimated)
