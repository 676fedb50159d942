"""Which stored scores a run may keep: only those that running again would give again."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout

from jade_torch.benchmark.results import BenchmarkResults, Key, load_benchmark
from jade_torch.benchmark.study import BLOCK, Study, study_to_dict
from jade_torch.solver.ialm import Solver
from jade_torch.solver.weights import describe, shipped_files
from jade_torch.storage import check_same_settings

Blocks = dict[Key, dict[str, Any]]


def stamp(method: Any, processor: str) -> str | None:
    """A digest of all that a method's scores depend on, or None if that cannot be known.

    `method` is a built-in one's name with the digest of its weights, a `Solver`, or a function. A
    function can depend on anything, so only its own `version` attribute can vouch for it.
    """
    identity: Any = method
    if isinstance(method, Solver):
        parameters = {name: value.tolist() for name, value in method.state_dict().items()}
        description = describe(method) if type(method) is Solver else None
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


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Hold `folder` for one run. The lock ends with its process, however that ends."""
    lock = FileLock(folder / ".lock")
    try:
        with suppress(NotImplementedError):  # some network file systems have no locks
            lock.acquire(blocking=False)
    except Timeout:
        raise ValueError(
            f"another benchmark is running in {folder}: wait for it, or choose another `output=`"
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows removes it on release
            Path(lock.lock_file).unlink()
        lock.release()


def stored_runs(
    folder: Path, study: Study, custom: set[str], weights: str | None
) -> list[BenchmarkResults]:
    """What `folder` holds, if a run of `study` would leave out none of it."""
    runs = [load_benchmark(p) for p in [*folder.glob("results.json"), *folder.glob("part-*.json")]]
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
