"""Every method, behind one call."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.baselines.angle_grid import GRID_POINTS
from jade_torch.baselines.lasso import lasso
from jade_torch.baselines.music import music, real_beams, real_beamspace_music
from jade_torch.baselines.nomp import nomp
from jade_torch.baselines.sbl import sbl
from jade_torch.model.array import Array
from jade_torch.model.likelihood import Fit
from jade_torch.model.manifold import grid_size
from jade_torch.model.normalise import one_snapshot
from jade_torch.model.status import Status
from jade_torch.names import METHODS
from jade_torch.search.refine import Refine
from jade_torch.solver.ialm import Solver
from jade_torch.solver.settings import BEFORE_REFINE, PAPER
from jade_torch.solver.weights import load_weights
from jade_torch.storage import PathLike

# Normalised columns (B, N, L) and K, to directions (B, K, 2) and a status (B,).
Locate = Callable[[Tensor, int], tuple[Tensor, Tensor]]


class Method(NamedTuple):
    """A method, bound to an array."""

    locate: Locate
    directions: int  # how many it weighs for each snapshot, which sets the size of a batch
    differentiable: bool = False


def bind(method: str | Solver, array: Array, refine: bool, weights: PathLike | None) -> Method:
    """Look a method up, and check that it suits the array."""
    if weights is not None and method != "unrolled":
        raise ValueError("weights apply only to the method 'unrolled': choose it, or drop them")
    if isinstance(method, Solver):
        if method.array != array:
            raise ValueError(f"the solver was built for another array: {method.array}")
        return _solver_method(method, refine)
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}: expected one of {', '.join(METHODS)}")
    if weights is not None:
        return _solver_method(load_weights(weights, array).requires_grad_(False), refine)
    return _built_in(method, array, refine)


@lru_cache(maxsize=64)
def _built_in(name: str, array: Array, refine: bool) -> Method:
    match name:
        case "jade":
            return _solver_method(Solver(array, BEFORE_REFINE if refine else None), refine)
        case "unrolled":
            return _solver_method(load_weights(array=array).requires_grad_(False), refine)
        case "paper":
            return _solver_method(Solver(array, PAPER), refine=False)
        case "music":
            return Method(partial(_closed_form, music, array), GRID_POINTS)
        case "rb-music":
            real_beams(array)  # refuses anything but a ring, before any work
            return Method(partial(_closed_form, real_beamspace_music, array), GRID_POINTS)
        case "lasso":
            return Method(partial(_lasso, array), GRID_POINTS // 4)
        case "sbl":
            return Method(partial(_descended, sbl, array), grid_size(array))
        case _:
            return Method(partial(_descended, nomp, array), grid_size(array) // 4)


def _solver_method(solver: Solver, refine: bool) -> Method:
    array, refiner = solver.array, Refine(solver.array)

    # A few learned rounds end far above the rounding of single precision, which is faster.
    is_shallow = solver.rounds is not None and solver.rounds.learnable

    def unrefined(Y: Tensor, num_sources: int) -> tuple[Tensor, Tensor]:
        Y = Y.to(torch.complex64) if is_shallow and torch.is_inference_mode_enabled() else Y
        solution = solver(one_snapshot(Y), num_sources)
        return solution.uv, solution.status

    def refined(Y: Tensor, num_sources: int) -> tuple[Tensor, Tensor]:
        if num_sources > array.max_sources:  # only many snapshots can hold so many
            start, _ = _descended(nomp, array, Y, num_sources)
        else:  # Refine works in double precision, so its start need not
            start, _ = unrefined(Y.to(torch.complex64), num_sources)
        uv, converged = refiner(Y, start)
        return uv, _status(converged)

    # The iALM's matrices weigh about as much as a grid of N² directions.
    directions = max(grid_size(array), array.num_sensors**2)
    return Method(refined if refine else unrefined, directions, differentiable=not refine)


def _closed_form(
    search: Callable[[Array, Tensor, int], Tensor], array: Array, Y: Tensor, num_sources: int
) -> tuple[Tensor, Tensor]:
    return search(array, Y, num_sources), torch.full((len(Y),), Status.OK, device=Y.device)


def _lasso(array: Array, Y: Tensor, num_sources: int) -> tuple[Tensor, Tensor]:
    uv, solved = lasso(array, Y.to(torch.complex128), num_sources)
    return uv, _status(solved)


def _descended(
    search: Callable[[Array, Tensor, int], tuple[Fit, Tensor]],
    array: Array,
    Y: Tensor,
    num_sources: int,
) -> tuple[Tensor, Tensor]:
    fit, converged = search(array, Y.to(torch.complex128), num_sources)
    return fit.uv, _status(converged)


def _status(converged: Tensor) -> Tensor:
    return torch.where(converged, Status.OK, Status.ITERATION_LIMIT)
