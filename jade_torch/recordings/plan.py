"""`estimate_recording`: all that `jade estimate` does."""

from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from jade_torch.names import SPEED_OF_SOUND
from jade_torch.recordings.channel import Channel
from jade_torch.recordings.estimating import Job
from jade_torch.recordings.opening import Layout, Setup, Source
from jade_torch.recordings.reporting import Estimates
from jade_torch.recordings.staging import Feed
from jade_torch.recordings.windows import LARGEST_WINDOW, Windows
from jade_torch.results import boundary
from jade_torch.solver.ialm import Solver
from jade_torch.sound.listen import Listener
from jade_torch.storage import PathLike

_LONG = 20_000  # snapshots, or a tenth as many where a rate shows that they are a signal in time


def estimate_recording(
    recording: Source,
    array: Layout | None = None,
    num_sources: int | None = None,
    *,
    frequency: float | None = None,
    speed: float | None = None,
    azimuth_range: ArrayLike | None = None,
    elevation_range: ArrayLike | None = None,
    calibration: PathLike | None = None,
    band: tuple[float, float] | None = None,
    remove_dc: bool = False,
    window: int | str | None = None,
    hop: int | str | None = None,
    combine: bool = False,
    num_snapshots: int | None = None,
    method: str | Solver = "jade",
    refine: bool = True,
    weights: PathLike | None = None,
    device: boundary.Device | None = None,
    progress: bool = False,
    **reading: Any,
) -> Estimates:
    """Find the sources in a recording of any length, as it is read.

    Each snapshot, covariance or window gets an estimate; a sound without windows gets one in all.

    Args:
        recording: from `open_recording`, or the paths for it, with its keywords in `reading`.
        array: an `Array`, positions (N, 2) or (N, 3), or a file of them; by default the file's own.
            They are in metres for a sound or where a frequency is known, and else in wavelengths.
        num_sources: K, or None to count them.
        frequency: the carrier in Hz, in place of the file's.
        speed: of the wave in m/s; by default that of light, or of sound in air.
        azimuth_range, elevation_range: the field of view, as in `Array`.
        calibration: a file from `save_calibration`.
        band: the frequencies to use, in Hz. For IQ samples they count from the carrier, or are
            absolute where they lie about it.
        remove_dc: subtract each channel's mean.
        window: a number of samples, or a time such as "0.5s", that gives one estimate.
        hop: likewise, from one window to the next; by default the window.
        combine: take all the snapshots as one scene.
        num_snapshots: how many each covariance averages.
        method, refine, weights, device: as in `estimate`.
        progress: whether to show a progress bar.
    """
    where = boundary.working_device(None, device)
    setup = Setup(
        recording,
        array,
        frequency=frequency,
        speed=speed,
        azimuth_range=azimuth_range,
        elevation_range=elevation_range,
        calibration=calibration,
        weights=weights if method == "unrolled" else None,
        **reading,
    )
    opened, kind = setup.recording, setup.recording.kind
    misplaced: dict[str, object] = {"--num-snapshots": kind != "covariance" and num_snapshots}
    if kind == "sound":
        misplaced |= {"--frequency": frequency, "--calibration": calibration, "--weights": weights}
        misplaced |= {"--method": method != "jade", "--no-refine": not refine}
    elif kind == "covariance":
        misplaced |= {"--band": band, "--remove-dc": remove_dc, "--window": window is not None}
    for flag in filter(misplaced.get, misplaced):
        raise ValueError(f"{flag} does not apply to the {kind} in {opened.name}: drop it")
    if window is None and hop is not None:
        raise ValueError("--hop is the step between windows: add --window")
    windows = None if window is None else Windows.of(window, hop, opened.sample_rate)
    if windows and windows.length * opened.num_channels > LARGEST_WINDOW:
        raise ValueError(
            f"a window holds at most {LARGEST_WINDOW // opened.num_channels:,} samples of "
            f"{opened.num_channels} channels: shorten it, or estimate the whole with --combine"
        )

    listener, channel = None, None
    if kind == "sound":
        assert opened.sample_rate is not None
        sound = setup.positions, opened.sample_rate, num_sources, speed or SPEED_OF_SOUND
        listener = Listener(*sound, band, setup.view, where)
    elif band is not None:
        channel = Channel.of(band, opened.sample_rate, setup.carrier, opened.length)
    feed = Feed(setup, channel, remove_dc, progress)
    how = {"method": method, "refine": refine, "weights": weights}
    job = Job(setup, feed, num_sources, how, where, listener)

    if windows is not None:
        return Estimates(job, partial(job.each_window, windows))
    if kind == "covariance":
        if num_snapshots is None and num_sources is None:
            feed.note("to count faint sources, give --num-snapshots; or give --sources K")
        return Estimates(job, partial(job.each_matrix, num_snapshots, combine))
    if combine or kind == "sound":
        if opened.length is None and not combine:
            feed.note("one estimate comes when the stream ends; to follow it, add --window 0.5s")
        return Estimates(job, job.together)
    if opened.length is None or opened.length > _LONG / (10 if opened.sample_rate else 1):
        feed.note(
            "estimating every sample by itself; to follow a scene, add --window 1024, and for one "
            "estimate in all, --combine"
        )
    return Estimates(job, job.each_snapshot)
