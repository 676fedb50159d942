"""The trials of one block of scenes."""

import time
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from jade_torch.benchmark.methods import Estimator, angles_of
from jade_torch.estimation import doubts
from jade_torch.model.array import Array
from jade_torch.model.bound import bound_over_snapshots
from jade_torch.model.directions import great_circle, to_angles, to_direction
from jade_torch.model.pairing import paired_costs, squared_distances
from jade_torch.model.scenes import Scenes
from jade_torch.model.sky.base import Sky
from jade_torch.runtime import on_host

_WORST_DEG = 180.0
_MATCH = 0.5  # beamwidths, within which an estimate has found its source


def run_block(
    name: str, estimator: Estimator, array: Array, scenes: Scenes, counts: bool
) -> dict[str, Any]:
    """Time one method on one block, and score each of its scenes, in plain values."""
    sky, (B, K) = array.sky.far, scenes.azimuth.shape
    with doubts.ignoring_doubts():
        start = time.perf_counter()
        answer = estimator(scenes.snapshots.copy(), array, None if counts else K)
        seconds = time.perf_counter() - start
    # The truth as the array can tell it: on the side that it reports, or on its cone.
    truth = sky.direction(sky.cosines(torch.from_numpy(scenes.direction)))
    found = _directions(name, answer, B, K, counts)
    order = _pairing(truth, found)
    found = found.take_along_dim(order[..., None], 1)
    errors = great_circle(truth, found[:, :K])
    # A source that a count leaves out is scored as missed. Otherwise no answer is the worst one.
    errors = errors if counts else errors.nan_to_num(_WORST_DEG)
    # A pair is resolved when each estimate is nearer its source than halfway to the other.
    apart, (first, second) = great_circle(truth[:, :, None], truth[:, None]), np.triu_indices(K, 1)
    resolved = errors[:, first].maximum(errors[:, second]) < apart[:, first, second] / 2
    seen, points = sky.cosines(truth), sky.cosines(found[:, :K])
    matched = (sky.scaled(points - seen).norm(dim=-1) < _MATCH * sky.beamwidth).sum(-1)

    amplitude = scenes.amplitude.reshape(B, -1, K)
    distance = scenes.distance if array.departures.span else None
    known = *to_angles(truth.numpy()), amplitude, scenes.noise_power, distance
    bound, of_distance = bound_over_snapshots(array, *known)
    axes = sky.frame[: sky.dimensions]
    seen_bound = axes @ bound @ axes.T
    squared = paired_costs(squared_distances(seen, points)).sum(-1).numpy()
    ranges = {}
    if distance is not None and getattr(answer, "distance", None) is not None:
        ranged = np.take_along_axis(on_host(answer.distance), order[:, :K].numpy(), 1)
        # In 1/r, where a source that is called far has an error too.
        misses = (
            abs(1 / ranged - 1 / distance) * distance,
            of_distance**0.5 / distance,
        )
        ranges = {"distance_error": _plain(np.stack(misses, -1), "%.4g")}
    return ranges | {
        "seconds": seconds,
        "error_deg": _plain(errors.numpy(), "%.4g"),
        "over_bound": _plain(squared / np.einsum("bkii->b", seen_bound).clip(1e-300), "%.4g"),
        "resolved_pairs": resolved.sum(-1).tolist(),
        "matched": matched.tolist(),
        "bound_deg2": float(np.degrees(1) ** 2 * np.einsum("bkii->bk", bound).mean()),
        "in_view_deg2": _held_in_view(sky, truth, torch.from_numpy(seen_bound)),
        "found": _plain(np.stack(to_angles(found.numpy()), -1), "%.6f"),
        "truth": _plain(np.stack(to_angles(truth.numpy()), -1), "%.6f"),
    }


def check_block(block: dict[str, Any], has_estimates: bool) -> None:
    """Raise a `LookupError`, `TypeError` or `ValueError` unless `run_block` could have made it."""
    B, K = np.array(block["error_deg"], float).shape
    shapes: dict[str, tuple] = {"seconds": (), "bound_deg2": (), "over_bound": (B,)}
    shapes["resolved_pairs"] = (B,)
    if has_estimates:
        shapes |= {"matched": (B,), "in_view_deg2": (), "truth": (B, K, 2)}
        shapes["found"] = B, max(len(block["found"][0]), K), 2
    shapes |= {"distance_error": (B, K, 2)} if "distance_error" in block else {}
    for name, shape in shapes.items():
        if np.array(block[name], float).shape != shape:
            raise ValueError(f"a block's {name} has the wrong length")


def _directions(name: str, answer: Any, B: int, K: int, counts: bool) -> Tensor:
    """Unit vectors (B, S, 3), with S ≥ K and NaN in unused slots."""
    try:
        angles = np.stack(angles_of(answer))
    except (TypeError, ValueError):
        angles = np.empty(0)
    if angles.ndim != 3 or angles.shape[:2] != (2, B) or not (counts or angles.shape[2] == K):
        shape = f"({B}, any) each, with NaN for no source" if counts else f"{(B, K)} each"
        raise ValueError(f"{name} must return a Result, or azimuth and elevation of shape {shape}")
    angles = np.pad(
        angles, [(0, 0), (0, 0), (0, max(K - angles.shape[2], 0))], constant_values=np.nan
    )
    return to_direction(*torch.from_numpy(angles))


def _pairing(truth: Tensor, found: Tensor) -> Tensor:
    """The order (B, S) of the estimates: first that of each true source, and then any others."""
    cost = great_circle(truth[:, :, None], found[:, None]).nan_to_num(10 * _WORST_DEG).square()
    rank = found.isnan().any(-1).double()
    for row, matrix in zip(rank, cost.numpy(), strict=True):
        row[linear_sum_assignment(matrix)[1]] = torch.arange(-len(matrix), 0.0).to(row)
    slots = max(truth.shape[1], int(found.isfinite().all(-1).sum(-1).max()))
    return rank.argsort(stable=True)[:, :slots]


def _held_in_view(sky: Sky, truth: Tensor, bound: Tensor) -> float:
    """The mean squared angle by which an estimator at the `bound` errs, once held to the view.

    An estimator that knows the view is biased, and the bound says nothing of it.
    """
    variance, axes = torch.linalg.eigh(bound)
    steps = (axes * (sky.dimensions * variance.clamp_min(0)).sqrt()[..., None, :]).mT
    points = sky.cosines(truth)[:, :, None] + torch.cat([steps, -steps], 2)
    ends = sky.direction(sky.clip(sky.onto(points)))
    return float(great_circle(truth[:, :, None], ends).square().mean())


def _plain(values: np.ndarray, form: str) -> list:
    """Rounded, which keeps results files small; and with None for NaN, which JSON lacks."""
    return np.where(np.isfinite(values), np.char.mod(form, values).astype(float), None).tolist()  # type: ignore[call-overload]
