"""The processes of a run, and the memory that its batches need."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor

from jade_torch.solver.ialm import Solver
from jade_torch.training.data import SceneBatches, SceneRanges
from jade_torch.training.loss import loss_of


class _OneGpuEach(SLURMEnvironment):
    """A cluster whose tasks each see only their own GPU, and so count as a node each."""

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return self.global_rank()

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """`layout` has checked them."""


def layout(devices: int, num_nodes: int, on_gpu: bool) -> tuple[int, int, list[Any]]:
    """The devices on each node, the nodes, and any environment that Lightning must be given."""
    devices, num_nodes = _processes(devices, num_nodes)
    if _is_srun() and on_gpu and torch.cuda.device_count() == 1 < devices:
        return 1, devices * num_nodes, [_OneGpuEach()]
    # Lightning would take any process in a SLURM job for one that `srun` started.
    is_alone = "SLURM_NTASKS" in os.environ and not (dist.is_torchelastic_launched() or _is_srun())
    return devices, num_nodes, [LightningEnvironment()] if is_alone else []


def _processes(devices: int, num_nodes: int) -> tuple[int, int]:
    """The devices on each node and the nodes, which `torchrun` or `srun` sets if it started us."""
    if dist.is_torchelastic_launched():
        launcher, local = "torchrun", int(os.environ["LOCAL_WORLD_SIZE"])
        nodes = int(os.environ["WORLD_SIZE"]) // local
    elif _is_srun():
        launcher, nodes = "srun", int(os.environ.get("SLURM_STEP_NUM_NODES", 1))
        local = int(os.environ["SLURM_STEP_NUM_TASKS"]) // nodes
        if "SLURM_NTASKS_PER_NODE" not in os.environ:
            raise ValueError("srun started several processes: tell it the number of tasks per node")
    else:
        return devices, num_nodes
    if devices not in (1, local) or num_nodes not in (1, nodes):
        raise ValueError(
            f"{launcher} started {local} processes on each of {nodes} nodes: leave out `devices=` "
            "and `num_nodes=`"
        )
    return local, nodes


def strategy(processes: int) -> DDPStrategy | str:
    """Windows has no NCCL, which Lightning would choose for CUDA."""
    if processes == 1:
        return "auto"
    return DDPStrategy(process_group_backend=None if dist.is_nccl_available() else "gloo")


def _is_srun() -> bool:
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1 and SLURMEnvironment.detect()


# Refuses a batch that would not fit in memory, before any is drawn.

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
