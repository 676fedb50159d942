"""One estimate for each scene of several snapshots."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.batching import alike
from jade_torch.estimation.covariances.average import Average
from jade_torch.estimation.covariances.batches import Task
from jade_torch.estimation.covariances.estimate import solve_averages
from jade_torch.estimation.gradients import depending_on
from jade_torch.estimation.methods import bind, for_noise
from jade_torch.estimation.result import as_double, computing
from jade_torch.estimation.screening.channels import TooFewChannels, live_channels
from jade_torch.estimation.screening.detector import FaultDetector, judged
from jade_torch.model.counting import MOST_COUNTED
from jade_torch.model.sources import Outcome, Outcomes, unusable
from jade_torch.model.status import Status
from jade_torch.tensors import on_host, transformed

_EXAMINED = 2**16  # snapshots, among which the sample that is examined for faults lies
_ENTRIES = 2**20  # of the covariances in a batch
_NARROWBAND = 1.05  # the widest ratio between the wavelengths of one scene


def solve_scenes(
    task: Task,
    y: Any,
    wavelength: np.ndarray | None,
    present: np.ndarray | None,
    starts: np.ndarray | None,
    device: torch.device,
    differentiable: bool,
) -> Outcomes:
    """The outcomes of scenes `y` (B, L, N), given `wavelength` (B,) and `present` (B, L, N)."""
    B, _, N = y.shape
    own = np.full(B, task.array.wavelength) if wavelength is None else wavelength
    missing: Any = np.zeros((B, N), bool) if present is None else ~present.any(1)
    if present is not None and (present == missing[:, None]).any():
        raise ValueError(
            "the mask must leave out the same sensors in all the snapshots of a scene: mask those "
            "throughout, or drop the snapshots that lack them"
        )
    parts: list[tuple[np.ndarray, Outcomes]] = []
    for (at, _), rows in alike(zip(own.tolist(), map(bytes, missing), strict=True)):
        array = task.array if wavelength is None else task.array.with_wavelength(at)
        out = tuple(np.flatnonzero(missing[rows[0]]).tolist())
        batches = _alike(task._replace(array=array), out, y, rows, starts, device, differentiable)
        parts += batches
    return Outcomes.in_order(parts) if B else _too_few(task, 1).at(np.arange(0))


def wavelengths_of(wavelength: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray | None:
    """One (B,) for each scene, from one for all, for each scene, or for each snapshot (..., L)."""
    if wavelength is None:
        return None
    given = np.asarray(wavelength, float)
    if given.shape not in ((), shape[:-1], shape):
        raise ValueError(
            f"expected one wavelength, or one for each scene or snapshot of {shape}, "
            f"got {given.shape}"
        )
    if given.shape != shape:
        return np.broadcast_to(given, shape[:-1]).ravel()
    if (given.max(-1) > _NARROWBAND * given.min(-1)).any():
        raise ValueError(
            "the wavelength changes by over 5% among snapshots that are to be combined: combine "
            "each band by itself, or drop `combine=`"
        )
    return given.mean(-1).ravel()


def _alike(
    task: Task,
    missing: tuple[int, ...],
    y: Any,
    rows: np.ndarray,
    starts: np.ndarray | None,
    device: torch.device,
    differentiable: bool,
) -> Iterator[tuple[np.ndarray, Outcomes]]:
    """Batches of the `rows` of `y`, which share an array and its `missing` sensors."""
    try:
        live = live_channels(task.array, missing, task.method) if len(missing) < y.shape[2] else []
    except TooFewChannels:
        live = []
    if missing:
        most = task.array.sky.identifiable(y.shape[1], MOST_COUNTED, len(missing)) if live else 0
        if most < (task.num_sources or 1):
            yield rows, _too_few(task, len(rows))
            return
        task = task._replace(array=task.array.subset(live), rule=task.rule.without(live))
    heard: Any = live if missing else slice(None)
    # A fault of the array is in every scene, so the first stands for all.
    detector = FaultDetector.of_snapshots(task.array)
    with computing(y, differentiable=False):
        detector.look(on_host(y[rows[0], :_EXAMINED][:, heard]))
    task = task._replace(left_out=detector.left_out(task.method))
    for some in np.array_split(rows, len(rows) * len(live) ** 2 // _ENTRIES + 1):
        with computing(y, differentiable=False):
            averages = [Average(len(live)).add(y[row][:, heard]) for row in some.tolist()]
            given = None if starts is None else starts[some]
            found, dead, why = judged(
                solve_averages(task, averages, device, starts=given), detector.faults
            )
        if differentiable and torch.is_grad_enabled() and y.requires_grad:
            found = _with_gradient(task, y[some][..., heard].to(device), found)
        yield some, Outcomes(found, [tuple(live[n] for n in each) for each in dead], why)


def _with_gradient(task: Task, y: Tensor, found: Any) -> Any:
    method = bind(task.method, task.array, task.refine, task.weights)
    method, _, W = for_noise(method, task.rule, task.refine)
    y = as_double(y).where(y.isfinite().all(-1, keepdim=True), 0)
    with computing(y, differentiable=True):
        return depending_on((y if W is None else transformed(y, W.T)).mT, method, found)


def _too_few(task: Task, count: int) -> Outcomes:
    status = torch.tensor([Status.TOO_FEW_SENSORS], device="cpu")
    slots = task.num_sources or task.array.sky.identifiable(1, task.rule.max_sources)
    return Outcomes.of([Outcome(unusable(status, slots))] * count)
