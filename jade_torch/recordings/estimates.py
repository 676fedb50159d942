"""`estimate_recording`: all that `jade estimate` does."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jade_torch.estimation import boundary
from jade_torch.estimation.result import Result, joined
from jade_torch.model.view import View
from jade_torch.names import SPEED_OF_SOUND
from jade_torch.progress import progress_bar
from jade_torch.recordings.channel import Channel
from jade_torch.recordings.jobs import Job
from jade_torch.recordings.setup import Layout, Setup, Source
from jade_torch.recordings.stream import LARGEST_WINDOW, Stretch, Windows, numbered, without_dc
from jade_torch.solver.ialm import Solver
from jade_torch.sound.listen import Listener
from jade_torch.storage import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONG = 20_000  # snapshots
_MOST_PLOTTED = 2000  # estimates; a longer sequence is thinned evenly
_OVERHEAD = 75.0  # degrees of elevation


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
) -> "Estimates":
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

    view, listener, channel = View.of(**setup.ranges), None, None
    if kind == "sound":
        assert opened.sample_rate is not None
        sound = setup.positions, opened.sample_rate, num_sources, speed or SPEED_OF_SOUND
        listener = Listener(*sound, band, view, where)
    elif band is not None:
        channel = Channel.of(band, opened.sample_rate, setup.carrier, opened.length)
    estimates = Estimates(setup, view, channel, remove_dc, progress)
    how = {"method": method, "refine": refine, "weights": weights}
    job = Job(
        setup,
        estimates._stream,
        partial(estimates._stream, False),
        num_sources,
        how,
        where,
        listener,
        estimates._note,
    )

    if windows is not None:
        return estimates._of(job, lambda: job.each_window(windows))
    if kind == "covariance":
        if num_snapshots is None and num_sources is None:
            estimates._note("to count faint sources, give --num-snapshots; or give --sources K")
        return estimates._of(job, lambda: job.each_matrix(num_snapshots, combine))
    if combine or kind == "sound":
        return estimates._of(job, job.together)
    if opened.length is None or opened.length > _LONG:
        estimates._note(
            "estimating every sample by itself; to follow a scene, add --window 1024, and for one "
            "estimate in all, --combine"
        )
    return estimates._of(job, job.each_snapshot)


class Estimates:
    """The results of a recording, which come as it is read. Iterate once, for a `Result` each.

    Attributes:
        notes: things to tell the user; more may come with each result.
        unit: of lengths, "metres" or "wavelengths".
    """

    def __init__(
        self, setup: Setup, view: View, channel: Channel | None, remove_dc: bool, progress: bool
    ) -> None:
        self.notes, self.unit = list(setup.recording.notes), setup.unit
        self._setup, self._view, self._channel = setup, view, channel
        self._remove_dc, self._progress = remove_dc, progress
        self._sum: Any = 0.0  # of the snapshots, and how many
        self._summed = 0
        self._plotted: list[Result] = []
        self._stride, self._seen = 1, 0

    def __iter__(self) -> Iterator[Result]:
        return (result for batch in self._batches for result in batch)

    def batches(self) -> Iterator[Result]:
        """The same results, of leading shape (B,): as many as are ready together."""
        return self._batches

    def describe(self) -> str:
        """The array and the band, in a line. It is whole once a result has come."""
        array, listener = self._job.array, self._job.listener
        facts = [f"{len(self._setup.positions)} sensors, lengths in {self.unit}"]
        if listener is not None:
            facts.append("{:.4g} to {:.6g} Hz".format(*(round(f, 1) for f in listener.band)))
        elif array is not None:
            metres = f"{array.radius * array.wavelength:.4g} m, or " * (self.unit == "metres")
            facts.append(f"radius {metres}{array.radius:.3g} wavelengths")
            facts += ["calibrated"] * (array.coupling is not None)
        return "; ".join(facts + [str(self._view)] * (not self._view.is_whole))

    def plot(self, heading: float | None = None) -> "Figure":
        """Draw the results so far; with the bearing of +x as `heading`, in compass bearings."""
        from jade_torch.plots.marks import marks_of
        from jade_torch.plots.sky import draw_sky

        if not self._plotted:
            raise ValueError("there is no result to draw yet: iterate over the estimates first")
        marks = marks_of(joined(self._plotted), self._stride)
        return draw_sky(marks, self._job.sky_map(), self._view, heading=heading)

    def _of(self, job: Job, run: Callable[[], Iterator[Result]]) -> "Estimates":
        self._job, self._batches = job, self._followed(run)
        return self

    def _followed(self, run: Callable[[], Iterator[Result]]) -> Iterator[Result]:
        for result in run():
            if result.dead_channels:
                self._note(f"dead channels, left out: {', '.join(map(str, result.dead_channels))}")
            offset = np.linalg.norm(self._sum) / math.sqrt(len(self._setup.positions))
            is_offset = np.abs(result.amplitude) < 2 * offset / max(self._summed, 1)
            if self._summed >= 16 and (is_offset & (result.elevation > _OVERHEAD)).any():
                self._note("a source overhead is constant: if it is an offset, add --remove-dc")
            self._keep(result)
            yield result

    def _keep(self, result: Result) -> None:
        """Every `_stride`-th result, for the plot."""
        if len(rows := np.arange(-self._seen % self._stride, len(result), self._stride)):
            self._plotted.append(result[rows])
        self._seen += len(result)
        while self._seen > 2 * _MOST_PLOTTED * self._stride:
            kept, self._stride = joined(self._plotted), 2 * self._stride
            self._plotted = [kept[np.arange(0, len(kept), 2)]]

    def _stream(self, shown: bool = True) -> Iterator[Stretch]:
        recording = self._setup.recording
        stream = numbered(self._setup.pieces())
        if recording.kind == "snapshots":  # the cells of a sound hold no offset
            stream = without_dc(stream) if self._remove_dc else stream
            stream = stream if self._channel is None else self._channel.select(stream)
        length, done = recording.length or 0, 0
        is_long = recording.kind != "covariance" and length > 2**20 * (recording.kind == "sound")
        with progress_bar("estimating", length, shown and self._progress and is_long) as advance:
            for stretch in stream:
                samples = stretch.piece.samples
                if (
                    shown
                    and recording.kind == "snapshots"
                    and np.isfinite(total := samples.sum(0)).all()
                ):
                    self._sum, self._summed = self._sum + total, self._summed + len(samples)
                yield stretch
                advance(stretch.stop - done)
                done = stretch.stop

    def _note(self, text: str) -> None:
        if text not in self.notes and len(self.notes) < 100:
            self.notes.append(text)
