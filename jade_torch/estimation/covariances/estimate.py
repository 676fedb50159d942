"""One scene seen in many snapshots, or through its covariance."""

import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.estimation import doubts
from jade_torch.estimation.covariances.average import Average, covariances_of, with_motion
from jade_torch.estimation.covariances.batches import Task, solve_covariances
from jade_torch.estimation.methods import chosen, name_of
from jade_torch.estimation.result import (
    Device,
    Result,
    as_complex,
    as_numbers,
    computing,
    to_result,
    working_device,
)
from jade_torch.estimation.screening.detector import examine_covariance, judged
from jade_torch.model.array import Array
from jade_torch.model.counting import FALSE_ALARM, Rule
from jade_torch.model.geometry import whole_number
from jade_torch.model.sources import Outcomes
from jade_torch.solver.ialm import Solver
from jade_torch.storage import PathLike
from jade_torch.tensors import on_host

_ENTRIES = 2**20  # of the covariances in a batch


def estimate_covariance(
    covariance: ArrayLike | Tensor,
    array: Array,
    num_sources: int | None = None,
    *,
    num_snapshots: int | None = None,
    method: str | Solver | None = None,
    refine: bool = True,
    weights: PathLike | None = None,
    device: Device | None = None,
    max_sources: int | None = None,
    dynamic_range: float | None = None,
    false_alarm: float = FALSE_ALARM,
    noise: ArrayLike | None = None,
) -> Result:
    """Find the sources, coherent or not, of each covariance matrix. Dead channels are left out.

    Args:
        covariance: (..., N, N) Hermitian, E[y·yᴴ].
        array: the sensors.
        num_sources: K, or None to count them. Sources that are not coherent may number N − 2.
        num_snapshots: how many were averaged, which sets how weak a source can be counted.
            By default 4N, or the matrix's rank if that is deficient.
        method, refine, weights, device, max_sources, dynamic_range, false_alarm, noise: as in
            `estimate`.

    Returns:
        Estimates of leading shape (...). Their amplitudes are rms values, without a phase.
    """
    values, N = as_numbers(covariance, "the covariance"), array.num_sensors
    if tuple(values.shape[-2:]) != (N, N) or 0 in values.shape:
        raise ValueError(
            f"expected one or more covariances of shape ({N}, {N}), got {tuple(values.shape)}"
        )
    if num_snapshots is not None and whole_number(num_snapshots, "num_snapshots") < 1:
        raise ValueError(f"num_snapshots must be at least 1, got {num_snapshots}")
    method, device = chosen(method, refine, device), working_device(values, device)
    rule = Rule.of(N, num_sources, max_sources, dynamic_range, false_alarm, noise)
    task, stack = Task(array, num_sources, method, refine, weights, rule), values.reshape(-1, N, N)
    size, parts, faults = max(_ENTRIES // N**2, 1), [], None
    with computing(values, differentiable=False):
        for start in range(0, len(stack), size):
            R = as_complex(stack[start : start + size], device).to(torch.complex128)
            skew, whole = (M.nan_to_num().abs().amax((1, 2)) for M in (R - R.mH, R))
            if (skew > 1e-3 * whole).any():
                raise ValueError("the covariance is not Hermitian: expected the whole of E[y·yᴴ]")
            outcomes = solve_covariances(task, check_powers(R), [num_snapshots] * len(R))
            if faults is None:  # a fault of the array is in every one, so the first stands for all
                faults = examine_covariance(on_host(R[0]), array, num_snapshots).faults
            parts.append(judged(outcomes, faults))
        outcomes = Outcomes.joined(parts)
    return reported(outcomes, task, values, tuple(values.shape[:-2]))


def solve_averages(
    task: Task,
    averages: Sequence[Average],
    device: torch.device,
    R: Tensor | None = None,
    starts: np.ndarray | None = None,
) -> Outcomes:
    """`solve_covariances`, with amplitudes in the snapshots' unit. `R` may stand for their own."""
    is_own, R = R is None, (covariances_of(averages) if R is None else R).to(device)
    looks, scales = [a.used for a in averages], [a.scale for a in averages]
    outcomes = solve_covariances(task, R, looks, scales, starts)
    return with_motion(outcomes, [a.thinned for a in averages], task.array) if is_own else outcomes


def check_powers(R: Tensor) -> Tensor:
    """`R` (..., N, N), if its diagonal can be powers."""
    if (R.diagonal(dim1=-2, dim2=-1).real < 0).any():
        raise ValueError("the covariance has negative powers on its diagonal: check its sign")
    return R


def reported(outcomes: Outcomes, task: Task, like: Any, leading: tuple[int, ...]) -> Result:
    """As a result of this `leading` shape, with a warning if most of them are in doubt."""
    found, dead, why_poor = outcomes
    left_out = tuple(sorted(set().union(*dead)))
    result = to_result(found, task.array.sky, like, leading, name_of(task.method), left_out)
    return doubts.warn(result, doubts.causes_for(task.array), lambda _: statistics.mode(why_poor))
