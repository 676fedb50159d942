"""Refuses a batch that would not fit in memory, before any is drawn."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from jade_torch.solver.ialm import Solver
from jade_torch.training.data import SceneBatches, SceneRanges
from jade_torch.training.loss import loss_of

_TRIED = 4  # scenes
# Gradients, temporaries and the allocator's gaps, as a factor on what the forward pass keeps.
_HEADROOM = 2.0
_DRAWN = 2.0  # the dearest random arrays take about this many times what the solver's own does
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def check_batch_fits(solver: Solver, batches: SceneBatches, room: float) -> None:
    """Raise unless a step on one of `batches`, of the most sources, takes under `room` bytes."""
    if (size := batches.size) <= 4 * _TRIED:  # to measure would take about as much
        return
    K = min(batches.max_sources, solver.array.max_sources)
    few, more = (_bytes_kept(solver, batches.ranges, K, n) for n in (_TRIED, 2 * _TRIED))
    each = _HEADROOM * (1 if batches.array else _DRAWN) * max(more - few, 1) / _TRIED
    if size * each > room:
        raise ValueError(
            f"a step on {size} scenes takes about {size * each / 1e9:,.1f} GB, and there are "
            f"{room / 1e9:,.1f}: give `batch_size={max(int(room / each), 1)}` or less, and more "
            "`steps=` or `devices=`"
        )


def room_on(accelerator: str, devices: int) -> float:
    """The bytes that each of a node's `devices` may take; infinite if that is not known."""
    if accelerator != "cpu":
        return torch.cuda.get_device_properties(0).total_memory
    if sys.platform == "win32":
        return math.inf
    import resource

    shared = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            shared.append(int(Path(path).read_text()))
    own = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min([min(shared) / devices, *(n for n in own if n != resource.RLIM_INFINITY)])


def _bytes_kept(solver: Solver, ranges: SceneRanges, K: int, size: int) -> int:
    """What autograd holds after the loss of so many scenes."""
    y, labels = SceneBatches(None, ranges, size, 1, (0,)).scenes(solver.array, K, 0, size)
    held = {}

    def hold(tensor: Tensor) -> None:
        held[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()

    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(hold, lambda _: y):
        loss_of(solver, y, labels)
    return sum(storage.nbytes() for storage in held.values())
