"""`jade benchmark`."""

from pathlib import Path
from typing import Annotated

from jade_torch.cli import options as o
from jade_torch.cli.array_flags import ArrayFlags
from jade_torch.cli.flag_groups import with_flag_groups
from jade_torch.cli.spelling import as_flags
from jade_torch.names import BENCHMARK_METHODS


@with_flag_groups()
def benchmark(
    *,
    geometry: ArrayFlags,
    calibration: o.Calibration = None,
    sources: Annotated[int, o.scenes(metavar="K", help="Sources in each scene.")] = 2,
    snr: Annotated[str, o.scenes(metavar="LIST", help="SNRs in dB.")] = "0,10,20,30",
    methods: Annotated[
        str | None,
        o.solving(
            metavar="LIST", help=f"Of {', '.join(BENCHMARK_METHODS)}.  [default: the first 8]"
        ),
    ] = None,
    trials: Annotated[int, o.scenes(help="Scenes at each SNR.")] = 120,
    snapshots: Annotated[
        int, o.scenes(metavar="L", help="Snapshots of each scene, which a method combines.")
    ] = 1,
    seed: o.Seed = 0,
    level_spread: o.LevelSpread = 0.0,
    min_separation: Annotated[float, o.scenes(help="Between sources, in direction cosines.")] = 0.3,
    pair_separation: Annotated[
        float | None, o.scenes(help="Place two sources exactly this far apart.")
    ] = None,
    min_elevation: Annotated[
        float | None, o.scenes(help="Of the sources. Default: 20, or none for a solid array.")
    ] = None,
    gain_error: o.GainError = 0.0,
    phase_error: o.PhaseError = 0.0,
    weights: o.Weights = None,
    device: o.Device = "cpu",
    output: Annotated[Path, o.output(help="The folder to write.")] = Path("jade-benchmark"),
) -> None:
    """Compare methods with each other and with the Cramér-Rao bound.

    The default array is a ring of 16 sensors, radius 1 wavelength. The same command resumes a run
    that was stopped, and torchrun shares it among processes.
    """
    from jade_torch.benchmark import ranks
    from jade_torch.benchmark.run import run_benchmark
    from jade_torch.benchmark.study import Study

    study = Study(
        geometry.simulated_array(calibration),
        sources,
        snr_db=o.parse_numbers(snr, "--snr"),
        trials=trials,
        num_snapshots=snapshots,
        seed=seed,
        level_spread_db=level_spread,
        min_separation=min_separation,
        pair_separation=pair_separation,
        min_elevation=min_elevation,
        gain_error=gain_error,
        phase_error=phase_error,
    )
    names = None if methods is None else methods.replace(",", " ").split()
    try:
        results = run_benchmark(study, names, output=output, weights=weights, device=device)
    except ValueError as error:
        raise ValueError(as_flags(str(error), num_snapshots="--snapshots")) from None
    if ranks.is_first():
        print(f"{study.describe()}, on {results.machine}.")
        print(f"The array is {study.array.sky.description}.")
        print(f"Errors are great-circle degrees; brackets hold 95% intervals.\n\n{results}\n")
        print(f"Wrote results.json, table.md and benchmark.png in {output}.")
