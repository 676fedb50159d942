"""`jade estimate`."""

import math
import signal
import sys
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path
from typing import Annotated, Any, Literal

from jade_torch.cli import options as o
from jade_torch.cli.flags import ArrayFlags, RecordingFlags, with_flag_groups
from jade_torch.names import METHODS


@with_flag_groups()
def estimate(
    *,
    files: o.Files,
    geometry: ArrayFlags,
    calibration: o.Calibration = None,
    reading: RecordingFlags,
    num_snapshots: o.NumSnapshots = None,
    band: Annotated[
        list[str] | None,
        o.signal(
            metavar="LOW,HIGH",
            help="In Hz; for IQ, from the centre or absolute. Repeat it for several.",
        ),
    ] = None,
    remove_dc: o.RemoveDc = False,
    window: Annotated[
        str | None, o.signal(metavar="LENGTH", help="One estimate for each 1024 samples, or 0.5s.")
    ] = None,
    hop: Annotated[
        str | None, o.signal(metavar="LENGTH", help="Between windows.  [default: the window]")
    ] = None,
    start_time: Annotated[
        str | None,
        o.signal(metavar="UTC", help="Of a file with no clock: 2025-12-25T12:00:00Z."),
    ] = None,
    combine: Annotated[bool, o.signal("--combine", help="All snapshots show one scene.")] = False,
    sources: Annotated[
        int | None, o.solving(metavar="K", help="How many sources.  [default: count them]")
    ] = None,
    max_sources: Annotated[
        int | None, o.solving(metavar="K", help="The most to count, up to 32.  [default: 8]")
    ] = None,
    dynamic_range: Annotated[
        float | None,
        o.solving(metavar="DB", help="How far under the strongest to count.  [default: 24 to 35]"),
    ] = None,
    false_alarm: Annotated[float, o.solving(help="The chance that noise adds a source.")] = 1e-3,
    noise: Annotated[
        str | None,
        o.solving(metavar="POWER", help="At each sensor, or a .npy file of its covariance."),
    ] = None,
    method: Annotated[
        str | None,
        o.solving(help=f"{', '.join(METHODS)}.  [default: ml, or jade with --no-refine or a GPU]"),
    ] = None,
    refine: Annotated[bool, o.solving(help="End jade and unrolled with the search.")] = True,
    weights: o.Weights = None,
    device: o.Device = "cpu",
    style: Annotated[
        Literal["table", "json", "jsonl", "csv"], o.output("--format", help="How to print.")
    ] = "table",
    signed: Annotated[bool, o.output("--signed", help="Give azimuth from -180 to 180.")] = False,
    compass: Annotated[
        bool, o.output("--compass", help="Also give bearings, clockwise from north.")
    ] = False,
    heading: Annotated[
        str | None,
        o.output(
            metavar="DEGREES|FILE",
            help="The bearing of +x, or a log of it or of a GPS. Implies --compass.",
        ),
    ] = None,
    plot: Annotated[
        Path | None, o.output(metavar="PNG", help="Draw the sky, and any tracks.")
    ] = None,
    signals: Annotated[
        Path | None, o.output(metavar="FOLDER", help="Write each signal or track to a file there.")
    ] = None,
) -> None:
    """Find the directions in a recording, or in a live stream.

    It reads NumPy, MATLAB, HDF5, PyTorch, CSV, sound, SigMF, KrakenSDR and raw files, and - for
    standard input. Each snapshot, covariance or window gets an estimate; --combine or a sound gets
    one in all. Flags override the geometry and frequency that a file carries.
    """
    from jade_torch.cli.output import interrupt_ends_input, report
    from jade_torch.toolkit.recordings.plan import estimate_recording

    if plot:
        from jade_torch.plots.style import check_figure_path

        check_figure_path(plot)
    fixed, log = _heading(heading, compass)
    live = files == [Path("-")]
    with interrupt_ends_input() if live else nullcontext(), ExitStack() as restore:
        if signals:  # so that files that are half written are removed
            usual = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
            restore.callback(signal.signal, signal.SIGTERM, usual)
        estimates = estimate_recording(
            files,
            geometry.layout(),
            sources,
            calibration=calibration,
            band=[o.parse_band(text) for text in band] if band else None,
            remove_dc=remove_dc,
            window=window,
            hop=hop,
            combine=combine,
            num_snapshots=num_snapshots,
            method=method,
            refine=refine,
            weights=weights,
            device=device,
            progress=True,
            max_sources=max_sources,
            dynamic_range=dynamic_range,
            false_alarm=false_alarm,
            noise=None if noise is None else _noise(noise),
            heading=log,
            start_time=start_time,
            signals=signals,
            **geometry.keywords | reading.keywords,
        )
        has_azimuths = geometry.azimuth_range is not None
        report(estimates, style, fixed, signed, plot, live, len(band or ()) > 1, has_azimuths)


def _heading(text: str | None, compass: bool) -> tuple[float | None, Path | None]:
    """A number of degrees, or else a file."""
    if text is None:
        return 0.0 if compass else None, None
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text), None
    if not Path(text).is_file():
        raise ValueError(f"--heading must be a number of degrees or a file, got {text}")
    return None, Path(text)


def _noise(text: str) -> Any:
    import numpy as np

    with suppress(ValueError):
        return float(text)
    try:
        return np.load(text, allow_pickle=False)
    except (OSError, ValueError, EOFError):
        raise ValueError(f"--noise takes a power or a .npy file, and {text!r} is neither") from None
