"""`estimate`: the directions in each snapshot."""

from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.batching import choose, reuse_freed_memory, take
from jade_torch.counting.by_search import count_by_search
from jade_torch.counting.by_trial import count_by_trial
from jade_torch.counting.penalty import MAX_COUNT
from jade_torch.covariances.batches import Task
from jade_torch.covariances.estimate import estimate_together
from jade_torch.diagnosis import doubts
from jade_torch.estimation.wavelengths import by_wavelength
from jade_torch.methods.fitting import find_sources
from jade_torch.methods.registry import Method, bind
from jade_torch.model.array import Array, check_num_sources
from jade_torch.model.manifold import manifold_of
from jade_torch.model.normalise import check_snapshots, normalise
from jade_torch.model.status import Status
from jade_torch.results import boundary
from jade_torch.results.result import Result
from jade_torch.results.sources import Observation, Sources, no_sources, padded, unusable
from jade_torch.runtime import on_host
from jade_torch.search.descent import Seen
from jade_torch.search.implicit import with_gradient
from jade_torch.solver.ialm import Solver
from jade_torch.storage import PathLike

# Snapshots times directions in one batch: enough to hide the cost of each operation.
BATCH_ENTRIES = {"cpu": 600_000, "cuda": 12_000_000}


def estimate(
    y: ArrayLike | Tensor,
    array: Array,
    num_sources: int | None = None,
    *,
    method: str | Solver = "jade",
    refine: bool = True,
    weights: PathLike | None = None,
    combine: bool = False,
    wavelength: ArrayLike | None = None,
    device: boundary.Device | None = None,
    differentiable: bool = False,
) -> Result:
    """Find the azimuth and elevation of the sources in each snapshot.

    Args:
        y: (..., N) complex snapshots at any scale, as NumPy or torch.
        array: the sensors.
        num_sources: K, or None to count them.
        method: "jade", "unrolled", "paper", "music", "rb-music", "lasso", "nomp", "sbl", or a
            `Solver`.
        refine: end "jade", "unrolled" or a `Solver` with `Refine`. Without it, the angles of a
            tensor are differentiable.
        weights: a weights file for "unrolled", in place of the shipped ones.
        combine: take all of `y` as snapshots of one scene, and return one estimate.
        wavelength: (...) one per snapshot, in place of the array's own.
        device: where to compute; by default, where `y` is.
        differentiable: give the refined angles of a tensor a gradient in `y`, by implicit
            differentiation at the optimum.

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
    device = boundary.working_device(values, device)
    wavelength = on_host(wavelength)
    if differentiable and (combine or not isinstance(values, Tensor)):
        raise ValueError(
            "a gradient is offered for single snapshots in a tensor: pass a tensor without "
            "combine=True, or drop differentiable=True"
        )

    if combine:
        if wavelength is not None:
            raise ValueError("combined snapshots share one wavelength: give it in the array")
        task = Task(array, num_sources, method, refine, weights)
        return estimate_together(rows, values, task, device)

    K = None if num_sources is None else check_num_sources(num_sources, array)
    slots = K or min(array.max_sources, MAX_COUNT)
    # Filling one block in place keeps small results from pinning freed memory between batches.
    sources = no_sources(len(rows), slots, device)
    if len(rows) > 16:
        reuse_freed_memory()
    shared = method == "jade" and refine
    for tuned, members, zoom in by_wavelength(array, wavelength, leading, shared):
        bound = bind(method, tuned, refine, weights)
        if differentiable and not (bound.differentiable or bound.ends_at_optimum):
            raise ValueError(f"{method!r} ends on a grid, which has no gradient: use 'jade'")
        # Past four sources, the search's hypotheses outweigh the grid.
        entries = bound.directions * max((K or 5) ** 2 // 16, 1)
        size = max(BATCH_ENTRIES.get(device.type, 2**20) // entries, 1)
        for start in range(0, len(rows if members is None else members), size):
            part = slice(start, start + size)
            index: Any = part if members is None else members[part]
            with boundary.computing(values, bound.differentiable or differentiable):
                batch = boundary.as_complex(rows[index], device)
                found = _solve(bound, batch, None if zoom is None else zoom[part], K, slots)
                for whole, solved in zip(sources, found, strict=True):
                    whole[index] = solved
    result = boundary.to_result(sources, array.sky, values, leading)
    return doubts.warn(
        result,
        doubts.causes_for(array),
        partial(doubts.of_snapshots, array, rows, wavelength, K is None),
    )


def _solve(
    method: Method, y: Tensor, zoom: np.ndarray | None, K: int | None, slots: int
) -> Sources:
    """One batch (B, N), with its unusable snapshots blanked."""
    y, scale, status = normalise(y)
    observed = Observation(y[..., None])
    if zoom is not None:
        observed = observed._replace(zoom=torch.tensor(zoom, device=y.device)[:, None, None])
    with torch.set_grad_enabled(method.differentiable and torch.is_grad_enabled()):
        found = (
            _counted(method, observed, slots) if K is None else find_sources(method, observed, K)
        )
    if y.requires_grad and method.ends_at_optimum:
        found = _with_gradient(method, observed.seen, found)
    found = found._replace(amplitude=found.amplitude * scale.detach())
    status = found.status.where(status == Status.OK, status)
    usable = (status <= Status.ITERATION_LIMIT) | (status == Status.NO_SOURCE)
    return choose(usable, found, unusable(status, slots))


def _counted(method: Method, observed: Observation, slots: int) -> Sources:
    """With a search, count first, and then solve each snapshot once, for its own K."""
    solve = partial(find_sources, method, counted=True)
    if not method.searches:
        return count_by_trial(solve, method.array, observed, slots)
    manifold = manifold_of(method.array, torch.complex128, observed.Y.device)
    counts, rough = count_by_search(manifold, observed.seen, slots)
    sources = no_sources(len(counts), slots, counts.device)
    for K in set(counts.tolist()) - {0}:
        rows = (counts == K).nonzero()[:, 0]
        found = solve(take(observed, rows), K, hint=rough[rows, :K])
        for whole, part in zip(sources, padded(found, slots), strict=True):
            whole[rows] = part
    return sources


def _with_gradient(method: Method, seen: Seen, found: Sources) -> Sources:
    """The same sources, whose directions now depend on what was seen."""
    manifold, sky = manifold_of(method.array, seen.Y.dtype, seen.Y.device), method.array.sky
    direction = found.direction.clone()
    for K in set(found.count.tolist()) - {0}:
        rows = (found.count == K).nonzero()[:, 0]
        part, at = take(seen, rows), found.direction[rows, :K]
        points = with_gradient(manifold, part, sky.zoomed(at, part.zoom), method.searches)
        moving = sky.unzoomed(points, part.zoom)
        direction[rows, :K] = at + (moving - moving.detach())
    return found._replace(direction=direction)
