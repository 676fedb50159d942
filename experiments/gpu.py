"""Check a device against the CPU, and time the unrolled solver on it, as it is and as a CUDA graph.

The one argument is the device. On the CPU there is no graph, and only the small batches are timed.
"""

import sys
from collections.abc import Callable

import torch
from common import RING, publish_table, rounded, seconds

import jade_torch as jt

DEVICE = torch.device(sys.argv[1])
IS_GPU = DEVICE.type == "cuda"
BATCHES = [1, 10, 100, 1000] + [10_000, 100_000] * IS_GPU
TURNS = 3


def snapshots(K: int, count: int) -> torch.Tensor:
    drawn = torch.from_numpy(jt.simulate(RING, K, min(count, 1000), min_elevation=20).snapshots)
    return drawn.repeat(max(count // 1000, 1), 1).to(DEVICE, torch.complex64)


def check(name: str, found: torch.Tensor, expected: torch.Tensor) -> None:
    """Rounding may choose another start in a rare scene, so 95% of them must agree."""
    difference = (
        torch.cdist(found.cpu(), expected.cpu()).amin(-1).amax(-1).nan_to_num(2).quantile(0.95)
    )
    print(f"{name}: 95% of the scenes agree to {difference:.0e}")
    if difference > 1e-3:
        sys.exit(f"{name} differs on {DEVICE}")


def answer_and_gradient(solver: jt.Solver, y: torch.Tensor, K: int) -> list[torch.Tensor]:
    uv = solver(y.requires_grad_(), K).uv
    return [
        uv.detach(),
        torch.view_as_real(torch.autograd.grad(uv.nansum(), y)[0]).flatten(1)[:, None],
    ]


def captured(solver: jt.Solver, y: torch.Tensor, K: int) -> Callable[[], None]:
    """The replay of a graph that solves whatever `y` then holds."""
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        expected = solver(y, K).uv
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph):
        found = solver(y, K).uv
    graph.replay()
    check(f"the graph of {len(y)}", found, expected)
    return graph.replay


def microseconds(job: Callable[[], object], count: int) -> str:
    """The least time for each snapshot, after a first turn that warms up."""

    def whole() -> None:
        job()
        if IS_GPU:
            torch.cuda.synchronize()

    return rounded(1e6 * min([seconds(whole) for _ in range(1 + TURNS)][1:]) / count)


@torch.no_grad()
def times(solver: jt.Solver, K: int, count: int) -> list[str]:
    y = snapshots(K, count)
    try:
        eager = microseconds(lambda: solver(y, K), count)
        return [eager, microseconds(captured(solver, y, K), count) if IS_GPU else "none"]
    except torch.OutOfMemoryError:
        return ["out of memory"] * 2


if IS_GPU and not torch.cuda.is_available():
    sys.exit("PyTorch sees no GPU: install a CUDA build of it, or run `make gpu DEVICE=cpu`")
for name, build in {
    "jade": jt.Solver,
    "unrolled": lambda array: jt.load_weights(array=array),
}.items():
    for K in (2, 4):
        y = snapshots(K, 100).to(torch.complex128)
        there = answer_and_gradient(build(RING).to(DEVICE), y, K)
        here = answer_and_gradient(build(RING), y.detach().cpu(), K)
        for part, found, expected in zip(("answer", "gradient"), there, here, strict=True):
            check(f"the {part} of {name} for {K} sources", found, expected)

solver = jt.load_weights(array=RING).requires_grad_(False).to(DEVICE)
card = torch.cuda.get_device_name(DEVICE) if IS_GPU else "one CPU core"
header = [f"batch on {card}", "K = 2", "K = 2, graph", "K = 4", "K = 4, graph"]
rows = [[f"{count:,}", *times(solver, 2, count), *times(solver, 4, count)] for count in BATCHES]
publish_table(f"device-{DEVICE.type}", [header, *rows])
