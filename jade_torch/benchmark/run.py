"""Run a benchmark block by block, so that it can be resumed and shared among processes."""

import hashlib
import json
import os
import platform
import sys
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import timedelta
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist

from jade_torch.benchmark.folder import check_own, claimed, publish
from jade_torch.benchmark.methods import Catalogue, Estimator
from jade_torch.benchmark.results import BenchmarkResults, Key, load_benchmark, save_benchmark
from jade_torch.benchmark.statistics import run_block
from jade_torch.benchmark.study import BLOCK, Point, Study, has_white_noise, study_to_dict
from jade_torch.benchmark.tables import cells, csv_table, latex_table
from jade_torch.estimation import doubts
from jade_torch.estimation.result import Device, working_device
from jade_torch.progress import progress_bar
from jade_torch.solver.ialm import Solver
from jade_torch.solver.legacy import EarlierSolver
from jade_torch.solver.weights import describe, shipped_files
from jade_torch.storage import PathLike, check_same_settings, make_folder

T = TypeVar("T")
_PARTS = f"part-{'[0-9a-f]' * 16}.json"
_PUBLISHED = "table.md", "table.csv", "table.tex", "benchmark.png", "benchmark.pdf"


@contextmanager
def joined() -> Iterator[tuple[int, int]]:
    """Yield this process's rank and the number of ranks, inside their process group."""
    ours = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not _in_group()
    if ours:  # a rank that finishes early waits for the slowest
        dist.init_process_group("gloo", timeout=timedelta(days=7))
    try:
        yield (dist.get_rank(), dist.get_world_size()) if _in_group() else (0, 1)
    finally:
        if ours:
            dist.destroy_process_group()


def pooled(entries: dict[T, Any]) -> dict[T, Any]:
    """The union of every rank's entries. The ranks need not share a file system."""
    if not _in_group():
        return entries
    everyone: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(everyone, entries)
    return {key: value for part in everyone for key, value in part.items()}


def is_first() -> bool:
    """Whether this process is the one that reports."""
    return int(os.environ.get("RANK", 0)) == 0


def _in_group() -> bool:
    return dist.is_available() and dist.is_initialized()


# Which stored scores a run may keep: only those that running again would give again.

Blocks = dict[Key, dict[str, Any]]


def stamp(method: Any, processor: str) -> str | None:
    """A digest of all that a method's scores depend on, or None if that cannot be known.

    `method` is a built-in one's name with the digest of its weights, a `Solver`, or a function. A
    function can depend on anything, so only its own `version` attribute can vouch for it.
    """
    identity: Any = method
    if isinstance(method, Solver):
        parameters = {name: value.tolist() for name, value in method.state_dict().items()}
        description = describe(method) if type(method) in (Solver, EarlierSolver) else None
        identity = description and [description, parameters]
    elif callable(method):
        identity = repr(method.version) if hasattr(method, "version") else None
    facts = [identity, processor, _own_code(), torch.__version__, np.__version__]
    return identity and hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]


@cache
def _own_code() -> str:
    digest = hashlib.sha256()
    for path in [*sorted(Path(__file__).parents[1].rglob("*.py")), *shipped_files()]:
        digest.update(path.read_bytes())
    return digest.hexdigest()


def stored_runs(
    folder: Path, study: Study, custom: set[str], weights: str | None
) -> list[BenchmarkResults]:
    """What `folder` holds, if a run of `study` would leave out none of it."""
    runs = [load_benchmark(path) for path in [*folder.glob("results.json"), *folder.glob(_PARTS)]]
    for run in runs:
        # A run may add trials, SNRs, swept values and methods. Built-in ones are carried along.
        stored = study_to_dict(run.study) | {"weights_sha256": bool(run.weights_sha256)}
        stored["trials"] = max(run.study.trials, study.trials)
        stored["snr_db"] = sorted({*run.study.snr_db, *study.snr_db})
        swept = run.study.sweep.items()
        stored["sweep"] = {n: sorted({*v, *study.sweep.get(n, ())}) for n, v in sorted(swept)}
        stored["methods"] = sorted({*custom, *run._custom})
        wanted = study_to_dict(study) | {"methods": sorted(custom)}
        wanted["sweep"] = dict(sorted(study.sweep.items()))
        wanted["weights_sha256"] = bool(run.weights_sha256 and weights)
        check_same_settings(stored, wanted, folder)
    return runs


