"""Every method by name: an estimator in PyTorch, the search, or the first and then the second."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jade_torch.benchmark.baselines.gridless import anm, check_anm, check_esprit, esprit
from jade_torch.benchmark.baselines.sparse import lasso, nomp, sbl
from jade_torch.benchmark.baselines.spectra import (
    GRID_POINTS,
    beamformer,
    iaa,
    music,
    mvdr,
    real_beams,
    real_beamspace_music,
)
from jade_torch.estimation.result import Device
from jade_torch.model.array import Array
from jade_torch.model.counting import Rule, whitened
from jade_torch.model.normalise import one_snapshot
from jade_torch.model.sky.base import CPU
from jade_torch.model.sky.near import NO_SPAN
from jade_torch.model.sources import Observation
from jade_torch.model.status import Status
from jade_torch.names import METHODS
from jade_torch.search.records import Effort
from jade_torch.solver.ialm import Solver, check_takes
from jade_torch.solver.settings import PAPER
from jade_torch.solver.weights import load_weights
from jade_torch.storage import PathLike

# From an observation with ‖Y‖² = N, and K, to points (B, K, D) and their status (B,).
Estimator = Callable[[Observation, int], tuple[Tensor, Tensor]]
# From an array, columns (B, N, L) and K, to the points, and perhaps whether they converged (B,).
_Baseline = Callable[[Array, Tensor, int], Tensor | tuple[Tensor, Tensor]]


class Method(NamedTuple):
    """A method, bound to an array."""

    name: str
    array: Array
    estimator: Estimator | None  # in PyTorch
    effort: Effort | None  # of the search, which starts from the estimator's answer
    directions: int  # how many it holds for each snapshot, which sets the size of a batch
    differentiable: bool = False
    ends_at_optimum: bool = True  # of the likelihood, which can then give a gradient
    solver: Solver | None = None
    hears_noise: bool = False  # it takes all of a covariance, and not the signal subspace alone

    @property
    def has_prior(self) -> bool:
        """Whether its solver has the last word on single snapshots."""
        return self.solver is not None and self.solver.correction is not None


def chosen(method: str | Solver | None, refine: bool, device: Device | None) -> str | Solver:
    """`method`, or else the search, unless the other arguments ask for what only the solver has."""
    if method is not None:
        return method
    return "ml" if refine and (device is None or str(device).startswith("cpu")) else "jade"


def for_noise(method: Method, rule: Rule, refine: bool) -> tuple[Method, Rule, np.ndarray | None]:
    """The method and the rule for snapshots W·y, whose noise is white; and W, if it is needed."""
    array, rule, W = whitened(method.array, rule)
    if W is None:
        return method, rule, None
    if method.solver is None or method.name == "paper":
        return _built_in(method.name, array, refine), rule, W
    return _solver(method.name, method.solver.for_array(array), refine), rule, W


def name_of(method: str | Solver) -> str:
    """What a result calls it."""
    if isinstance(method, str):
        return method
    return "unrolled" if method.layers.learnable else "jade"


def bind(
    method: str | Solver,
    array: Array,
    refine: bool,
    weights: PathLike | None,
    device: torch.device = CPU,
) -> Method:
    """Look a method up, and check that it suits the array. Its weights go to the `device`."""
    if weights is not None and method != "unrolled":
        raise ValueError("weights apply only to the method 'unrolled': choose it, or drop them")
    if array.imperfections.span and method != "ml":
        raise ValueError(NO_SPAN.format(f"the method {name_of(method)!r}"))
    if isinstance(method, Solver):
        if array not in (method.array, method.learned_array):
            raise ValueError(f"the solver was built for another array: {method.array}")
        if method.sensors is not None:
            method = method.for_array(method.learned_array)
        return _solver(name_of(method), method, refine)
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}: expected one of {', '.join(METHODS)}")
    if weights is not None:
        return _solver(method, _frozen(weights, array, device), refine)
    return _built_in(method, array, refine, device)


@lru_cache(maxsize=64)
def _built_in(name: str, array: Array, refine: bool, device: torch.device = CPU) -> Method:
    baseline = partial(_baseline, name, array)
    match name:
        case "ml":  # it holds one snapshot at a time, so a batch is bounded by its results
            return Method(name, array, None, Effort.GLOBAL if refine else Effort.LOCAL, 100)
        case "jade":
            return _solver(name, Solver(array), refine)
        case "unrolled":
            return _solver(name, _frozen(None, array, device), refine)
        case "paper":
            return _solver(name, Solver(array, PAPER), refine=False)
        case "music":
            return baseline(music, GRID_POINTS)
        case "rb-music":
            real_beams(array)  # refuses anything but a ring, before any work
            return baseline(real_beamspace_music, GRID_POINTS)
        case "beamformer" | "mvdr" | "iaa":
            find = {"beamformer": beamformer, "mvdr": mvdr, "iaa": iaa}[name]
            beams = 1 if find is beamformer else array.num_sensors // 4 + 1
            return baseline(find, beams * GRID_POINTS)._replace(hears_noise=True)
        case "esprit":
            check_esprit(array)
            return baseline(esprit, array.num_sensors**2)
        case "anm":
            check_anm(array)
            return baseline(anm, GRID_POINTS)
        case "lasso":
            return baseline(lasso, GRID_POINTS // 4)
        case "sbl":
            return baseline(sbl, array.sky.grid_size)
        case _:
            return baseline(nomp, 10 * array.num_sensors)


@torch.inference_mode(False)
def _frozen(weights: PathLike | None, array: Array, device: torch.device) -> Solver:
    return load_weights(weights, array).requires_grad_(False).to(device)


def _solver(name: str, solver: Solver, refine: bool) -> Method:
    array, as_far_as_head = solver.array, solver.uncorrected()
    # A few learned rounds end far above the rounding of single precision, which is faster.
    is_shallow = solver.rounds is not None and solver.rounds.learnable

    def estimator(observed: Observation, K: int) -> tuple[Tensor, Tensor]:
        # The search ends in double precision, so its start need not.
        single = refine or (is_shallow and torch.is_inference_mode_enabled())
        y = one_snapshot(observed.Y.to(torch.complex64) if single else observed.Y)
        # A subclass of the user's own need take these only if they are given.
        given = {} if observed.mask is None else {"mask": observed.mask}
        if observed.starts is not None and not refine:
            starts = pad(observed.starts[:, 0, :K], (0, 0, 0, K), value=torch.nan)[:, :K]
            given["init"] = array.sky.direction(starts)
        if given:
            check_takes(solver, " and ".join(f"`{name}=`" for name in given), y, K, **given)
        solution = as_far_as_head(y, K, **given)
        return array.sky.cosines(solution.direction), solution.status

    # The iALM's matrices weigh about as much as a grid of N² directions, and more in rounds.
    directions = 3 * max(array.sky.grid_size, array.num_sensors**2)
    effort = Effort.GLOBAL if refine else None
    return Method(name, array, estimator, effort, directions, not refine, refine, solver)


def _baseline(name: str, array: Array, find: _Baseline, directions: int) -> Method:
    def estimator(observed: Observation, K: int) -> tuple[Tensor, Tensor]:
        found = find(array, observed.Y.to(torch.complex128), K)
        points, finished = (
            (found, found[:, 0, 0] < torch.inf) if isinstance(found, Tensor) else found
        )
        return points, torch.where(finished, Status.OK, Status.ITERATION_LIMIT)

    return Method(name, array, estimator, None, directions, ends_at_optimum=find in (sbl, nomp))
