"""One scene seen in many snapshots, or through its covariance."""

from collections.abc import Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.counting.penalty import FALSE_ALARM
from jade_torch.counting.rule import Rule
from jade_torch.covariances.average import Average, covariances_of
from jade_torch.covariances.batches import Task, solve_covariances
from jade_torch.covariances.motion import with_motion
from jade_torch.diagnosis import doubts
from jade_torch.diagnosis.detector import FaultDetector, judged
from jade_torch.diagnosis.examination import examine_covariance
from jade_torch.methods.registry import chosen, name_of
from jade_torch.model.array import Array
from jade_torch.model.geometry import whole_number
from jade_torch.results import boundary
from jade_torch.results.result import Result
from jade_torch.results.sources import Outcomes
from jade_torch.runtime import on_host
from jade_torch.solver.ialm import Solver
from jade_torch.storage import PathLike

_EXAMINED = 2**16  # snapshots, among which the sample that is examined lies


def estimate_covariance(
    covariance: ArrayLike | Tensor,
    array: Array,
    num_sources: int | None = None,
    *,
    num_snapshots: int | None = None,
    method: str | Solver | None = None,
    refine: bool = True,
    weights: PathLike | None = None,
    device: boundary.Device | None = None,
    max_sources: int | None = None,
    dynamic_range: float | None = None,
    false_alarm: float = FALSE_ALARM,
    noise: ArrayLike | None = None,
) -> Result:
    """Find the sources, coherent or not, of one covariance matrix. Dead channels are left out.

    Args:
        covariance: (N, N) Hermitian, E[y·yᴴ].
        array: the sensors.
        num_sources: K, or None to count them. Sources that are not coherent may number N − 2.
        num_snapshots: how many were averaged, which sets how weak a source can be counted.
            By default 4N, or the matrix's rank if that is deficient.
        method, refine, weights, device, max_sources, dynamic_range, false_alarm, noise: as in
            `estimate`.

    Returns:
        One estimate, of leading shape (). Its amplitudes are rms values, without a phase.
    """
    values, N = boundary.as_numbers(covariance, "the covariance"), array.num_sensors
    if tuple(values.shape) != (N, N):
        raise ValueError(f"expected a covariance of shape ({N}, {N}), got {tuple(values.shape)}")
    if num_snapshots is not None and whole_number(num_snapshots, "num_snapshots") < 1:
        raise ValueError(f"num_snapshots must be at least 1, got {num_snapshots}")
    method, device = chosen(method, refine, device), boundary.working_device(values, device)
    with boundary.computing(values, differentiable=False):
        R = boundary.as_complex(values, device).to(torch.complex128)
        if (R - R.mH).nan_to_num().abs().max() > 1e-3 * R.nan_to_num().abs().max():
            raise ValueError("the covariance is not Hermitian: expected the whole of E[y·yᴴ]")
        rule = Rule.of(N, num_sources, max_sources, dynamic_range, false_alarm, noise)
        task = Task(array, num_sources, method, refine, weights, rule)
        outcomes = solve_covariances(task, check_powers(R)[None], [num_snapshots])
        outcomes = judged(outcomes, examine_covariance(on_host(R), array, num_snapshots).faults)
    return _reported(outcomes, task, values)


def estimate_together(rows: Any, like: Any, task: Task, device: torch.device) -> Result:
    """One estimate from all the snapshots (T, N)."""
    with boundary.computing(like, differentiable=False):
        detector = FaultDetector.of_snapshots(task.array)
        detector.look(on_host(rows[:_EXAMINED]))
        task = task._replace(left_out=detector.left_out(task.method))
        outcomes = solve_averages(task, [Average(task.array.num_sensors).add(rows)], device)
    return _reported(judged(outcomes, detector.faults), task, like)


def solve_averages(
    task: Task, averages: Sequence[Average], device: torch.device, R: Tensor | None = None
) -> Outcomes:
    """`solve_covariances`, with amplitudes in the snapshots' unit. `R` may stand for their own."""
    is_own, R = R is None, (covariances_of(averages) if R is None else R).to(device)
    outcomes = solve_covariances(task, R, [a.used for a in averages], [a.scale for a in averages])
    return with_motion(outcomes, [a.thinned for a in averages], task.array) if is_own else outcomes


def check_powers(R: Tensor) -> Tensor:
    """`R` (..., N, N), if its diagonal can be powers."""
    if (R.diagonal(dim1=-2, dim2=-1).real < 0).any():
        raise ValueError("the covariance has negative powers on its diagonal: check its sign")
    return R


def _reported(outcomes: Outcomes, task: Task, like: Any) -> Result:
    found, (dead,), (why,) = outcomes
    result = boundary.to_result(found, task.array.sky, like, (), name_of(task.method), dead)
    return doubts.warn(result, doubts.causes_for(task.array), lambda _: why)
