"""The trials of one block of scenes."""

import time
from typing import Any

import numpy as np
import torch

from jade_torch.benchmark.methods import Estimator
from jade_torch.benchmark.study import Study
from jade_torch.diagnosis import doubts
from jade_torch.model.array import Array
from jade_torch.model.bound import bound_over_snapshots
from jade_torch.model.directions import great_circle, to_direction
from jade_torch.model.pairing import angular_errors, paired_costs, squared_distances
from jade_torch.model.scenes import Scenes


def run_block(name: str, estimator: Estimator, study: Study, scenes: Scenes) -> dict[str, Any]:
    """Time one method on one block, and score each of its scenes."""
    with doubts.ignoring_doubts():
        start = time.perf_counter()
        answer = estimator(scenes.snapshots.copy(), study.array, study.num_sources)
        seconds = time.perf_counter() - start
    pair = (answer.azimuth, answer.elevation) if hasattr(answer, "azimuth") else answer
    angles = [torch.as_tensor(angle).detach().cpu().double() for angle in pair]
    if [angle.shape for angle in angles] != [scenes.azimuth.shape] * 2:
        raise ValueError(
            f"{name} must return a Result, or azimuth and elevation of shape "
            f"{scenes.azimuth.shape} each"
        )
    truth, found = torch.from_numpy(scenes.direction), to_direction(*angles)
    errors = angular_errors(truth, found)
    seen_bound, angle_bound = _bounds(study.array, scenes)
    # A pair is resolved when each estimate is nearer its source than halfway to the other.
    apart = great_circle(truth[:, :, None], truth[:, None])
    first, second = np.triu_indices(study.num_sources, 1)
    resolved = errors[:, first].maximum(errors[:, second]) < apart[:, first, second] / 2
    seen = map(study.array.sky.cosines, (truth, found))
    over_bound = paired_costs(squared_distances(*seen)).sum(-1).numpy() / seen_bound
    return {
        "seconds": seconds,
        "error_deg": _rounded(errors.numpy()),
        "over_bound": _rounded(over_bound),
        "resolved_pairs": resolved.sum(-1).tolist(),
        "bound_deg2": float(angle_bound.mean()),
    }


def _bounds(array: Array, scenes: Scenes) -> tuple[np.ndarray, np.ndarray]:
    """Each scene's bound (B,) on its points' summed squared error, and its mean in degrees²."""
    amplitude = scenes.amplitude.reshape(len(scenes.uv), -1, scenes.uv.shape[1])
    blocks = bound_over_snapshots(
        array, scenes.azimuth, scenes.elevation, amplitude, scenes.noise_power
    )
    axes = array.sky.frame[: array.sky.dimensions]
    seen = np.einsum("di,bkij,dj->b", axes, blocks, axes)
    return seen, np.degrees(1) ** 2 * np.einsum("bkii->bk", blocks).mean(-1)


def _rounded(values: np.ndarray) -> list:
    """Four significant digits, which keeps results files small."""
    return np.char.mod("%.4g", values).astype(float).tolist()
