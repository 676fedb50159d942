"""The compiled search: built on first use, cached on disk, and shared among threads.

Numba is imported only then.
"""

import hashlib
import pickle
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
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


# The compiled search: built on first use, and cached on disk. Numba is imported only then.

# The kernels, and the files that hold their constants.
_SOURCES = "search/kernels/*.py search/records.py model/counting.py model/response.py"
_SOURCES += " model/status.py model/sky/base.py"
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
def _solve_rows() -> Callable[..., int]:
    import numba

    from jade_torch.search.kernels.entry import solver_of_rows

    def array(dtype: Any, axes: int = 1, readonly: bool = False) -> Any:
        return numba.types.Array(numba.from_dtype(np.dtype(dtype)), axes, "C", readonly)

    signature = (
        *(array(records.MODEL), array(np.float32, 3), array(records.WORK), array(records.TASK)),
        *(
            array(complex, 3, readonly=True),
            array(float),
            array(float),
            array(bool, 2),
            array(float, 4),
        ),
        *(array(records.SOURCE, 2), array(records.VERDICT), numba.int64, numba.int64),
    )
    return build(solver_of_rows(digest(Path(__file__).parents[1])), signature)


def build(function: Callable[..., Any], signature: tuple) -> Callable[..., Any]:
    """Load `function` from Numba's cache, or else compile it and say so."""
    import numba
    from numba.core import event

    from jade_torch.search.kernels.jit import OPTIONS

    class Notice(event.Listener):
        def on_start(self, compiling: Any) -> None:
            if compiling.data["dispatcher"] is compiled:
                print(f"jade_torch: compiling the search, {why}", file=sys.stderr, flush=True)

        def on_end(self, compiling: Any) -> None:
            pass

    compiled: Any = numba.njit(function, nogil=True, **OPTIONS)
    why = "which takes most of a minute and is done once"
    with event.install_listener("numba:compile", Notice()):
        try:
            compiled.enable_caching()
            compiled.compile(signature)
        except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
            if not compiled.signatures:  # else it only could not be saved
                with suppress(OSError):
                    compiled.recompile()  # which empties a damaged cache
                why = "with no cache: set NUMBA_CACHE_DIR to a folder that can be written"
                compiled = numba.njit(function, nogil=True, **OPTIONS)
                compiled.compile(signature)
    compiled.disable_compile()
    return compiled


def digest(package: Path) -> int:
    """Hash all that the kernels are made from. Numba itself would notice changes in one file."""
    paths = [path for pattern in _SOURCES.split() for path in sorted(package.glob(pattern))]
    return int.from_bytes(hashlib.sha256(b"".join(map(Path.read_bytes, paths))).digest()[:7])
