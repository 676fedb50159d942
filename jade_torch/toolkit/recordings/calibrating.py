"""From recordings of pilots to a calibration, or to the snapshots that training takes."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate, repeat
from typing import Any, NamedTuple

import numpy as np

from jade_torch.model.array import Array
from jade_torch.model.imperfections import Channels
from jade_torch.progress import progress_bar
from jade_torch.storage import PathLike
from jade_torch.toolkit.calibration import blind, sounds
from jade_torch.toolkit.calibration.choice import (
    OTHERWISE,
    Family,
    Outcome,
    Trial,
    choose,
    is_useless,
    lasting_misfit,
    likely_mistake,
)
from jade_torch.toolkit.calibration.pilots import (
    Draw,
    Pilots,
    combined,
    directions_of,
    sample_of,
    usable_pilots,
)
from jade_torch.toolkit.readers import Recording
from jade_torch.toolkit.readers.coordinates import direction_rows
from jade_torch.toolkit.recordings.estimating import listener_for
from jade_torch.toolkit.recordings.opening import Layout, Opened, open_with_array
from jade_torch.toolkit.recordings.staging import Staged, in_blocks, stage
from jade_torch.toolkit.sound.listen import Listener


def open_takes(files: Sequence[PathLike], layout: Layout | None, **options: Any) -> list[Opened]:
    """A take from each file if the first holds every sensor, or else one from them all.

    The arguments are those of `open_with_array`.
    """
    first = None
    if len(files) > 1 and "-" not in map(str, files):
        with suppress(ValueError):
            first = open_with_array(files[0], layout, **options)
    if first is None:
        return [open_with_array(files, layout, **options)]
    takes = [first, *(open_with_array(file, layout, **options) for file in files[1:])]
    for take in takes:
        is_alike = (take.recording.kind, take.unit) == (first.recording.kind, first.unit)
        if not (is_alike and np.array_equal(take.positions, first.positions)):
            raise ValueError(
                f"{take.recording.name} differs from {first.recording.name} in its kind of "
                "samples, its positions or their unit: give recordings by one array"
            )
    return takes


def directions_for(recordings: list[Recording], path: PathLike | None) -> list[np.ndarray] | None:
    """Azimuth and elevation in degrees: (1, 2) for all of a recording, or a row for each sample.

    They come from the file at `path`, or else from the recordings, if all have them.
    """
    if path is None:
        own = [one.directions_deg for one in recordings if one.directions_deg is not None]
        return own if len(own) == len(recordings) else None
    lengths = [one.length or 0 for one in recordings]
    angles = direction_rows(path).settled(path, lambda rows: rows in (sum(lengths), len(lengths)))
    if len(angles) == len(recordings):
        return list(angles[:, None])
    is_countable = all(lengths) and recordings[0].kind == "snapshots"
    if is_countable and len(angles) == sum(lengths):
        return np.split(angles, list(accumulate(lengths))[:-1])
    files = "one for all" if len(recordings) == 1 else f"one for each of {len(recordings)} files"
    each = f"one for each of {sum(lengths)} pilots, or " * is_countable
    raise ValueError(f"{path} has {len(angles)} directions: give {each}{files}")


# From recordings of pilots to a calibration, checked on what it has not seen.

_MOST_DIRECTIONS = 100_000
_CHECKED = 5000  # pilots
_TRAINED_ON = 25_000  # snapshots: as many as a default run draws
_SAME_WAVELENGTH = 0.005  # of it: moves a direction by about 0.3°
# A recording, with azimuth and elevation in degrees: one row for all of it, or one for each sample.
Take = tuple[Staged, np.ndarray]


def from_pilots(takes: list[Take], family: Family) -> Outcome:
    """Refuses a fit that is far off, or that has only made up for a mistake in the directions."""
    for _, angles in takes:
        if len(np.unique(angles @ [1, 1j])) > _MOST_DIRECTIONS:
            raise ValueError(
                f"the pilots come from more than {_MOST_DIRECTIONS:,} directions: give fewer, "
                "since a few thousand serve as well"
            )
    draw = Draw()
    pilots = combined(draw.of(piece) for take in takes for piece in _pilots(*take))
    array = _array(takes[0][0], pilots)
    trial = Trial.of(pilots, array)
    model, checked, scores = choose(trial, family), trial.at_most(_CHECKED), None
    if checked.pilots.num_directions > 1:
        scores = before, after = checked.pilots.errors(array), checked.errors(model)
        mistake = likely_mistake(checked.pilots, trial.nominal)
        if is_useless(before, after):
            raise ValueError(
                f"the fit leaves a median error of {np.median(after):.0f}° on left-out pilots "
                f"({np.median(before):.0f}° without it), so nothing was saved. "
                + (mistake or OTHERWISE)
            )
        # A pattern can learn even a mirror, but only where the pilots were.
        if mistake and (model is None or model.order):
            raise ValueError(
                f"the pilots are a median of {np.median(before):.0f}° from their directions, so "
                f"nothing was saved. {mistake}"
            )
    calibrated = trial.fit(model).on(array, misfit=lasting_misfit(draw.sample, array, model))
    return Outcome(calibrated, str(model or "unit gains"), checked.pilots.toward, scores)


def from_sounds(takes: list[Take]) -> Outcome:
    """Refuses a fit that is far off for a sound that it has not heard."""
    pilots = [_sound_pilot(*take) for take in takes]
    bins = [pilot.bins() for pilot in pilots]
    array, scores = sounds.calibrated(pilots, bins), sounds.left_out_errors(pilots, bins)
    if scores and is_useless(*scores):
        before, after = map(np.median, scores)
        raise ValueError(
            f"the fit leaves a median error of {after:.0f}° on left-out sounds ({before:.0f}° "
            "without it), so nothing was saved. Check that the directions are in the files' order "
            "and counter-clockwise, that each file holds one source, and the geometry"
        )
    toward = np.array([pilot.toward for pilot in pilots])
    return Outcome(array, "gains and delays over frequency", toward, scores)


def from_unknown_directions(recordings: list[Staged], family: Family, progress: bool) -> Outcome:
    """Refuses a fit that does nothing for left-out snapshots."""
    sample = sample_of(piece for one in recordings for piece in _pilots(one, None))
    array = _array(recordings[0], sample)
    with progress_bar("Calibrating", blind.passes(family), progress) as advance:
        gain = blind.best_gain(sample, array, family, advance)
        if not gain.helps:
            raise ValueError(
                f"{blind.NO_GAIN}. Nothing was saved: go on without a calibration, or record one "
                "strong source as it moves"
            )
        array = blind.calibrate_blind(sample, array, gain.model, advance)
    return Outcome(array, str(gain.model), gain.toward, (gain.before, gain.after), is_blind=True)


def training_sample(
    recordings: list[Staged], angles: list[np.ndarray] | None
) -> tuple[Pilots, Array]:
    """A bounded sample at one wavelength, and the array there. Refuses mistaken directions."""
    takes = zip(recordings, angles or repeat(None), strict=False)
    sample = sample_of((piece for take in takes for piece in _pilots(*take)), _TRAINED_ON)
    middle = np.quantile(sample.wavelength, 0.5, method="nearest")
    sample = sample.where(np.abs(sample.wavelength / middle - 1) < _SAME_WAVELENGTH)
    array = _array(recordings[0], sample)
    if angles and (
        mistake := likely_mistake(sample.where(np.arange(len(sample.y)) < _CHECKED), array)
    ):
        raise ValueError(f"the directions do not fit the snapshots. {mistake}")
    return sample, array


def _pilots(staged: Staged, angles: np.ndarray | None) -> Iterator[Pilots]:
    opened, angles = staged.opened, np.zeros((1, 2)) if angles is None else angles
    for stretch in staged.stream():
        rows = np.arange(stretch.first, stretch.stop, stretch.step).clip(0, len(angles) - 1)
        if len(rows):
            wavelengths, (azimuth, elevation) = opened.wavelengths(stretch.piece), angles[rows].T
            array = opened.array(float(wavelengths[0]))
            yield usable_pilots(stretch.piece.samples, array, azimuth, elevation, wavelengths)


def _sound_pilot(staged: Staged, angles: np.ndarray) -> sounds.SoundPilot:
    def listener(channels: Channels | None) -> Listener:
        return listener_for(staged._replace(opened=replace(staged.opened, channels=channels)), 1)

    def blocks(size: int) -> Iterator[np.ndarray]:
        return in_blocks(staged.stream(), size)

    toward = directions_of(angles[0, 0], angles[0, 1], 1)[0]
    return sounds.SoundPilot(staged.opened.recording.name, listener, blocks, toward)


def _array(staged: Staged, pilots: Pilots) -> Array:
    return staged.opened.array(float(np.median(pilots.wavelength)))


# From recordings to the snapshots and labels that training takes.


class TrainingData(NamedTuple):
    """P snapshots, drawn evenly from any number."""

    array: Array
    snapshots: np.ndarray  # (P, N) complex
    labels: np.ndarray | None  # (P, 1, 3) unit vectors
    notes: list[str]


def open_training_data(
    files: Sequence[PathLike],
    layout: Layout | None,
    directions: PathLike | None,
    band: tuple[float, float] | None,
    remove_dc: bool,
    **options: Any,
) -> TrainingData:
    """`directions` is as in `directions_for`, and the options are those of `open_with_array`."""
    opened = open_takes(files, layout, **options)
    recordings = [one.recording for one in opened]
    if (first := recordings[0]).kind != "snapshots":
        cure = "measure its channels with `jade calibrate`"
        raise ValueError(
            f"{first.name} holds {first.kind}, but the solver trains on complex snapshots: "
            + (cure if first.kind == "sound" else "give the samples themselves")
        )
    angles = directions_for(recordings, directions)
    sample, array = training_sample([stage(one, band, remove_dc) for one in opened], angles)
    notes = list(dict.fromkeys(text for one in recordings for text in one.notes))
    notes.append(
        f"training on {len(sample.y):,} snapshots, {'with' if angles else 'without'} directions"
    )
    return TrainingData(array, sample.y, sample.toward[:, None] if angles else None, notes)