def still_valid(
    runs: list[BenchmarkResults], study: Study, stamps: dict[str, str | None]
) -> Blocks:
    """The blocks that have the stamp of today's method, and the size that `study` gives them."""

    def size(key: Key) -> int:
        return min(BLOCK, dict(key.at).get("trials", study.trials) - key.block * BLOCK)

    return {
        key: trials
        for run in runs
        for key, trials in run._blocks.items()
        if stamps[key.method] is not None and trials.get("stamp") == stamps[key.method]
        if len(trials["over_bound"]) == size(key)
    }


def account(runs: list[BenchmarkResults], kept: Blocks) -> str:
    """What was reused and what was not, in one line."""

    def listed(keys: set[Key]) -> str:
        counts = sorted(Counter(key.method for key in keys).items())
        return ", ".join(f"{count} of {name!r}" for name, count in counts) or "none"

    stale = {key for run in runs for key in run._blocks} - set(kept)
    text = f"blocks of scenes reused: {listed(set(kept))}"
    return text + f"; run again, as they may be stale: {listed(stale)}" * bool(stale)


# The run itself.


def run_benchmark(
    study: Study,
    methods: Sequence[str] | None = None,
    *,
    custom: Mapping[str, Estimator | Solver] | None = None,
    output: PathLike | None = None,
    weights: PathLike | None = None,
    device: Device = "cpu",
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
    device, custom = working_device(None, device), custom or {}
    catalogue = Catalogue(study, custom, weights, device)
    estimators = catalogue.chosen(methods)
    digest = hashlib.sha256(Path(weights).read_bytes()).hexdigest() if weights else None

    with joined() as (rank, num_ranks), ExitStack() as held:
        folder = None if output is None else make_folder(output)
        if folder is not None and rank == 0:
            held.enter_context(claimed(folder))
            check_own(folder, _PUBLISHED, folder / "results.json")
        runs = [] if folder is None else stored_runs(folder, study, set(custom), digest)
        earlier = pooled(dict.fromkeys(name for run in runs for name in run.methods))
        estimators = {name: catalogue.estimator(name) for name in earlier} | estimators
        stamps = {name: _stamp(name, custom, digest, device) for name in estimators}
        finished = pooled(still_valid(runs, study, stamps))
        if runs and rank == 0:
            print(account(runs, finished), file=sys.stderr)

        names, machine = tuple(estimators), describe_machine(device)
        empty = BenchmarkResults(study, names, digest, machine, {}, tuple(custom))
        studies = {point: study.at(**dict(point)) for point in study.points}
        keys = (
            Key(name, snr_db, block, point)
            for point, each in studies.items()
            for block, name, snr_db in product(range(each.num_blocks), names, study.snr_db)
        )
        todo = [key for key in keys if key not in finished][rank::num_ranks]
        fresh: Blocks = {}
        for key, trials in _scores(studies, estimators, todo, progress and rank == 0):
            fresh[key] = trials | {"stamp": stamps[key.method]}
            if folder is not None:
                part = folder / f"part-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.json"
                save_benchmark(replace(empty, _blocks={key: fresh[key]}), part)
        results = replace(empty, _blocks=finished | pooled(fresh))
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
            is_white = has_white_noise(study, key.snr_db)
            yield key, run_block(key.method, estimator, array, scenes, study.count, is_white)
            advance(1)


def _stamp(
    name: str, custom: Mapping[str, Any], weights: str | None, device: torch.device
) -> str | None:
    own = custom.get(name, custom.get(name.removesuffix("-refined")))
    built_in = [name, "unrolled" in name and weights]
    return stamp(built_in if own is None else own, _processor(device))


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
    from jade_torch.plots.style import rendered

    rows, figure = results.rows(), results.plot()
    latex = latex_table(cells(rows, list(results.study.sweep), intervals=False))
    contents = [f"{text}\n".encode() for text in (results, csv_table(rows), latex)]
    contents += [rendered(figure, kind) for kind in ("png", "pdf")]
    publish(folder, dict(zip(_PUBLISHED, contents, strict=True)))
    save_benchmark(results, folder / "results.json")
    for part in folder.glob(_PARTS):
        part.unlink()
