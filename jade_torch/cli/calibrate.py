"""`jade calibrate`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from jade_torch.cli import options as o

_MOST_PILOTS = 100_000


def calibrate(
    files: o.Files,
    directions: Annotated[
        Path | None,
        Option(metavar="CSV", help="azimuth,elevation of each pilot, unless the file has them."),
    ] = None,
    uca: o.Uca = None,
    radius: o.Radius = None,
    first_angle: o.FirstAngle = 0.0,
    clockwise: o.Clockwise = False,
    positions: o.Positions = None,
    frequency: o.Frequency = None,
    speed: o.Speed = None,
    azimuth_range: o.AzimuthRange = None,
    elevation_range: o.ElevationRange = None,
    model: Annotated[
        Literal["auto", "gains", "coupling"], Option(help="auto takes what the pilots support.")
    ] = "auto",
    input_format: o.InputFormat = None,
    variable: o.Variable = None,
    channels: o.Channels = None,
    sensor_axis: o.SensorAxis = None,
    iq: o.Iq = None,
    conjugate: o.Conjugate = False,
    output: Annotated[Path, Option(help="The file to write.")] = Path("calibration.json"),
) -> None:
    """Measure the sensors' gains or coupling from pilots.

    A pilot is a snapshot of one source in a known direction, at any amplitude.
    """
    import numpy as np

    from jade_torch.cli.capture import Capture
    from jade_torch.cli.geometry import Geometry
    from jade_torch.estimation import calibration
    from jade_torch.model.array_file import save_calibration
    from jade_torch.readers import read_directions
    from jade_torch.storage import check_writable

    if check_writable(output).resolve() in [
        p.resolve() for p in (*files, directions, positions) if p
    ]:
        raise ValueError(f"{output} is one of the inputs: choose another --output")
    capture = Capture(
        files,
        Geometry(
            uca,
            radius,
            first_angle,
            clockwise,
            positions,
            frequency,
            speed,
            azimuth_range,
            elevation_range,
        ),
        file_format=input_format,
        variable=variable,
        channels=o.parse_channels(channels),
        sensor_axis=sensor_axis,
        iq=iq,
        conjugate=conjugate,
    )
    recording = capture.recording
    if recording.kind != "snapshots" or recording.length > _MOST_PILOTS:
        raise ValueError(f"{files[0]} must hold complex snapshots, at most {_MOST_PILOTS:,} pilots")
    angles = read_directions(directions) if directions else recording.directions_deg
    if angles is None:
        raise ValueError(f"{files[0]} does not give the pilots' directions: add --directions CSV")
    pilots, wavelength = (np.concatenate(parts) for parts in zip(*capture.pieces(), strict=True))
    known = pilots, capture.array(float(np.median(wavelength))), angles[:, 0], angles[:, 1]

    array = calibration.calibrate(*known, model=model, wavelength=wavelength)
    save_calibration(array, output)
    is_full = np.count_nonzero(np.asarray(array.coupling)) > array.num_sensors
    print(
        f"Fitted {'full coupling' if is_full else 'gains'} for {array.num_sensors} sensors to "
        f"{len(pilots)} pilots, with lengths in {capture.unit}."
    )
    try:
        errors = calibration.calibration_errors(*known, model=model, wavelength=wavelength)
    except ValueError as reason:
        o.note(f"note: the calibration is unchecked: {reason}")
    else:
        print("Great-circle error on left-out pilots:")
        for name, error in zip(("before", "after"), errors, strict=True):
            print(
                f"  {name:6}  median {np.median(error):6.2f}°  rms {np.mean(error**2) ** 0.5:6.2f}°"
            )
    print(f"Wrote {output}. Use it with: jade estimate FILE --calibration {output}")
