"""`jade estimate`."""

import math
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from jade_torch.cli import options as o
from jade_torch.names import SPEED_OF_SOUND


def estimate(
    files: o.Files,
    uca: o.Uca = None,
    radius: o.Radius = None,
    first_angle: o.FirstAngle = 0.0,
    clockwise: o.Clockwise = False,
    positions: o.Positions = None,
    frequency: o.Frequency = None,
    speed: o.Speed = None,
    azimuth_range: o.AzimuthRange = None,
    elevation_range: o.ElevationRange = None,
    calibration: o.Calibration = None,
    sources: Annotated[
        int | None, Option(metavar="K", help="How many sources.  [default: count them]")
    ] = None,
    method: o.Method = "jade",
    refine: Annotated[bool, Option(help="End jade and unrolled on the likelihood.")] = True,
    weights: o.Weights = None,
    combine: Annotated[bool, Option("--combine", help="All snapshots show one scene.")] = False,
    covariance: Annotated[bool, Option("--covariance", help="The matrix is a covariance.")] = False,
    num_snapshots: Annotated[
        int | None, Option(help="How many snapshots a covariance averages.")
    ] = None,
    band: Annotated[
        str | None, Option(metavar="LOW,HIGH", help="The frequencies of a sound to use, in Hz.")
    ] = None,
    input_format: o.InputFormat = None,
    variable: o.Variable = None,
    channels: o.Channels = None,
    sensor_axis: o.SensorAxis = None,
    iq: o.Iq = None,
    conjugate: o.Conjugate = False,
    compass: Annotated[
        bool, Option("--compass", help="Also give bearings, clockwise from north.")
    ] = False,
    heading: Annotated[
        float | None, Option(help="The bearing of +x; implies --compass.  [default: 0]")
    ] = None,
    device: o.Device = "cpu",
    style: Annotated[
        Literal["table", "json", "csv"], Option("--format", help="How to print.")
    ] = "table",
    plot: Annotated[Path | None, Option(metavar="PNG", help="Draw the sky to this file.")] = None,
) -> None:
    """Find the directions in a recording.

    It reads NumPy, MATLAB, CSV, WAV, FLAC, SigMF, KrakenSDR and raw complex64 files. Each snapshot
    gets an estimate of its own; --combine, a covariance or a sound gets one in all. Flags override
    the geometry and frequency that a file carries.
    """
    from jade_torch.cli import jobs
    from jade_torch.cli.capture import Capture
    from jade_torch.cli.geometry import Geometry
    from jade_torch.cli.report import report
    from jade_torch.estimation.boundary import working_device

    if plot:
        from jade_torch.plots.style import check_figure_path

        check_figure_path(plot)
    if not math.isfinite(heading or 0):
        raise ValueError(f"--heading must be a number of degrees, got {heading}")
    where = working_device(None, device)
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
        calibration,
        weights if method == "unrolled" else None,
        file_format=input_format,
        variable=variable,
        channels=o.parse_channels(channels),
        sensor_axis=sensor_axis,
        iq=iq,
        conjugate=conjugate,
        covariance=covariance,
    )
    kind = capture.recording.kind
    narrowband: dict[str, object] = {
        "--frequency": frequency,
        "--calibration": calibration,
        "--weights": weights,
    }
    narrowband |= {"--method": method != "jade", "--no-refine": not refine}
    misplaced: dict[str, object] = {"--num-snapshots": kind != "covariance" and num_snapshots}
    misplaced |= narrowband if kind == "sound" else {"--band": band}
    for flag in filter(misplaced.get, misplaced):
        raise ValueError(f"{flag} does not apply to the {kind} in {files[0]}: drop it")

    options = {"method": method, "refine": refine, "weights": weights, "device": where}
    if kind == "sound":
        limits = None if band is None else o.parse_range(band, "--band")
        job = jobs.sound(capture, sources, speed or SPEED_OF_SOUND, limits, where)
    elif kind == "covariance" or combine:
        job = jobs.one_scene(capture, sources, num_snapshots, options)
    else:
        job = jobs.each_snapshot(capture, sources, options)
    report(job, style, capture.unit, 0.0 if compass and heading is None else heading, plot)
