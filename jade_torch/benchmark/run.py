"""Run a benchmark block by block, so that it can be resumed and shared among processes."""

import hashlib
import platform
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import torch

from jade_torch.benchmark import ranks, reuse
from jade_torch.benchmark.methods import Estimator, built_in, estimator_of
from jade_torch.benchmark.results import (
    BenchmarkResults,
    Key,
    save_benchmark,
)
from jade_torch.benchmark.scoring import run_block
from jade_torch.benchmark.study import Study
from jade_torch.diagnosis import doubts
from jade_torch.names import BENCHMARK_METHODS, METHODS
from jade_torch.progress import progress_bar
from jade_torch.results import boundary
from jade_torch.solver.ialm import Solver
from jade_torch.storage import PathLike, make_folder, write_text


def run_benchmark(
    study: Study,
    methods: Sequence[str] | None = None,
    *,
    custom: Mapping[str, Estimator | Solver] | None = None,
    output: PathLike | None = None,
    weights: PathLike | None = None,
    device: boundary.Device = "cpu",
    progress: bool = True,
) -> BenchmarkResults:
    """Compare methods on the scenes of `study`. Under `torchrun`, the ranks share the work.

    Args:
        study: the array and the scenes.
        methods: names from `estimate`, "jade-unrefined" or "unrolled-unrefined". None takes
            every method of `estimate` that suits the array.
        custom: your own, by name. Each maps (snapshots (B, N) or (B, L, N), array, K) to a
            `Result`, or to azimuth and elevation (B, K) in degrees; or is a `Solver`, which
            is scored without Refine.
        output: a folder for results.json, table.md and benchmark.png. A run that was stopped
            resumes from it, and a finished one takes more methods, trials or SNRs. A function of
            your own is run again, unless it has a `version` attribute and that is unchanged.
        weights: a weights file for "unrolled".
        device: where the built-in methods compute.
        progress: whether to show a progress bar.
    """
    device, custom = boundary.working_device(None, device), custom or {}
    estimators = _estimators(study, methods, custom, weights, device)
    digest = hashlib.sha256(Path(weights).read_bytes()).hexdigest() if weights else None
    machine = describe_machine(device)

    with ranks.joined() as (rank, num_ranks):
        folder = None if output is None else make_folder(output)
        runs = [] if folder is None else reuse.stored_runs(folder, study, set(custom), digest)
        earlier = ranks.pooled(dict.fromkeys(name for run in runs for name in run.methods))
        names = tuple(earlier | estimators)
        for name in set(names) - set(estimators):
            estimators[name] = built_in(name, study.array, weights, device)
        stamps = {
            name: reuse.stamp(
                custom.get(name, [name, "unrolled" in name and digest]), _processor(device)
            )
            for name in names
        }
        finished = ranks.pooled(reuse.still_valid(runs, study, stamps))
        if runs and rank == 0:
            print(reuse.account(runs, finished), file=sys.stderr)

        empty = BenchmarkResults(study, names, digest, machine, {})
        keys = product(names, study.snr_db, range(study.num_blocks))
        todo = [key for key in keys if key not in finished][rank::num_ranks]
        fresh: reuse.Blocks = {}
        for key, trials in _scores(study, estimators, todo, progress and rank == 0):
            fresh[key] = trials | {"stamp": stamps[key[0]]}
            if folder is not None:
                part = folder / f"part-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.json"
                save_benchmark(replace(empty, _blocks={key: fresh[key]}), part)
        results = replace(empty, _blocks=finished | ranks.pooled(fresh))
    if folder is not None and rank == 0:
        _publish(results, folder)
    return results


def _scores(
    study: Study, estimators: Mapping[str, Estimator], todo: list[Key], progress: bool
) -> Iterator[tuple[Key, dict[str, Any]]]:
    warm = set()
    with progress_bar("benchmark", len(todo), progress) as advance:
        for name, snr_db, block in todo:
            scenes = study.scenes(snr_db, block)
            if name not in warm:  # tables that are built once do not count as time
                with doubts.ignoring_doubts():
                    estimators[name](scenes.snapshots[:2].copy(), study.array, study.num_sources)
                warm.add(name)
            yield (name, snr_db, block), run_block(name, estimators[name], study, scenes)
            advance(1)


def describe_machine(device: torch.device) -> str:
    """The processor, its threads and the PyTorch version."""
    return f"{_processor(device)}, {torch.get_num_threads()} thread(s), torch {torch.__version__}"


def _processor(device: torch.device) -> str:
    name = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        name = (
            Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t: ")
        )
    if device.type == "cuda":
        name = torch.cuda.get_device_name(device)
    return name


def _estimators(
    study: Study,
    methods: Sequence[str] | None,
    custom: Mapping[str, Estimator | Solver],
    weights: PathLike | None,
    device: torch.device,
) -> dict[str, Estimator]:
    # Programs may have called a method of their own "ml" before there was a built-in one.
    if taken := set(custom) & (set(BENCHMARK_METHODS) - {"ml"} | set(methods or ())):
        raise ValueError(f"the name {min(taken)!r} is a built-in method's: choose another")
    found = {}
    for name in METHODS if methods is None else methods:
        try:
            found[name] = built_in(name, study.array, weights, device)
        except ValueError:
            if methods is not None or (weights and name == "unrolled"):
                raise
    if weights and not any(name.startswith("unrolled") for name in found):
        raise ValueError("`weights=` is for the method 'unrolled': add that, or drop the weights")
    if not found and not custom:
        raise ValueError("there is no method to run: name one in `methods=`")
    for name, method in custom.items():
        is_solver = isinstance(method, Solver)
        found[name] = (
            estimator_of(method=method, refine=False, device=device) if is_solver else method
        )
    return found


def _publish(results: BenchmarkResults, folder: Path) -> None:
    from jade_torch.benchmark.figures import plot_benchmark
    from jade_torch.plots.style import save_figure

    save_benchmark(results, folder / "results.json")
    for part in folder.glob("part-*.json"):
        part.unlink()
    write_text(folder / "table.md", f"{results}\n")
    save_figure(plot_benchmark(results), folder / "benchmark.png")
