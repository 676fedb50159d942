"""How the processes of a run are started and joined."""

import os
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy


class _OneGpuEach(SLURMEnvironment):
    """For tasks that each see only their own GPU, and so count as a node each."""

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
