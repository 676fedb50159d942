"""`jade calibrate`."""

from pathlib import Path
from typing import Annotated, Literal

from jade_torch.cli import options as o
from jade_torch.cli.array_flags import ArrayFlags
from jade_torch.cli.flag_groups import with_flag_groups
from jade_torch.cli.reading_flags import SnapshotFlags

_MOST_PILOTS = 100_000


@with_flag_groups(before={"sample_type": "sensor_axis"})
def calibrate(
    *,
    files: o.Files,
    directions: Annotated[
        Path | None,
        o.reading(metavar="CSV", help="azimuth,elevation of each pilot, unless the file has them."),
    ] = None,
    geometry: ArrayFlags,
    model: Annotated[
        Literal["auto", "gains", "coupling"], o.solving(help="auto takes what the pilots support.")
    ] = "auto",
    reading: SnapshotFlags,
    output: Annotated[Path, o.output(help="The file to write.")] = Path("calibration.json"),
) -> None:
    """Measure the sensors' gains or coupling from pilots.

    A pilot is a snapshot of one source in a known direction, at any amplitude.
    """
    import numpy as np

    from jade_torch.calibration import calibrate as calibration
    from jade_torch.calibration.wrong_directions import likely_mistake
    from jade_torch.model.array_file import is_replaceable, save_calibration
    from jade_torch.readers.geometry import direction_rows
    from jade_torch.recordings.opening import open_with_array
    from jade_torch.storage import check_writable

    if not is_replaceable(check_writable(output)):
        raise ValueError(f"{output} exists and is not a calibration: choose another --output")
    opened = open_with_array(files, geometry.layout(), **geometry.keywords | reading.keywords)
    recording = opened.recording
    for text in recording.notes:
        o.note(f"note: {text}")
    if recording.kind != "snapshots" or not 0 < (recording.length or 0) <= _MOST_PILOTS:
        raise ValueError(f"{files[0]} must be a file of complex pilots, at most {_MOST_PILOTS:,}")
    angles = recording.directions_deg
    if directions:
        angles = direction_rows(directions).settled(directions, lambda n: n == recording.length)
    if angles is None:
        raise ValueError(f"{files[0]} does not give the pilots' directions: add --directions CSV")
    pieces = list(opened.pieces())
    pilots = np.concatenate([piece.samples for piece in pieces])
    wavelength = np.concatenate([opened.wavelengths(piece) for piece in pieces])
    known = pilots, opened.array(float(np.median(wavelength))), angles[:, 0], angles[:, 1]

    array = calibration.calibrate(*known, model=model, wavelength=wavelength)
    errors = None
    try:
        errors = calibration.calibration_errors(*known, model=model, wavelength=wavelength)
    except ValueError as reason:
        o.note(f"note: the calibration is unchecked: {reason}")
    if errors is not None and calibration.is_useless(*errors):
        raise ValueError(
            f"the fit leaves a median error of {np.median(errors[1]):.0f}° on left-out pilots "
            f"({np.median(errors[0]):.0f}° without it), so nothing was saved. "
            + likely_mistake(*known)
        )
    save_calibration(array, output)
    is_full = np.count_nonzero(np.asarray(array.coupling)) > array.num_sensors
    print(
        f"Fitted {'full coupling' if is_full else 'gains'} for {array.num_sensors} sensors to "
        f"{len(pilots)} pilots, with lengths in {opened.unit}.\n"
        f"The array is {array.sky.description}."
    )
    if errors is not None:
        print("Great-circle error on left-out pilots:")
        for name, error in zip(("before", "after"), errors, strict=True):
            rms = np.mean(error**2) ** 0.5
            print(f"  {name:6}  median {np.median(error):6.2f}°  rms {rms:6.2f}°")
    print(f"Wrote {output}. Use it with: jade estimate FILE --calibration {output}")
