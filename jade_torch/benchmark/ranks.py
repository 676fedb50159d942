"""The processes that share a benchmark under `torchrun`. Alone, a process is rank 0 of 1."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed as dist

T = TypeVar("T")


@contextmanager
def joined() -> Iterator[tuple[int, int]]:
    """Yield this process's rank and the number of ranks, inside their process group."""
    ours = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not _in_group()
    if ours:  # a rank that finishes early waits for the slowest
        dist.init_process_group("gloo", timeout=timedelta(days=7))
    try:
        yield (dist.get_rank(), dist.get_world_size()) if _in_group() else (0, 1)
    finally:
        if ours:
            dist.destroy_process_group()


def pooled(entries: dict[T, Any]) -> dict[T, Any]:
    """The union of every rank's entries. The ranks need not share a file system."""
    if not _in_group():
        return entries
    everyone: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(everyone, entries)
    return {key: value for part in everyone for key, value in part.items()}


def is_first() -> bool:
    """Whether this process is the one that reports."""
    return int(os.environ.get("RANK", 0)) == 0


def _in_group() -> bool:
    return dist.is_available() and dist.is_initialized()
