"""`estimate_recording`, which is all that `jade estimate` does: open, stage, estimate, report."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from jade_torch.estimation import boundary
from jade_torch.estimation.methods import chosen
from jade_torch.model.counting.penalty import FALSE_ALARM
from jade_torch.model.counting.rule import Rule
from jade_torch.model.departures import Distance
from jade_torch.solver.ialm import Solver
from jade_torch.storage import PathLike
from jade_torch.toolkit.recordings.bands import Band, bands_of, in_one_pass
from jade_torch.toolkit.recordings.estimating import estimate_staged
from jade_torch.toolkit.recordings.findings import Request
from jade_torch.toolkit.recordings.headings import Headings
from jade_torch.toolkit.recordings.opening import Layout, Source, open_with_array
from jade_torch.toolkit.recordings.reporting import Estimates
from jade_torch.toolkit.recordings.signals import signals_folder, with_signals
from jade_torch.toolkit.recordings.staging import stage
from jade_torch.toolkit.recordings.windows import Windows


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
    device: boundary.Device | None = None,
    progress: bool = False,
    max_sources: int | None = None,
    dynamic_range: float | None = None,
    false_alarm: float = FALSE_ALARM,
    noise: ArrayLike | None = None,
    heading: PathLike | ArrayLike | None = None,
    signals: PathLike | None = None,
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
        heading: for an array that turns, a file or rows (T, 2) of seconds into the recording and
            the compass bearing of +x. Each window's result then has its `heading`.
        signals: a folder, which gets a file for each signal or track once the last result is read.
        progress: whether to show a progress bar.
    """
    where = boundary.working_device(None, device)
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
    kind = opened.recording.kind
    misplaced: dict[str, object] = {"`num_snapshots=`": kind != "covariance" and num_snapshots}
    if kind == "sound":
        misplaced |= {"`frequency=`": frequency}
        misplaced |= {"`weights=`": weights, "`method=`": method not in (None, "jade")}
        misplaced |= {"`refine=False`": not refine, "`noise=`": noise is not None}
        misplaced |= {"`max_sources=`": max_sources, "`dynamic_range=`": dynamic_range}
        misplaced |= {"`false_alarm=`": false_alarm != FALSE_ALARM}
        misplaced |= {"`directivity=`": directivity}
    elif kind == "covariance":
        misplaced |= {"`window=`": window is not None}
    opened.refuse(misplaced)
    windows = Windows.of(window, hop, opened.recording)
    method = chosen(method, refine, device)
    limits = max_sources, dynamic_range, false_alarm, noise
    rule = Rule.of(len(opened.positions), num_sources, *limits)
    if heading is not None and not (windows and opened.recording.sample_rate):
        raise ValueError(
            "a log as `heading=` needs times: add `window=`, and a rate if there is none"
        )
    how = method, refine, weights, where, rule, None if heading is None else Headings(heading)
    request = Request(num_sources, combine, num_snapshots, *how)

    bands = {each: stage(opened, each, remove_dc) for each in bands_of(band)}
    first, *others = bands.values()
    folder = signals_folder(signals, first, bool(combine or windows)) if signals else None
    run = partial(estimate_staged, request=request, windows=windows)
    estimated = (
        in_one_pass(run, [first, *others], progress) if others else run(first, progress=progress)
    )
    if folder:
        estimated = estimated._replace(findings=with_signals(estimated.findings, bands, folder))
    return Estimates(estimated)
