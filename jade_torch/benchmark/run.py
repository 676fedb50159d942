"""Run a benchmark block by block, so that it can be resumed and shared among processes."""

import hashlib
import platform
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import torch

from jade_torch.benchmark import ranks, reuse
from jade_torch.benchmark.methods import Catalogue, Estimator
from jade_torch.benchmark.results import BenchmarkResults, Key, save_benchmark
from jade_torch.benchmark.scoring import run_block
from jade_torch.benchmark.study import Point, Study
from jade_torch.benchmark.tables import cells, csv_table, latex_table
from jade_torch.estimation import boundary, doubts
from jade_torch.progress import progress_bar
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
        methods: names from `estimate`, "jade-unrefined" or "unrolled-unrefined"; and NAME-refined
            for any method followed by Refine, yours too. None takes every method of `estimate`
            that suits the study, but for the slow "anm".
        custom: your own, by name. Each maps (snapshots (B, N) or (B, L, N), array, K) to a
            `Result`, or to azimuth and elevation (B, K) in degrees; or is a `Solver`, which is
            scored without Refine. To count, it gets None for K, and leaves NaN in unused slots.
        output: a folder for results.json, table.md, table.csv, table.tex, benchmark.png and
            benchmark.pdf. A run that was stopped resumes from it, and a finished one takes more
            methods, trials, SNRs or swept values. A function of your own is run again, unless it
            has a `version` attribute and that is unchanged.
        weights: a weights file for "unrolled".
        device: where the built-in methods compute.
        progress: whether to show a progress bar.
    """
    device, custom = boundary.working_device(None, device), custom or {}
    catalogue = Catalogue(study, custom, weights, device)
    estimators = catalogue.chosen(methods)
    digest = hashlib.sha256(Path(weights).read_bytes()).hexdigest() if weights else None

    with ranks.joined() as (rank, num_ranks), ExitStack() as held:
        folder = None if output is None else make_folder(output)
        if folder is not None and rank == 0:
            held.enter_context(reuse.claimed(folder))
        runs = [] if folder is None else reuse.stored_runs(folder, study, set(custom), digest)
        earlier = ranks.pooled(dict.fromkeys(name for run in runs for name in run.methods))
        estimators = {name: catalogue.estimator(name) for name in earlier} | estimators
        stamps = {name: _stamp(name, custom, digest, device) for name in estimators}
        finished = ranks.pooled(reuse.still_valid(runs, study, stamps))
        if runs and rank == 0:
            print(reuse.account(runs, finished), file=sys.stderr)

        names, machine = tuple(estimators), describe_machine(device)
        empty = BenchmarkResults(study, names, digest, machine, {}, tuple(custom))
        studies = {point: study.at(**dict(point)) for point in study.points}
        keys = (
            Key(name, snr_db, block, point)
            for point, each in studies.items()
            for block, name, snr_db in product(range(each.num_blocks), names, study.snr_db)
        )
        todo = [key for key in keys if key not in finished][rank::num_ranks]
        fresh: reuse.Blocks = {}
        for key, trials in _scores(studies, estimators, todo, progress and rank == 0):
            fresh[key] = trials | {"stamp": stamps[key.method]}
            if folder is not None:
                part = folder / f"part-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.json"
                save_benchmark(replace(empty, _blocks={key: fresh[key]}), part)
        results = replace(empty, _blocks=finished | ranks.pooled(fresh))
        if folder is not None and rank == 0:
            _publish(results, folder)
    return results


def _scores(
    studies: dict[Point, Study], estimators: dict[str, Estimator], todo: list[Key], progress: bool
) -> Iterator[tuple[Key, dict[str, Any]]]:
    warm = set()
    with progress_bar("benchmark", len(todo), progress) as advance:
        for key in todo:
            study, estimator = studies[key.at], estimators[key.method]
            array, scenes = study.heard(key.snr_db, key.block)
            if (key.method, array) not in warm:  # tables that are built once do not count as time
                with doubts.ignoring_doubts():
                    K = None if study.count else study.num_sources
                    estimator(scenes.snapshots[:2].copy(), array, K)
                warm.add((key.method, array))
            yield key, run_block(key.method, estimator, array, scenes, study.count)
            advance(1)


def _stamp(
    name: str, custom: Mapping[str, Any], weights: str | None, device: torch.device
) -> str | None:
    own = custom.get(name, custom.get(name.removesuffix("-refined")))
    built_in = [name, "unrolled" in name and weights]
    return reuse.stamp(built_in if own is None else own, _processor(device))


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


def _publish(results: BenchmarkResults, folder: Path) -> None:
    from jade_torch.plots.style import save_figure

    save_benchmark(results, folder / "results.json")
    for part in folder.glob("part-*.json"):
        part.unlink()
    rows, figure = results.rows(), results.plot()
    latex = latex_table(cells(rows, list(results.study.sweep), intervals=False))
    for suffix, text in {"md": str(results), "csv": csv_table(rows), "tex": latex}.items():
        write_text(folder / f"table.{suffix}", f"{text}\n")
    for suffix in ("png", "pdf"):
        save_figure(figure, folder / f"benchmark.{suffix}")
