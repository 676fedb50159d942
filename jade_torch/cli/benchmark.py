"""`jade benchmark`."""

from pathlib import Path
from typing import Annotated, Literal

from jade_torch.cli import options as o
from jade_torch.cli.console import as_flags
from jade_torch.cli.flags import ArrayFlags, with_flag_groups
from jade_torch.names import BENCHMARK_METHODS

# The flags whose fields have other names.
_FIELDS = {name: f"num_{name}" for name in ("sources", "sensors", "snapshots")}
_FIELDS |= {name: f"{name}_db" for name in ("snr", "level_spread", "power_ratio")}


@with_flag_groups()
def benchmark(
    *,
    geometry: ArrayFlags,
    calibration: o.Calibration = None,
    sources: Annotated[
        int | None, o.scenes(metavar="K", help="Sources in each scene.  [default: 2]")
    ] = None,
    snr: Annotated[str, o.scenes(metavar="LIST", help="SNRs in dB.")] = "0,10,20,30",
    methods: Annotated[
        str | None,
        o.solving(
            metavar="LIST",
            help=f"Of {', '.join(BENCHMARK_METHODS)}. NAME-refined adds Refine.  [default: those "
            "of jade estimate that suit, but anm]",
        ),
    ] = None,
    trials: Annotated[
        int | None, o.scenes(help="Scenes at each SNR.  [default: 120, or 500 with --paper]")
    ] = None,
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
    position_error: Annotated[
        float, o.scenes(help="Standard deviation of the sensors' places, in wavelengths.")
    ] = 0.0,
    missing_sensors: Annotated[int, o.scenes(help="Leave so many out, at random.")] = 0,
    direction: Annotated[
        list[str] | None, o.scenes(metavar="AZ,EL", help="A fixed source. Repeat it for each.")
    ] = None,
    power_ratio: Annotated[float, o.scenes(help="The first source over the others, dB.")] = 0.0,
    coherent: Annotated[bool, o.scenes("--coherent", help="All carry one signal.")] = False,
    signal: Annotated[
        Literal["constant", "gaussian"], o.scenes(help="Of constant modulus, or Gaussian.")
    ] = "constant",
    sweep: Annotated[
        list[str] | None,
        o.scenes(
            metavar="FLAG=LIST",
            help="Values of a flag of this section, or of sensors: pair-separation=0.05,0.1. "
            "Repeat it for a grid.",
        ),
    ] = None,
    count: Annotated[bool, o.solving("--count", help="Methods must find K too.")] = False,
    paper: Annotated[
        bool, o.solving("--paper", help="Draw the paper's three figures, and time its methods.")
    ] = False,
    weights: o.Weights = None,
    device: o.Device = "cpu",
    output: Annotated[Path, o.output(help="The folder to write.")] = Path("jade-benchmark"),
) -> None:
    """Compare methods with each other and with the Cramér-Rao bound.

    The default array is a ring of 16 sensors, radius 1 wavelength. The same command resumes a run
    that was stopped, and torchrun shares it among processes.
    """
    from jade_torch.benchmark.paper import reproduce
    from jade_torch.benchmark.run import is_first, run_benchmark
    from jade_torch.benchmark.study import Study
    from jade_torch.model.array import Array

    directions = [o.parse_pair(text, "--direction") or () for text in direction or ()]
    study = Study(
        geometry.simulated_array(calibration),
        (len(directions) if directions else 2) if sources is None else sources,
        snr_db=o.parse_numbers(snr, "--snr"),
        trials=(500 if paper else 120) if trials is None else trials,
        num_snapshots=snapshots,
        seed=seed,
        level_spread_db=level_spread,
        min_separation=min_separation,
        pair_separation=pair_separation,
        min_elevation=min_elevation,
        gain_error=gain_error,
        phase_error=phase_error,
        position_error=position_error,
        missing_sensors=missing_sensors,
        directions=directions or None,
        power_ratio_db=power_ratio,
        coherent=coherent,
        signal=signal,
        count=count,
        sweep=_swept(sweep or []),
    )
    if paper:
        free = {name: getattr(study, name) for name in ("snr_db", "trials", "seed")}
        if methods or weights or study != Study(Array.uca(16, 1.0), **free):
            raise ValueError(
                "--paper has its own array, scenes and methods: give it only --snr, --trials, "
                "--seed, --device and --output"
            )
        if times := reproduce(study, output, device):
            print(f"{times}\n\nWrote accuracy, close_pair and convergence, as .png and .pdf, and")
            print(f"times.md and .tex, in {output}. Its folders hold the trials and their tables.")
        return
    names = None if methods is None else methods.replace(",", " ").split()
    try:
        results = run_benchmark(study, names, output=output, weights=weights, device=device)
    except ValueError as error:
        raise ValueError(as_flags(str(error), num_snapshots="--snapshots")) from None
    if is_first():
        print(f"{study.describe()}, on {results.machine}.")
        print(f"The array is {study.array.sky.description}.")
        print(f"Errors are great-circle degrees; brackets hold 95% intervals.\n\n{results}\n")
        print(
            f"Wrote results.json, table.md, .csv and .tex, and benchmark.png and .pdf in {output}."
        )


def _swept(texts: list[str]) -> dict[str, tuple[float, ...]]:
    """`Study`'s sweep, from each FLAG=LIST."""
    sweep: dict[str, tuple[float, ...]] = {}
    for text in texts:
        flag, equals, values = text.partition("=")
        if not equals:
            raise ValueError(f"--sweep takes FLAG=LIST, as gain-error=0,0.1; got {text!r}")
        name = flag.strip(" -").replace("-", "_")
        name = _FIELDS.get(name, name)
        sweep[name] = sweep.get(name, ()) + o.parse_numbers(values, "--sweep")
    return sweep
