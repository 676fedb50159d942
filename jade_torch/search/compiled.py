"""The compiled search: built on first use, and cached on disk. Numba is imported only then."""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from jade_torch.search import records
from jade_torch.search.tables import Tables
from jade_torch.search.threads import share

# The kernels, and the files that hold their constants.
_SOURCES = "search/kernels/*.py search/records.py model/counting/penalty.py model/gains.py"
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
    """Of all that the kernels are made from. Numba itself would notice a change in one file."""
    paths = [path for pattern in _SOURCES.split() for path in sorted(package.glob(pattern))]
    return int.from_bytes(hashlib.sha256(b"".join(map(Path.read_bytes, paths))).digest()[:7])
