"""Keeping the caller's PyTorch modes from our arithmetic, and formulas for NumPy and torch alike.

On a few numbers, NumPy takes a fifth of PyTorch's time for each operation.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")


def on_host(values: Any) -> Any:
    """A tensor, from any device, as a NumPy array; anything else as it is."""
    if not isinstance(values, Tensor):
        return values
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)


def is_traced() -> bool:
    """Whether new tensors are stand-ins, as they are in `torch.export` and `torch.func`."""
    probe = torch.empty(0)
    return type(probe) is not Tensor or torch.func.debug_unwrap(probe) is not probe


def untraced(build: Callable[P, R]) -> Callable[P, R]:
    """Make `build` give real tensors that can be cached, and later take part in autograd."""

    @wraps(build)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if not is_traced():
            with torch.inference_mode(False), full_precision():
                return build(*args, **kwargs)
        # A tracer's modes belong to this thread.
        with ThreadPoolExecutor(1) as elsewhere:
            return elsewhere.submit(wrapper, *args, **kwargs).result()

    return wrapper


def gradient_free(compute: Callable[[Tensor], tuple], values: Tensor) -> tuple:
    """`compute(values)` on a plain tensor, which NumPy can read even inside `torch.func`."""

    class Plain(torch.autograd.Function):
        @staticmethod
        def forward(values: Tensor) -> tuple:
            return tuple(compute(values))

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
            ctx.mark_non_differentiable(*output)

    return Plain.apply(values)


def exact(forward: Callable[P, R]) -> Callable[P, R]:
    """Run a module's `forward` in full precision, and outside `torch.compile`.

    Inductor generates no code for complex numbers, and loses track of their views: in PyTorch 2.13
    it can move a product ahead of an in-place write that the product depends on.
    """

    def precise(*args: P.args, **kwargs: P.kwargs) -> R:
        with full_precision():
            return forward(*args, **kwargs)

    @wraps(forward)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        # As a decorator, `disable` would cost every user the second that Dynamo takes to import.
        compiling = torch.compiler.is_dynamo_compiling()
        return (torch.compiler.disable(precise) if compiling else precise)(*args, **kwargs)

    return wrapper


@contextmanager
def full_precision() -> Iterator[None]:
    """Switch off autocast and TF32, and restore the caller's settings afterwards."""
    with ExitStack() as restore:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                restore.enter_context(torch.autocast(device, enabled=False))
        # PyTorch 2.9 added a setting for each backend, beside the one for all.
        owners = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
        modes: dict[Any, str] = {o: getattr(o, "fp32_precision", "none") for o in owners}
        reduced = {owner: mode for owner, mode in modes.items() if mode not in ("none", "ieee")}
        overall = "highest"
        with suppress(RuntimeError):  # it cannot be read once the two kinds have been mixed
            overall = torch.get_float32_matmul_precision()
        for owner, mode in reduced.items():
            restore.callback(setattr, owner, "fp32_precision", mode)
            owner.fp32_precision = "ieee"
        if overall != "highest":
            restore.callback(torch.set_float32_matmul_precision, overall)
            torch.set_float32_matmul_precision("highest")
        yield


# For formulas that serve NumPy arrays and tensors alike, through the names that the two share.

Values = Any  # a NumPy array or a tensor


def library_of(values: Values) -> Any:
    """`numpy` or `torch`."""
    return torch if isinstance(values, Tensor) else np


def constant(numbers: Any, like: Values) -> Values:
    """Return `numbers` ready to be combined with `like`. They must not be written to.

    A tensor is made once for each dtype and device, since a copy to a GPU waits for it.
    """
    if not isinstance(like, Tensor):
        return numbers
    if isinstance(numbers, tuple):
        return _on_device(numbers, None, like.dtype, like.device)
    numbers = np.asarray(numbers)
    return _on_device(tuple(numbers.ravel().tolist()), numbers.shape, like.dtype, like.device)


@lru_cache(maxsize=512)
@untraced
def _on_device(
    numbers: tuple, shape: tuple[int, ...] | None, dtype: torch.dtype, device: torch.device
) -> Tensor:
    tensor = torch.tensor(numbers, dtype=dtype, device=device)
    return tensor if shape is None else tensor.view(shape)


def detached(values: Values) -> Values:
    """Without a gradient."""
    return values.detach() if isinstance(values, Tensor) else values


def copied(values: Values) -> Values:
    """Copy a tensor or a NumPy array into memory of its own."""
    return values.clone() if isinstance(values, Tensor) else values.copy()


def dot(first: Values, second: Values) -> Values:
    """The sum (...) of the products along the last axis of real (..., n)."""
    if isinstance(first, Tensor):
        return (first * second).sum(-1)
    return np.einsum("...i,...i->...", first, second)


def trace(matrices: Values) -> Values:
    """Return the traces (...) of matrices (..., 3, 3)."""
    return matrices[..., 0, 0] + matrices[..., 1, 1] + matrices[..., 2, 2]


def along_axis(matrices: Values, axis: np.ndarray) -> Values:
    """The quadratic form (...) of `matrices` (..., n, n) at one `axis` (n,)."""
    return transformed(transformed(matrices, axis), axis)


def transformed(vectors: Values, matrix: np.ndarray) -> Values:
    """`vectors` (..., n) times one `matrix` (n, k) or vector (n,)."""
    if isinstance(vectors, Tensor):
        return vectors @ constant(matrix, vectors)
    # NumPy would multiply a stack one small matrix at a time.
    rows = vectors.reshape(-1, len(matrix)).dot(matrix)
    return rows.reshape(vectors.shape[:-1] + matrix.shape[1:])
