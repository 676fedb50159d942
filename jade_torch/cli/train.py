"""`jade train`."""

import shlex
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from jade_torch.cli import options as o
from jade_torch.cli.flags import ArrayFlags, SampleFlags, with_flag_groups
from jade_torch.names import TRAINING_DEFAULTS as DEFAULTS

if TYPE_CHECKING:
    from jade_torch.model.array import Array


@with_flag_groups()
def train(
    *,
    geometry: ArrayFlags,
    calibration: o.Calibration = None,
    any_array: Annotated[
        bool, o.array("--any-array", help="Train over random arrays of every shape.")
    ] = False,
    data: Annotated[
        list[Path] | None,
        o.reading(metavar="FILE", help="Train on this recording. Repeat it for several."),
    ] = None,
    directions: Annotated[
        Path | None,
        o.reading(metavar="CSV", help="azimuth,elevation of each snapshot, or of each file."),
    ] = None,
    sources: Annotated[
        int | None, o.reading(help="In each snapshot, if there are no directions.  [default: 1]")
    ] = None,
    band: o.Band = None,
    remove_dc: o.RemoveDc = False,
    reading: SampleFlags,
    learn_array: Annotated[
        bool, o.training("--learn-array", help="Learn the sensors' response from --data too.")
    ] = False,
    start: Annotated[
        str | None, o.training(metavar="FILE", help="Weights to go on from, or `shipped`.")
    ] = None,
    layers: Annotated[
        int, o.training(help="iALM iterations, with those of the rounds.")
    ] = DEFAULTS.layers,
    focus_steps: Annotated[int, o.training(help="Steps of Focus.")] = DEFAULTS.focus_steps,
    min_sources: Annotated[int, o.scenes(help="The fewest sources in a scene.")] = 1,
    max_sources: Annotated[
        int | None, o.scenes(help="The most.  [default: 5, or the array's limit]")
    ] = None,
    separation: Annotated[
        str | None,
        o.scenes(metavar="LOW,HIGH", help="Between the first two sources, in direction cosines."),
    ] = None,
    snr: Annotated[str, o.scenes(metavar="LOW,HIGH", help="The range of SNRs, in dB.")] = "0,60",
    level_spread: o.LevelSpread = 20.0,
    gain_error: o.GainError = 0.0,
    phase_error: o.PhaseError = 0.0,
    steps: Annotated[
        int | None, o.training(help="Optimiser steps.  [default: 3000; 400 with --data]")
    ] = None,
    batch_size: Annotated[
        int, o.training(help="Scenes per step and device.")
    ] = DEFAULTS.batch_size,
    learning_rate: Annotated[
        float | None, o.training(help="Adam's, at its peak.  [default: 0.02; 0.004 with --start]")
    ] = None,
    seed: o.Seed = 0,
    accelerator: Annotated[str, o.training(help="cpu or cuda.")] = "cpu",
    devices: Annotated[int, o.training(help="On each node; more than one means DDP.")] = 1,
    nodes: Annotated[int, o.training(help="Machines.")] = 1,
    output: Annotated[Path, o.output(help="The folder to write.")] = Path("jade-training"),
) -> None:
    """Train the unrolled solver for an array, or for any.

    The default array is a ring of 16 sensors, radius 1 wavelength. The same command resumes a run
    that was stopped, and torchrun joins its processes in one run.
    """

    if any_array and (calibration or data or geometry != ArrayFlags()):
        raise ValueError("--any-array draws its own arrays: drop it, or the flags that give one")
    array: Array | None
    snapshots = labels = None
    if data:
        from jade_torch.toolkit.recordings.calibrating import open_training_data

        array, snapshots, labels, notes = open_training_data(
            data,
            geometry.layout(),
            directions,
            None if band is None else o.parse_band(band),
            remove_dc,
            calibration=calibration,
            **geometry.keywords | reading.keywords,
        )
        for text in notes:
            o.note(f"note: {text}")
    elif directions or band or remove_dc or reading != SampleFlags():
        raise ValueError("some of these flags say how to read a recording: give it with --data")
    else:
        array = None if any_array else geometry.simulated_array(calibration)
    snr_db = o.parse_range(snr, "--snr")

    from lightning.pytorch.utilities import rank_zero_only

    from jade_torch.training import fit
    from jade_torch.training.data import SceneRanges

    ranges = SceneRanges(
        min_sources=min_sources,
        max_sources=max_sources,
        separation=None if separation is None else o.parse_range(separation, "--separation"),
        snr_db=snr_db,
        level_spread_db=level_spread,
        gain_error=gain_error,
        phase_error=phase_error,
    )
    # Lightning starts the other ranks by this name, which the launcher on Windows makes "__main__".
    if getattr(program := sys.modules["__main__"].__spec__, "name", None) == "__main__" and program:
        program.name = "jade_torch"
    try:
        with warnings.catch_warnings(action="error", category=fit.NoGainWarning):
            fit.train(
                array,
                output,
                layers=layers,
                focus_steps=focus_steps,
                ranges=ranges,
                steps=steps,
                batch_size=batch_size,
                learning_rate=learning_rate,
                seed=seed,
                accelerator=accelerator,
                devices=devices,
                num_nodes=nodes,
                start=start,
                data=snapshots,
                labels=labels,
                num_sources=sources,
                learn_array=learn_array,
            )
    except fit.NoGainWarning as failure:
        raise ValueError(str(failure)) from None
    except SystemExit:
        rank_zero_only(o.note)("stopped: repeat the same command to resume from the last epoch")
        raise
    weights = shlex.quote(str(output / "weights.pt"))
    wrote = f"Wrote weights.pt, loss.png and constants.png in {output}."
    if array is None:
        said = f"{wrote} Give your own array with them:\n  jade estimate FILE --positions SENSORS"
    else:
        held = "the array and its response" if learn_array else "the array"
        said = f"The array is {array.sky.description}.\n{wrote} The weights hold {held}:\n"
        said += "  jade estimate FILE"
    rank_zero_only(print)(f"{said} --method unrolled --weights {weights}")
