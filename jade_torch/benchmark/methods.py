"""The methods of a benchmark, as functions of one form."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from jade_torch.estimation.estimate import estimate
from jade_torch.methods.registry import bind
from jade_torch.model.array import Array
from jade_torch.names import BENCHMARK_METHODS
from jade_torch.storage import PathLike

# (snapshots (B, N) or (B, L, N), array, K) to a `Result`, or to angles (B, K) in degrees.
Estimator = Callable[[np.ndarray, Array, int], Any]


def built_in(name: str, array: Array, weights: PathLike | None, device: torch.device) -> Estimator:
    """The estimator that `name` stands for, if it suits the array."""
    if name not in BENCHMARK_METHODS:
        raise ValueError(f"unknown method {name!r}: expected {', '.join(BENCHMARK_METHODS)}")
    method, refine = name.removesuffix("-unrefined"), not name.endswith("-unrefined")
    weights = weights if method == "unrolled" else None
    bind(method, array, refine, weights)
    return estimator_of(method=method, refine=refine, weights=weights, device=device)


def estimator_of(**how: Any) -> Estimator:
    """`estimate` with these options, for one snapshot of each scene or for many."""

    def estimator(y: np.ndarray, array: Array, K: int) -> Any:
        if y.ndim == 2:
            return estimate(y, array, K, **how)
        found = [estimate(scene, array, K, combine=True, **how) for scene in y]
        return np.stack([(each.azimuth, each.elevation) for each in found], 1)

    return estimator
