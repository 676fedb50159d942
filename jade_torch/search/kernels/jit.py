"""How the loops are compiled and cached.

This file alone uses private parts of Numba, which is why the package bounds Numba's version.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.compiler import Compiler

from jade_torch.storage import atomic

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    # Sums may be reordered, so that they vectorise. NaN keeps its meaning.
    "fastmath": {"contract", "reassoc", "nsz"},
    # Nothing is allocated, so no reference needs counting.
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
}
_NO_CACHE = "with no cache: set NUMBA_CACHE_DIR to a folder that can be written"


class _ForLinking(Compiler):
    """Stops short of machine code. Numba would optimise each kernel again in all that call it."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library._optimize_final_module = lambda: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        self.state.library = library
        # Numba knows a kernel by its entry point, so any built-in function of its own will do.
        self.state.targetctx.get_executable = lambda *_: object().__sizeof__
        return super().compile_extra(function)


def kernel(function: F) -> F:
    """Mark a function that only compiled code calls."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _ForLinking}
    compiled: Any = numba.njit(function, **options)
    # Numba would compile it afresh for each literal integer that it is given.
    resolve, plain = compiled.get_call_template, numba.types.unliteral
    compiled.get_call_template = lambda args, kws: resolve(tuple(map(plain, args)), kws)
    return compiled


def build(function: Callable[..., Any], signature: tuple, source: bytes, notice: str = "") -> Any:
    """Load a function for Python to call, or else compile it and print the `notice`.

    `source` is all that it is made from. Numba itself would notice changes in one file only.
    To spare each call the time, nothing checks that its arguments have the `signature`.
    """
    compiled: Any = numba.njit(function, nogil=True, **_OPTIONS)
    try:
        compiled.enable_caching()
    except (RuntimeError, OSError):
        _say(notice and f"{notice}, {_NO_CACHE}")
    else:
        folder = Path(compiled.stats.cache_path)
        compiled._cache._cache_file = _CheckedFile(folder, function.__name__, source, notice)
    return compiled.compile(signature)


class _CheckedFile:
    """Machine code in one file, which is loaded only if it is whole and was made from this source.

    Numba's own index can name stale code after a failed save, and nothing checks that code.
    """

    def __init__(self, folder: Path, name: str, source: bytes, notice: str) -> None:
        self._folder, self._name, self._source, self._notice = folder, name, source, notice

    def load(self, key: tuple) -> object:
        with suppress(OSError):
            content = self._path(key).read_bytes()
            if content[:32] == self._checksum(content[32:]):
                return pickle.loads(content[32:])
        _say(self._notice and f"{self._notice}, which is done once")
        return None

    def save(self, key: tuple, code: object) -> None:
        content = numba.core.serialize.dumps(code)
        try:
            with atomic(self._path(key)) as scratch:
                scratch.write_bytes(self._checksum(content) + content)
        except ValueError as error:
            _say(self._notice and f"the compiled code is not kept: {error}")

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(numba.__version__.encode() + self._source + content).digest()

    def _path(self, key: tuple) -> Path:
        """Machines that share a folder each have a file, for their processor and their Python."""
        machine = hashlib.sha256(f"{key[1]}{sys.version}".encode()).hexdigest()[:16]
        return self._folder / f"{self._name}-{machine}.nbc"


def _say(words: str) -> None:
    if words:
        print(f"jade_torch: {words}", file=sys.stderr, flush=True)
