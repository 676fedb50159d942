"""Every method, behind one call."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.baselines.angle_grid import GRID_POINTS
from jade_torch.baselines.lasso import lasso
from jade_torch.baselines.music import music, real_beams, real_beamspace_music
from jade_torch.baselines.nomp import nomp
from jade_torch.baselines.sbl import sbl
from jade_torch.focus.shortlist import is_roomy
from jade_torch.model.array import Array
from jade_torch.model.manifold import manifold_of
from jade_torch.model.normalise import one_snapshot
from jade_torch.model.status import Status
from jade_torch.names import METHODS
from jade_torch.search.descent import Seen
from jade_torch.search.refine import search
from jade_torch.solver.ialm import Solver
from jade_torch.solver.settings import BEFORE_REFINE, PAPER
from jade_torch.solver.weights import load_weights
from jade_torch.storage import PathLike


class Located(NamedTuple):
    """A method's answer for a batch."""

    points: Tensor  # (B, K, D)
    status: Tensor  # (B,)
    ambiguous: Tensor  # (B,)


# From what was seen, K, and perhaps a hint (B, K, D) of where the sources are.
Locate = Callable[[Seen, int, Tensor | None], Located]
# From an array, columns (B, N, L) and K, to directions (B, K, D) and whether they converged (B,).
_Baseline = Callable[[Array, Tensor, int], tuple[Tensor, Tensor | None]]


class Method(NamedTuple):
    """A method, bound to an array."""

    array: Array
    locate: Locate
    directions: int  # how many it weighs for each snapshot, which sets the size of a batch
    differentiable: bool = False
    searches: bool = False  # whether it ends in the likelihood search
    ends_at_optimum: bool = False  # of the likelihood, which can then give a gradient


def bind(method: str | Solver, array: Array, refine: bool, weights: PathLike | None) -> Method:
    """Look a method up, and check that it suits the array."""
    if weights is not None and method != "unrolled":
        raise ValueError("weights apply only to the method 'unrolled': choose it, or drop them")
    if isinstance(method, Solver):
        if array not in (method.array, method.learned_array):
            raise ValueError(f"the solver was built for another array: {method.array}")
        if method.sensors is not None:
            method = method.for_array(method.learned_array)
        return _solver_method(method, refine)
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}: expected one of {', '.join(METHODS)}")
    if weights is not None:
        return _unrolled(weights, array, refine)
    return _built_in(method, array, refine)


@lru_cache(maxsize=64)
def _built_in(name: str, array: Array, refine: bool) -> Method:
    match name:
        case "jade":
            return _solver_method(Solver(array, BEFORE_REFINE if refine else None), refine)
        case "unrolled":
            return _unrolled(None, array, refine)
        case "paper":
            return _solver_method(Solver(array, PAPER), refine=False)
        case "music":
            return _baseline(lambda *task: (music(*task), None), array, GRID_POINTS)
        case "rb-music":
            real_beams(array)  # refuses anything but a ring, before any work
            return _baseline(lambda *task: (real_beamspace_music(*task), None), array, GRID_POINTS)
        case "lasso":
            return _baseline(lasso, array, GRID_POINTS // 4)
        case "sbl":
            return _baseline(sbl, array, array.sky.grid_size)
        case _:
            return _baseline(nomp, array, array.sky.grid_size // 4)


def _unrolled(weights: PathLike | None, array: Array, refine: bool) -> Method:
    solver = load_weights(weights, array).requires_grad_(False)
    if refine and solver.focus is not None and solver.focus.starts is not None:
        # Refine runs the other starts where it needs them, and gains nothing from the rounds.
        solver.rounds, solver.focus.start_count = None, 1
    return _solver_method(solver, refine)


def _solver_method(solver: Solver, refine: bool) -> Method:
    array = solver.array
    # A few learned rounds end far above the rounding of single precision, which is faster.
    is_shallow = solver.rounds is not None and solver.rounds.learnable
    trained = solver.focus if solver.settings.focus_starts else None

    def unrefined(seen: Seen, K: int, _: Tensor | None) -> Located:
        single = is_shallow and torch.is_inference_mode_enabled()
        solution = solver(one_snapshot(seen.Y.to(torch.complex64) if single else seen.Y), K)
        points = array.sky.cosines(solution.direction)
        return _unsearched(array, points, solution.status)

    def refined(seen: Seen, K: int, hint: Tensor | None) -> Located:
        manifold = manifold_of(array, torch.complex128, seen.Y.device)
        seen = seen._replace(Y=seen.Y.to(manifold.dtype))
        if array.max_sources < K:  # only many snapshots can hold so many
            start, _ = nomp(array, seen.Y, K)
        else:  # the search works in double precision, so its start need not
            start = array.sky.cosines(solver(one_snapshot(seen.Y).to(torch.complex64), K).direction)
        is_single = seen.Y.shape[-1] == 1  # the starts were trained on nothing else
        points, converged, ambiguous = search(
            manifold, seen, start, hint, trained if is_single else None
        )
        return Located(points, _status(converged), ambiguous)

    # The iALM's matrices weigh about as much as a grid of N² directions, and more in rounds.
    directions = max(array.sky.grid_size, array.num_sensors**2)
    if refine:
        if solver.settings.shortlisted and is_roomy(array, 1):
            directions = max(array.sky.grid_size // 2, array.num_sensors**2 // 4)
        return Method(array, refined, directions, searches=True, ends_at_optimum=True)
    return Method(array, unrefined, 3 * directions, differentiable=True)


def _baseline(find: _Baseline, array: Array, directions: int) -> Method:
    def locate(seen: Seen, K: int, _: Tensor | None) -> Located:
        points, converged = find(array, seen.Y.to(torch.complex128), K)
        finished = points[:, 0, 0] < 2 if converged is None else converged
        return _unsearched(array, points, _status(finished))

    return Method(array, locate, directions, ends_at_optimum=find in (sbl, nomp))


def _unsearched(array: Array, points: Tensor, status: Tensor) -> Located:
    """Without a search, all that is known of rivals is whether a source has an alias in view."""
    return Located(points, status, array.sky.has_alias(points.detach()).any(-1))


def _status(converged: Tensor) -> Tensor:
    return torch.where(converged, Status.OK, Status.ITERATION_LIMIT)
