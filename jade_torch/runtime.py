"""Keeping the caller's PyTorch modes from our arithmetic and our caches."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")


def on_host(values: Any) -> Any:
    """A tensor, from any device, as a NumPy array; anything else as it is."""
    if not isinstance(values, Tensor):
        return values
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)


def untraced(build: Callable[P, R]) -> Callable[P, R]:
    """For what will be cached: it must be real tensors, which may later take part in autograd."""

    @wraps(build)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if type(torch.empty(0)) is Tensor:
            with torch.inference_mode(False), full_precision():
                return build(*args, **kwargs)
        # `torch.export` is tracing with fake tensors, and its modes belong to this thread.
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
