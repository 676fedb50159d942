"""`estimate`: the directions in each snapshot."""

from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.batching import alike, choose, reuse_freed_memory
from jade_torch.counting.penalty import FALSE_ALARM
from jade_torch.counting.rule import Rule
from jade_torch.covariances.batches import Task
from jade_torch.covariances.estimate import estimate_together
from jade_torch.diagnosis import doubts
from jade_torch.estimation.wavelengths import by_wavelength
from jade_torch.methods.registry import Method, bind, chosen, for_noise, name_of
from jade_torch.methods.running import find_sources
from jade_torch.model.array import Array, check_num_sources
from jade_torch.model.manifold import manifold_of
from jade_torch.model.normalise import check_snapshots, normalise
from jade_torch.model.status import Status
from jade_torch.results import boundary
from jade_torch.results.result import Result
from jade_torch.results.sources import Observation, Sources, no_sources, on_device, unusable
from jade_torch.runtime import gradient_free, on_host
from jade_torch.search.implicit import with_gradient
from jade_torch.search.ml import search
from jade_torch.search.records import Effort
from jade_torch.solver.ialm import Solver
from jade_torch.storage import PathLike
from jade_torch.values import transformed

# Snapshots times directions in one batch: enough to hide the cost of each operation.
BATCH_ENTRIES = {"cpu": 600_000, "cuda": 12_000_000}


