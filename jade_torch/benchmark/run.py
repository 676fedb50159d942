"""Run a benchmark block by block, so that it can be resumed and shared among processes."""

import hashlib
import platform
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import torch

from jade_torch.benchmark import ranks
from jade_torch.benchmark.results import (
    BenchmarkResults,
    Key,
    load_benchmark,
    save_benchmark,
    settings_of,
)
from jade_torch.benchmark.study import Estimator, Study, built_in, run_block
from jade_torch.estimation import boundary, doubts
from jade_torch.names import BENCHMARK_METHODS, METHODS
from jade_torch.progress import progress_bar
from jade_torch.storage import PathLike, check_same_settings, make_folder, write_text


def run_benchmark(
    study: Study,
    methods: Sequence[str] | None = None,
    *,
    custom: Mapping[str, Estimator] | None = None,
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
            `Result`, or to azimuth and elevation (B, K) in degrees.
        output: a folder for results.json, table.md and benchmark.png. A run that was stopped
            resumes from it.
        weights: a weights file for "unrolled".
        device: where the built-in methods compute.
        progress: whether to show a progress bar.
    """
    device = boundary.working_device(None, device)
    estimators = _estimators(study, methods, custom or {}, weights, device)
    digest = hashlib.sha256(Path(weights).read_bytes()).hexdigest() if weights else None
    empty = BenchmarkResults(study, tuple(estimators), digest, describe_machine(device), {})
    keys = list(product(estimators, study.snr_db, range(study.num_blocks)))

    with ranks.joined() as (rank, num_ranks):
        folder = None if output is None else make_folder(output)
        finished = ranks.pooled({} if folder is None else _finished_blocks(folder, empty))
        todo = [(i, key) for i, key in enumerate(keys) if key not in finished][rank::num_ranks]
        fresh, warm = {}, set()
        with progress_bar("benchmark", len(todo), progress and rank == 0) as advance:
            for index, key in todo:
                name, snr_db, block = key
                scenes = study.scenes(snr_db, block)
                if name not in warm:  # tables that are built once do not count as time
                    with doubts.ignoring_doubts():
                        estimators[name](
                            scenes.snapshots[:2].copy(), study.array, study.num_sources
                        )
                    warm.add(name)
                fresh[key] = run_block(name, estimators[name], study, scenes)
                if folder is not None:
                    part = replace(empty, _blocks={key: fresh[key]})
                    save_benchmark(part, folder / f"part-{index}.json")
                advance(1)
        results = replace(empty, _blocks=finished | ranks.pooled(fresh))
    if folder is not None and rank == 0:
        _publish(results, folder)
    return results


def describe_machine(device: torch.device) -> str:
    """The processor, its threads and the PyTorch version."""
    name = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        name = (
            Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t: ")
        )
    if device.type == "cuda":
        name = torch.cuda.get_device_name(device)
    return f"{name}, {torch.get_num_threads()} thread(s), torch {torch.__version__}"


def _estimators(
    study: Study,
    methods: Sequence[str] | None,
    custom: Mapping[str, Estimator],
    weights: PathLike | None,
    device: torch.device,
) -> dict[str, Estimator]:
    if taken := set(custom) & set(BENCHMARK_METHODS):
        raise ValueError(f"the name {min(taken)!r} is a built-in method's: choose another")
    found = {}
    for name in METHODS if methods is None else methods:
        try:
            found[name] = built_in(name, study.array, weights, device)
        except ValueError:
            if methods is not None or (weights and name == "unrolled"):
                raise
    if weights and not any(name.startswith("unrolled") for name in found):
        raise ValueError("weights apply only to the method 'unrolled': add it, or drop them")
    if not found and not custom:
        raise ValueError("there is no method to run: name one")
    return found | dict(custom)


def _finished_blocks(folder: Path, wanted: BenchmarkResults) -> dict[Key, dict[str, Any]]:
    blocks: dict[Key, dict[str, Any]] = {}
    for path in [*folder.glob("results.json"), *folder.glob("part-*.json")]:
        stored = load_benchmark(path)
        check_same_settings(settings_of(stored), settings_of(wanted), folder)
        blocks |= stored._blocks
    return blocks


def _publish(results: BenchmarkResults, folder: Path) -> None:
    from jade_torch.benchmark.figures import plot_benchmark
    from jade_torch.plots.style import save_figure

    save_benchmark(results, folder / "results.json")
    for part in folder.glob("part-*.json"):
        part.unlink()
    write_text(folder / "table.md", f"{results}\n")
    save_figure(plot_benchmark(results), folder / "benchmark.png")
