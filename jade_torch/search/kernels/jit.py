"""How the loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit, types

F = TypeVar("F", bound=Callable[..., Any])

OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    # Sums may be reordered, so that they vectorise. NaN keeps its meaning.
    "fastmath": {"contract", "reassoc", "nsz"},
    # Nothing is allocated, so no reference needs counting.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_INNER: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True}


def kernel(function: F) -> F:
    """A function that other kernels call. With no wrapper for Python, it compiles sooner."""
    compiled: Any = njit(function, **_INNER)
    # Numba would compile it afresh for each literal integer that it is given.
    resolve = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: resolve(tuple(map(types.unliteral, args)), kws)
    return compiled


def inlined(function: F) -> F:
    """A kernel that is pasted into its one caller, as each is optimised with all that it calls."""
    return njit(function, inline="always", **OPTIONS)  # type: ignore[return-value]