def estimate(
    y: ArrayLike | Tensor,
    array: Array,
    num_sources: int | None = None,
    *,
    method: str | Solver | None = None,
    refine: bool = True,
    weights: PathLike | None = None,
    combine: bool = False,
    wavelength: ArrayLike | None = None,
    device: boundary.Device | None = None,
    differentiable: bool = False,
    max_sources: int | None = None,
    dynamic_range: float | None = None,
    false_alarm: float = FALSE_ALARM,
    noise: ArrayLike | None = None,
) -> Result:
    """Find the azimuth and elevation of the sources in each snapshot.

    Args:
        y: (..., N) complex snapshots at any scale, as NumPy or torch.
        array: the sensors.
        num_sources: K, or None to count them.
        method: "ml", the compiled maximum-likelihood search; "jade", the paper's solver;
            "unrolled", that solver with trained constants; a `Solver`; or a baseline: "paper",
            "music", "rb-music", "lasso", "nomp" or "sbl". By default it is "ml", but "jade" with
            `refine=False` or a GPU as `device`.
        refine: end "jade", "unrolled" or a `Solver` with `Refine`. Without it, the angles of a
            tensor are differentiable, and "ml" descends from its first start alone.
        weights: a weights file for "unrolled", in place of the shipped ones.
        combine: take all of `y` as snapshots of one scene, and return one estimate.
        wavelength: (...) one per snapshot, in place of the array's own.
        device: where to compute; by default, where `y` is. The search always runs on the CPU.
        differentiable: give the refined angles of a tensor a gradient in `y`, by implicit
            differentiation at the optimum.
        max_sources: the slots of a count: 8 by default and at most 32, or as many as the array
            identifies.
        dynamic_range: how many dB under the strongest source another may be counted, at any
            distance from it. By default that is 24 dB beside it, and 35 dB from 4 beamwidths on.
        false_alarm: the chance that noise adds a source to the count.
        noise: its power at each sensor, as one number or (N,), or its covariance (N, N). By default
            it is white, and measured from the residual.

    >>> array = Array.uca(16, radius=1.0)
    >>> y = array.steering(40, 30) + 0.5j * array.steering(200, 60)
    >>> estimate(y, array).azimuth[:2].round(3)
    array([ 40., 200.])
    """
    if not isinstance(array, Array):
        raise ValueError(f"expected a jade_torch.Array, got {type(array).__name__}")
    values = boundary.as_numbers(y, "the snapshots")
    check_snapshots(values.shape, array.num_sensors)
    leading, rows = tuple(values.shape[:-1]), values.reshape(-1, array.num_sensors)
    method, device = chosen(method, refine, device), boundary.working_device(values, device)
    wavelength = on_host(wavelength)
    rule = Rule.of(array.num_sensors, num_sources, max_sources, dynamic_range, false_alarm, noise)
    if differentiable and (combine or not isinstance(values, Tensor)):
        raise ValueError(
            "a gradient is offered for single snapshots in a tensor: pass a tensor without "
            "combine=True, or drop differentiable=True"
        )

    if combine:
        if wavelength is not None:
            raise ValueError("combined snapshots share one wavelength: give it in the array")
        task = Task(array, num_sources, method, refine, weights, rule)
        return estimate_together(rows, values, task, device)

    K = None if num_sources is None else check_num_sources(num_sources, array)
    slots = K or array.sky.identifiable(1, rule.max_sources)
    # The search takes each snapshot at its own wavelength, but its gradient does not.
    shared = (method == "ml" or (method == "jade" and refine)) and not differentiable
    sources = None
    for tuned, members, frequency in by_wavelength(array, wavelength, leading, shared):
        bound, white, W = for_noise(bind(method, tuned, refine, weights), rule, refine)
        if differentiable and not (bound.differentiable or bound.ends_at_optimum):
            raise ValueError(f"{method!r} ends on a grid, which has no gradient: use 'ml'")
        size = max(BATCH_ENTRIES.get(device.type, 2**20) // bound.directions, 1)
        for start in range(0, len(rows if members is None else members), size):
            part = slice(start, start + size)
            index: Any = part if members is None else members[part]
            y = rows[index]
            own = None if frequency is None else frequency[part]
            y = y if W is None else transformed(boundary.as_double(y), W.T)
            power = None if white.noise is None else np.full(len(y), white.noise)
            observed = Observation(y[..., None], frequency=own, noise=power, rule=white)
            if bound.estimator is None and bound.effort and not differentiable:
                found = search(
                    bound.array, observed, slots, bound.effort, counts=not K, sifts=bool(K)
                )
            else:
                with boundary.computing(values, bound.differentiable or differentiable):
                    found = _on_tensors(bound, observed, K, slots, device)
            if len(y) == len(rows):
                sources = found
                continue
            # Filling one block in place keeps small results from pinning freed memory.
            sources = sources or no_sources(len(rows), slots, device)
            for whole, solved in zip(sources, on_device(found, device), strict=True):
                whole[index] = solved
    sources = sources or no_sources(0, slots, device)
    result = boundary.to_result(sources, array.sky, values, leading, name_of(method))
    return doubts.warn(
        result,
        doubts.causes_for(array),
        partial(doubts.of_snapshots, array, rows, wavelength, K is None),
    )


def _on_tensors(
    method: Method, observed: Observation, K: int | None, slots: int, device: torch.device
) -> Sources:
    """One batch, with its unusable snapshots blanked."""
    if len(observed.Y) > 16:
        reuse_freed_memory()
    y, scale, status = normalise(boundary.as_complex(observed.Y[..., 0], device))
    if observed.noise is not None:
        size = scale.detach()[:, 0].double()
        observed = observed._replace(noise=size.new_tensor(observed.noise) / size / size)

    def solve(Y: Tensor) -> Sources:
        with torch.set_grad_enabled(method.differentiable and torch.is_grad_enabled()):
            return find_sources(method, observed._replace(Y=Y), K, slots)

    if y.requires_grad and method.ends_at_optimum:
        found = Sources(*gradient_free(solve, y[..., None]))
        found = _with_gradient(method, y[..., None].to(torch.complex128), found)
    else:
        found = solve(y[..., None])
    found = found._replace(amplitude=found.amplitude * scale.detach())
    status = found.status.where(status == Status.OK, status)
    usable = (status <= Status.ITERATION_LIMIT) | (status == Status.NO_SOURCE)
    return choose(usable, found, unusable(status, slots))


def _with_gradient(method: Method, Y: Tensor, found: Sources) -> Sources:
    """The same sources, whose directions now depend on `Y` (B, N, 1)."""
    manifold, sky = manifold_of(method.array, Y.dtype, Y.device), method.array.sky
    direction, has_prior = found.direction.clone(), method.effort == Effort.GLOBAL
    for K, rows in alike(found.count.tolist()):
        if K:
            at = found.direction[rows, :K]
            moving = sky.direction(with_gradient(manifold, Y[rows], sky.cosines(at), has_prior))
            direction[rows, :K] = at + (moving - moving.detach())
    return found._replace(direction=direction)
