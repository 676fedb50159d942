"""The compiled search: built on first use, cached on disk, and shared among threads.

Numba is imported only then.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from jade_torch.search import records
from jade_torch.search.tables import Tables

_SLICE = 0.02  # seconds
# Less work than this, in seconds, does not pay for starting threads.
_WORTH_SHARING = 0.002


def share(solve: Callable[[int, int], None], total: int) -> None:
    """Call `solve(first, last)` on slices that cover `total` rows, on as many threads as torch has.

    `solve` must release the GIL. No thread outlives the call, so a fork finds none.
    """
    if total <= 1:
        return solve(0, total)
    taken, lock, pace = 0, threading.Lock(), 0.0

    def work_until(end: int) -> None:
        nonlocal taken, pace
        while True:
            with lock:  # slices grow as the pace becomes known, and leave rows to other threads
                first, size = taken, min(4 * taken, int(_SLICE / max(pace, 1e-7)), total // 8)
                if first >= end:
                    return
                last = taken = min(first + max(size, 1), end)
            start = time.perf_counter()
            solve(first, last)
            pace = (time.perf_counter() - start) / (last - first)

    work_until(1)
    helpers = min(torch.get_num_threads(), total - 1) - 1
    if helpers < 1 or pace * total < _WORTH_SHARING:
        return work_until(total)
    with ThreadPoolExecutor(helpers) as pool:
        try:
            shares = [pool.submit(work_until, total) for _ in range(helpers)]
            work_until(total)
        finally:
            with lock:
                taken = total
    for each in shares:
        each.result()
    return None


# The kernels, and the files that hold their constants.
_SOURCES = """
    search/kernels/*.py search/records.py search/compiled.py model/counting.py
    model/directions.py model/response.py model/status.py model/sky/base.py
"""
_PACKAGE = Path(__file__).parents[1]
_idle_memory: list[np.ndarray] = []


def run(tables: Tables, task: np.ndarray, *rows: np.ndarray) -> None:
    """Solve every snapshot. `rows` are the arguments of `solve_rows` that have one for each."""
    solve_rows = _solve_rows()

    def solve(first: int, last: int) -> None:
        try:
            work = _idle_memory.pop()
        except IndexError:
            work = np.zeros(1, records.WORK)
        solve_rows(tables.models, tables.grid, work, task, *rows, first, last)
        _idle_memory.append(work)

    share(solve, len(rows[0]))


@cache
def _solve_rows() -> Callable[..., None]:
    from numba import int64

    from jade_torch.search.kernels.entry import solve_rows
    from jade_torch.search.kernels.jit import build

    tables = (
        _array(records.MODEL),
        _array(np.float32, 3),
        _array(records.WORK),
        _array(records.TASK),
    )
    rows = _array(complex, 3, True), _array(float), _array(float), _array(bool, 2), _array(float, 4)
    found = _array(records.SOURCE, 2), _array(records.VERDICT)
    signature = *tables, *rows, *found, int64, int64
    return build(solve_rows, signature, source_of(_PACKAGE), "compiling the search")


def angles_of(direction: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return azimuths, elevations and the deviations of each, (4, ...), in degrees.

    For one snapshot's unit vectors (..., 3) and covariances (..., 3, 3), NumPy would take longer
    than the search.
    """
    angles = np.empty((4, *direction.shape[:-1]))
    _write_angles()(direction.ravel(), covariance.ravel(), angles.ravel())
    return angles


@cache
def _write_angles() -> Callable[..., None]:
    from jade_torch.search.kernels.jit import build
    from jade_torch.search.kernels.report import write_angles

    return build(write_angles, (_array(float),) * 3, source_of(_PACKAGE))


def _array(dtype: Any, axes: int = 1, readonly: bool = False) -> Any:
    import numba

    return numba.types.Array(numba.from_dtype(np.dtype(dtype)), axes, "C", readonly)


def source_of(package: Path) -> bytes:
    """Return all the text that the kernels are made from."""
    paths = [path for pattern in _SOURCES.split() for path in sorted(package.glob(pattern))]
    return b"".join(map(Path.read_bytes, paths))
