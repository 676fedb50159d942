"""`jade calibrate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from jade_torch.cli import options as o
from jade_torch.cli.flags import ArrayFlags, SampleFlags, with_flag_groups

if TYPE_CHECKING:
    from jade_torch.model.imperfections import Channels
    from jade_torch.toolkit.calibration.choice import Outcome

_NOT_FOR_SOUND = "frequency", "directivity", "distance"


@with_flag_groups(before={"sample_type": "sensor_axis"})
def calibrate(
    *,
    files: o.Files,
    directions: Annotated[
        Path | None,
        o.reading(metavar="CSV", help="azimuth,elevation of each pilot, or of each file."),
    ] = None,
    geometry: ArrayFlags,
    model: Annotated[
        Literal["auto", "gains", "coupling", "pattern"],
        o.solving(help="auto takes what the pilots support."),
    ] = "auto",
    blind: Annotated[
        bool, o.solving("--blind", help="The directions are unknown, but spread over the view.")
    ] = False,
    band: o.Band = None,
    remove_dc: o.RemoveDc = False,
    reading: SampleFlags,
    output: Annotated[Path, o.output(help="The file to write.")] = Path("calibration.json"),
    plot: Annotated[Path | None, o.output(help="Draw what was learned, and its effect.")] = None,
) -> None:
    """Measure the sensors' gains, coupling and patterns.

    A pilot is a snapshot of one source in a known direction, at any amplitude. So is a sound,
    which gives each microphone's gain, delay and polarity over frequency.
    """
    from jade_torch.model.array_file import is_replaceable, save_calibration
    from jade_torch.storage import check_writable
    from jade_torch.toolkit.recordings import calibrating
    from jade_torch.toolkit.recordings.calibrating import directions_for, open_takes
    from jade_torch.toolkit.recordings.staging import stage

    if not is_replaceable(check_writable(output)):
        raise ValueError(f"{output} exists and is not a calibration: choose another --output")
    if blind and directions:
        raise ValueError("--blind takes no directions: drop it, or --directions")
    if plot:
        from jade_torch.plots.sensors import plot_calibration
        from jade_torch.plots.style import check_figure_path, save_figure

        check_figure_path(plot)
    opened = open_takes(files, geometry.layout(), **geometry.keywords | reading.keywords)
    recordings = [one.recording for one in opened]
    for text in dict.fromkeys(text for recording in recordings for text in recording.notes):
        o.note(f"note: {text}")
    if recordings[0].kind == "covariance":
        raise ValueError(f"{files[0]} must be a sound, or a file of complex pilots")
    if is_sound := recordings[0].kind == "sound":
        unused = {f"`{name}=`": geometry.keywords[name] for name in _NOT_FOR_SOUND}
        unused |= {"--blind": blind, "--model": model not in ("auto", "gains")}
        for option in filter(unused.get, unused):
            raise ValueError(f"{option} does not apply to the sound in {files[0]}: drop it")
    limits = None if band is None else o.parse_band(band)
    staged = [stage(one, limits, remove_dc) for one in opened]

    if blind:
        outcome = calibrating.from_unknown_directions(staged, model, progress=True)
    elif angles := directions_for(recordings, directions):
        takes = list(zip(staged, angles, strict=True))
        outcome = (
            calibrating.from_sounds(takes) if is_sound else calibrating.from_pilots(takes, model)
        )
    else:
        raise ValueError(
            f"{files[0]} does not give the pilots' directions: add --directions CSV"
            + ", or --blind" * (not is_sound)
        )
    save_calibration(outcome.array, output)
    _report(outcome, opened[0].unit)
    if plot:
        save_figure(plot_calibration(outcome), plot)
    print(f"Wrote {output}. Use it with: jade estimate FILE --calibration {output}")


def _report(outcome: "Outcome", unit: str) -> None:
    import numpy as np

    array, sources = outcome.array, "sources" if outcome.is_blind else "pilots"
    print(
        f"Fitted {outcome.fitted} for {array.num_sensors} sensors, with lengths in {unit}.\n"
        f"The array is {array.sky.description}.\n"
        f"The {sources} covered {outcome.coverage}."
        + " Elsewhere the patterns fade out."
        * bool(array.imperfections.pattern)
    )
    if array.imperfections.channels:
        _report_channels(array.imperfections.channels)
    if outcome.scores is None:
        o.note("note: the calibration is unchecked: that takes pilots from two directions or more")
    elif outcome.is_blind:
        before, after = (np.median(misfit) for misfit in outcome.scores)
        print(
            f"One source leaves a median of {before:.2%} of a left-out snapshot's power before, "
            f"and {after:.2%} after.\nA blind fit cannot see an error that only moves directions. "
            f"The error bars allow {np.degrees(array.imperfections.bias):.1f}° or more for it;\n"
            "pilots in known directions would remove it."
        )
    else:
        print("Great-circle error on left-out pilots:")
        for name, error in zip(("before", "after"), outcome.scores, strict=True):
            rms = np.mean(error**2) ** 0.5
            print(f"  {name:6}  median {np.median(error):6.2f}°  rms {rms:6.2f}°")
        before, after = np.median(outcome.scores, -1).round(2)
        if after > before:
            o.note("note: the pilots were located better without it: give more, or do not use it")


def _report_channels(channels: "Channels") -> None:
    import numpy as np

    print("Measured from {:.4g} to {:.4g} Hz:".format(*channels.frequencies[[0, -1]]))
    print("  channel  gain (dB)  delay (ms)")
    gains, delays = 20 * np.log10(np.e) * channels.log_gains.real.mean(0), 1e3 * channels.delays
    for n, is_inverted in enumerate(channels.signs < 0):
        print(f"  {n:7}  {gains[n]:+z9.1f}  {delays[n]:+z10.3f}" + "  inverted" * bool(is_inverted))
