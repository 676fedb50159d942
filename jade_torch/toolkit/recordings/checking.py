"""`check_recording`, which is all that `jade check` does."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jade_torch.estimation.screening.faults import Fault
from jade_torch.model.imperfections import Distance
from jade_torch.progress import progress_bar
from jade_torch.storage import PathLike
from jade_torch.toolkit.recordings.estimating import listener_for
from jade_torch.toolkit.recordings.monitoring import Monitor
from jade_torch.toolkit.recordings.opening import Layout, Source, open_with_array
from jade_torch.toolkit.recordings.staging import stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONG = 2**24  # samples, from which a progress bar is worth showing


class Health(NamedTuple):
    """What is wrong with a recording, and what each channel holds in the sample that shows most.

    Attributes:
        faults: each with its `kind`, `channels`, `problem` and `cure`. A clean recording has none.
        level_db: (N,) each channel's power over the median channel's.
        shared: (N,) the share of its power that other channels hold too; NaN if that is unknown.
        clipped: (N,) the share of its samples that are clipped.
        has_signal: whether the signal was strong and long enough for a fault to show.
        notes: things to tell the user about the file.
    """

    faults: tuple[Fault, ...]
    level_db: np.ndarray
    shared: np.ndarray
    clipped: np.ndarray
    has_signal: bool
    notes: tuple[str, ...] = ()

    def plot(self) -> "Figure":
        """Draw each channel's level, shared power and clipping, and mark those at fault."""
        from jade_torch.plots.sensors import draw_health

        return draw_health(self.faults, self.level_db, self.shared, self.clipped)


def check_recording(
    recording: Source,
    array: Layout | None = None,
    *,
    frequency: float | None = None,
    speed: float | None = None,
    directivity: float | None = None,
    distance: Distance = None,
    azimuth_range: ArrayLike | None = None,
    elevation_range: ArrayLike | None = None,
    calibration: PathLike | None = None,
    band: tuple[float, float] | None = None,
    remove_dc: bool = False,
    num_snapshots: int | None = None,
    progress: bool = False,
    **reading: Any,
) -> Health:
    """Find what is wrong with a recording's channels or with its array.

    The arguments are those of `estimate_recording`. A file is sampled from end to end. Standard
    input is read until one whole sample with a signal has been examined.
    """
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
        **reading,
    )
    kind, length = opened.recording.kind, opened.recording.length
    given = {"num_snapshots=": num_snapshots, "frequency=": frequency, "directivity=": directivity}
    opened.check_takes(given)
    staged = stage(opened, band, remove_dc)
    sound = listener_for(staged).detector if kind == "sound" else None
    monitor = Monitor(staged, kind == "snapshots", num_snapshots, sound)
    with progress_bar("checking", length or 0, progress and (length or 0) > _LONG) as advance:
        for stretch in monitor.stream():
            if sound is not None:
                sound.look(stretch.piece.samples)
            advance(len(stretch.piece.samples) * stretch.step)
            if length is None and monitor.detector and monitor.detector.has_seen_enough:
                break
    if (detector := monitor.detector) is None or (seen := detector.telling) is None:
        raise ValueError(f"{opened.recording.name} holds too few samples to check: record more")
    faults, heard = monitor.faults(), seen.power[seen.power > 0]
    if not len(heard):
        faults = (Fault("dead", tuple(range(len(seen.power)))),)
    with np.errstate(divide="ignore"):
        level_db = 10 * np.log10(seen.power / (np.median(heard) if len(heard) else 1))
    notes = opened.notes
    return Health(faults, level_db, seen.shared, detector.most_clipped, seen.has_signal, notes)
