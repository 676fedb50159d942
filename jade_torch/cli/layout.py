"""`jade describe` and `jade design`."""

from pathlib import Path
from typing import Annotated

from jade_torch.cli import options as o
from jade_torch.cli.flags import ArrayFlags, with_flag_groups
from jade_torch.names import FREQUENCIES, LENGTHS, SPEED_OF_LIGHT, measured

_Snr = Annotated[float, o.scenes(help="At each sensor, in one snapshot, in dB.")]
_Plot = Annotated[Path | None, o.output(metavar="PNG", help="The layout and its beam pattern.")]
_UNITS = "Widths and errors are direction cosines as degrees, which they are at broadside."


@with_flag_groups()
def describe(
    *,
    geometry: ArrayFlags,
    calibration: o.Calibration = None,
    snr: _Snr = 10.0,
    seed: o.Seed = 0,
    plot: _Plot = None,
) -> None:
    """Say what an array can do for one source anywhere in its view.

    The default array is a ring of 16 sensors, radius 1 wavelength.
    """
    import jade_torch as jt
    from jade_torch.plots.style import check_figure_path, save_figure

    if plot:
        check_figure_path(plot)
    told = jt.describe(geometry.simulated_array(calibration), snr, seed=seed)
    print(f"{told}\n{_UNITS}")
    if plot:
        save_figure(told.plot(), plot)
        print(f"Wrote {plot}.")


def design(
    *,
    sensors: Annotated[int, o.array(metavar="N", help="How many to place.")],
    radius: Annotated[str, o.array(metavar="R", help="How far out one may be: 2, or 250mm.")],
    min_spacing: Annotated[str, o.array(metavar="D", help="The least between two.")] = "0",
    dimensions: Annotated[int, o.array(help="1 for a line, 2 for a disc, 3 for a ball.")] = 2,
    frequency: o.Frequency = None,
    speed: o.Speed = None,
    azimuth_range: o.AzimuthRange = None,
    elevation_range: o.ElevationRange = None,
    snr: _Snr = 10.0,
    seed: o.Seed = 0,
    output: Annotated[
        Path | None, o.output(metavar="CSV", help="For --positions.  [default: positions.csv]")
    ] = None,
    plot: _Plot = None,
) -> None:
    """Place sensors for the least error, and compare that with the best uniform layout."""
    from jade_torch.plots.style import check_figure_path, save_figure
    from jade_torch.storage import check_writable, write_text
    from jade_torch.toolkit.layout.design import designed
    from jade_torch.toolkit.recordings.opening import check_unit, check_wave

    if output is None:
        output = Path("positions.csv")
        if output.exists():
            raise ValueError(f"{output} exists: move it, or give it as `output=` to overwrite it")
    if check_writable(output).suffix.lower() not in (".csv", ".txt"):
        raise ValueError(f"the positions are written as CSV: end the name {output} in .csv")
    if plot:
        check_figure_path(plot)
    wave = ArrayFlags(azimuth_range=azimuth_range, elevation_range=elevation_range)
    hertz = o.parse_measure(frequency, FREQUENCIES, "--frequency")
    lengths = {"--radius": radius, "--min-spacing": min_spacing}
    check_wave(hertz, speed)
    if hertz is None:
        check_unit(any(measured(text, LENGTHS, flag)[1] for flag, text in lengths.items()), speed)
    reach, apart = (o.parse_measure(text, LENGTHS, flag) or 0.0 for flag, text in lengths.items())
    wavelength = (speed or SPEED_OF_LIGHT) / hertz if hertz else 1.0
    best, uniform = designed(
        sensors, reach, wavelength, apart, snr, dimensions, seed, progress=True, **wave.ranges
    )

    positions = best.array.positions
    header = ",".join(axis + "_m" * bool(hertz) for axis in "xyz"[: positions.shape[1]])
    rows = (",".join(map(repr, row)) for row in positions.tolist())
    write_text(output, "\n".join([header, *rows, ""]))
    if uniform is best:
        print(f"No layout was found that beats the best uniform one.\n{best}")
    else:
        print(f"The design:\n{best}\n")
        print(f"The best uniform layout:\n{uniform}" if uniform else "No uniform layout fits.")
    if plot:
        save_figure(best.plot(), plot)
    print(f"\n{_UNITS}\nWrote {output}{f' and {plot}' * bool(plot)}.")
