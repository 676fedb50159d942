"""One estimate for each snapshot, in batches."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.batching import choose, reuse_freed_memory
from jade_torch.estimation.covariances.batches import Task
from jade_torch.estimation.frames import with_gaps
from jade_torch.estimation.gradients import depending_on
from jade_torch.estimation.methods import Method, bind, for_noise
from jade_torch.estimation.result import as_complex, as_double, computing
from jade_torch.estimation.running import find_sources, revised
from jade_torch.estimation.wavelengths import by_wavelength
from jade_torch.model.array import check_num_sources
from jade_torch.model.normalise import normalise
from jade_torch.model.sources import Observation, Sources, no_sources, on_device, unusable
from jade_torch.model.status import Status
from jade_torch.search.ml import search
from jade_torch.tensors import gradient_free, transformed

# Snapshots times directions in one batch: enough to hide the cost of each operation.
BATCH_ENTRIES = {"cpu": 600_000, "cuda": 12_000_000}


def solve_snapshots(
    task: Task,
    values: Any,
    wavelength: ArrayLike | None,
    present: np.ndarray | None,
    starts: np.ndarray | None,
    device: torch.device,
    differentiable: bool,
) -> Sources:
    """The sources of the B snapshots in `values` (..., N), with `starts` (B, K, 3)."""
    array, method, refine = task.array, task.method, task.refine
    K = None if task.num_sources is None else check_num_sources(task.num_sources, array)
    slots = K or array.sky.identifiable(1, task.rule.max_sources)
    rows, sources = values.reshape(-1, array.num_sensors), None
    present = None if present is None else present.reshape(rows.shape)
    # The search takes each snapshot at its own wavelength, but its gradient does not.
    shared = (method == "ml" or (method == "jade" and refine)) and not differentiable
    for tuned, members, frequency in by_wavelength(array, wavelength, values.shape[:-1], shared):
        bound, rule, W = for_noise(
            bind(method, tuned, refine, task.weights, device), task.rule, refine
        )
        size = max(BATCH_ENTRIES.get(device.type, 2**20) // bound.directions, 1)
        for start in range(0, len(rows if members is None else members), size):
            part = slice(start, start + size)
            index: Any = part if members is None else members[part]
            y, mask = rows[index], None if present is None else present[index]
            y = y if mask is None else with_gaps(y, mask)
            y = y if W is None else transformed(as_double(y), W.T)
            observed = Observation(
                y[..., None],
                frequency=None if frequency is None else frequency[part],
                starts=None if starts is None else tuned.sky.cosines(starts[index, None]),
                noise=None if rule.noise is None else np.full(len(y), rule.noise),
                mask=mask,
                rule=rule,
            )
            if bound.estimator is None and bound.effort and not differentiable:
                found = search(
                    bound.array, observed, slots, bound.effort, counts=not K, marks_weak=bool(K)
                )
            else:
                with computing(values, bound.differentiable or differentiable):
                    found = _on_tensors(bound, observed, K, slots, device)
            if len(y) == len(rows):
                return found
            # Filling one block in place keeps small results from pinning freed memory.
            sources = sources or no_sources(len(rows), slots, device)
            for whole, solved in zip(sources, on_device(found, device), strict=True):
                whole[index] = solved
    return sources or no_sources(0, slots, device)


def _on_tensors(
    method: Method, observed: Observation, K: int | None, slots: int, device: torch.device
) -> Sources:
    """One batch, with its unusable snapshots blanked."""
    if len(observed.Y) > 16:
        reuse_freed_memory()
    starts, noise, mask = (
        None if part is None else torch.tensor(part, device=device)
        for part in (observed.starts, observed.noise, observed.mask)
    )
    y, scale, status = normalise(as_complex(observed.Y[..., 0], device), mask)
    size = scale.detach()[:, 0].double()
    noise = None if noise is None else noise / size / size
    observed = observed._replace(starts=starts, noise=noise, mask=mask)

    # Where the trained layers follow the search, they need not go before it too.
    follows = method.effort and method.solver is not None and method.solver.follows_search
    first = method._replace(estimator=None) if follows else method

    def solve(Y: Tensor) -> Sources:
        with torch.set_grad_enabled(method.differentiable and torch.is_grad_enabled()):
            return find_sources(first, observed._replace(Y=Y), K, slots)

    if y.requires_grad and method.ends_at_optimum:
        found = Sources(*gradient_free(solve, y[..., None]))
        found = depending_on(y[..., None], method, found, has_gaps=mask is not None)
    else:
        found = solve(y[..., None])
    if method.has_prior:
        found = revised(method, observed._replace(Y=y[..., None]), found, K)
    found = found._replace(amplitude=found.amplitude * scale.detach())
    status = found.status.where(status == Status.OK, status)
    if mask is not None:
        status = status.where(method.array.sky.can_identify(K or 1, mask), Status.TOO_FEW_SENSORS)
    usable = (status <= Status.ITERATION_LIMIT) | (status == Status.NO_SOURCE)
    return choose(usable, found, unusable(status, slots))
