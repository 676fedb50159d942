"""The methods, as peers behind one call: the search, a solver with or without it, a baseline."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from jade_torch.batching import alike, in_order, take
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
from jade_torch.estimation.assessing import count_by_trial, fitted, has_alias
from jade_torch.estimation.result import Device
from jade_torch.model.array import Array
from jade_torch.model.normalise import one_snapshot
from jade_torch.model.sky.base import CPU
from jade_torch.model.sky.near import NO_SPAN
from jade_torch.model.sources import Located, Observation, Sources, on_device, padded
from jade_torch.model.status import Status
from jade_torch.names import METHODS
from jade_torch.search import ml
from jade_torch.search.records import Effort
from jade_torch.solver.ialm import Solver, as_start, check_takes
from jade_torch.solver.settings import PAPER
from jade_torch.solver.weights import load_weights
from jade_torch.storage import PathLike
from jade_torch.tensors import on_host


class Method(ABC):
    """A way to find the sources of one array, in observations whose columns have ‖Y‖² = N.

    Attributes:
        directions: how many it holds for each snapshot, which sets the size of a batch.
        effort: that of the search, if it runs.
        solver: the solver, if one runs.
        is_compiled: whether it is the search alone, which takes NumPy arrays at any scale.
        takes_gaps: whether it can solve snapshots together that lack different sensors.
        hears_noise: whether it takes all of a covariance, and not the signal subspace alone.
        differentiable: whether a gradient passes through its steps.
        ends_at_optimum: whether it ends at one of the likelihood, which can then give a gradient.
    """

    array: Array
    directions: int
    effort: Effort | None = None
    solver: Solver | None = None
    is_compiled, takes_gaps, hears_noise = False, True, False
    differentiable, ends_at_optimum = False, True

    @abstractmethod
    def on(self, array: Array) -> "Method":
        """Return the same method for an array that has lost sensors, or has been whitened."""

    @abstractmethod
    def locate(self, observed: Observation, K: int) -> Located:
        """Find the directions of K sources."""

    def assess(self, observed: Observation, located: Located, marks_weak: bool) -> Sources:
        """Complete the `located` directions with all else that a result says of them."""
        return fitted(self.array, observed, located, marks_weak)

    def find(self, observed: Observation, K: int | None, slots: int) -> Sources:
        """Locate and assess K sources in single snapshots, or count up to `slots` of them."""

        def solve(observed: Observation, count: int) -> Sources:
            return self.assess(observed, self.locate(observed, count), marks_weak=K is not None)

        if K is not None:
            return solve(observed, K)
        return count_by_trial(solve, self.array, observed, slots, self.array.max_sources)


class Search(Method):
    """The compiled maximum-likelihood search, over the whole view or from its first start."""

    effort: Effort
    directions = 100  # it holds one snapshot at a time, so a batch is bounded by its results
    is_compiled = True

    def __init__(self, array: Array, effort: Effort) -> None:
        self.array, self.effort = array, effort

    def on(self, array: Array) -> Method:
        return Search(array, self.effort)

    def locate(self, observed: Observation, K: int) -> Located:
        found = ml.locate(self.array, observed, K, self.effort)
        if not self._may_miss_alias(observed):
            return found
        return found._replace(ambiguous=has_alias(self.array, found.points, observed.mask))

    def assess(self, observed: Observation, located: Located, marks_weak: bool) -> Sources:
        given, K = observed._replace(starts=located.points[:, None]), located.points.shape[1]
        found = ml.search(self.array, given, K, Effort.AS_GIVEN, marks_weak=marks_weak)
        found = on_device(found, observed.Y.device)
        status = _worse(located.status, found.status)
        return found._replace(status=status, ambiguous=found.ambiguous | located.ambiguous)

    def find(self, observed: Observation, K: int | None, slots: int) -> Sources:
        """Return NumPy arrays, which spares a single call the cost of tensors."""
        found = ml.search(
            self.array, observed, slots, self.effort, counts=not K, marks_weak=bool(K)
        )
        if not self._may_miss_alias(observed):
            return found
        points = self.array.sky.cosines(torch.tensor(found.direction, device=CPU))
        mask = None if observed.mask is None else torch.tensor(on_host(observed.mask), device=CPU)
        aliased = has_alias(self.array, points, mask).numpy()
        return found._replace(ambiguous=found.ambiguous | aliased)

    def _may_miss_alias(self, observed: Observation) -> bool:
        """Whether a grating lobe may be in view, which a lone descent never looks at."""
        if self.effort == Effort.GLOBAL:
            return False
        return observed.mask is not None or self.array.sky.lobes.are_grating


class Iterated(Method):
    """A solver alone: its four updates and its head make the answer."""

    solver: Solver
    differentiable, ends_at_optimum = True, False

    def __init__(self, solver: Solver, is_start: bool = False) -> None:
        self.solver, self.array = solver, solver.array
        self._as_far_as_head = as_start(solver) if is_start else solver.uncorrected()
        # The iALM's matrices weigh about as much as a grid of N² directions, and more in rounds.
        self.directions = 3 * max(self.array.sky.grid_size, self.array.num_sensors**2)

    def on(self, array: Array) -> Method:
        return Iterated(self.solver.for_array(array))

    def locate(self, observed: Observation, K: int) -> Located:
        # A few learned rounds end far above the rounding of single precision, which is faster.
        is_shallow = self.solver.rounds is not None and self.solver.rounds.learnable
        if is_shallow and torch.is_inference_mode_enabled():
            observed = observed._replace(Y=observed.Y.to(torch.complex64))
        points, status = self.iterate(observed, K)
        return Located(points, status, has_alias(self.array, points.detach(), observed.mask))

    def iterate(self, observed: Observation, K: int) -> tuple[Tensor, Tensor]:
        """Return the head's points (B, K, D) and their status (B,), in the data's precision."""
        sky, y = self.array.sky, one_snapshot(observed.Y)
        # A subclass of the user's own need take these only if they are given.
        given = {} if observed.mask is None else {"mask": observed.mask}
        if observed.starts is not None:
            starts = pad(observed.starts[:, 0, :K], (0, 0, 0, K), value=torch.nan)[:, :K]
            given["init"] = sky.direction(starts)
        if given:
            named = " and ".join(f"`{name}=`" for name in given)
            check_takes(self.solver, named, y, K, **given)
        solution = self._as_far_as_head(y, K, **given)
        return sky.cosines(solution.direction), solution.status


class Refined(Search):
    """A solver, and then the search, which has the solver's answer as one more start."""

    solver: Solver
    is_compiled = False

    def __init__(self, solver: Solver) -> None:
        super().__init__(solver.array, Effort.GLOBAL)
        self.solver, self._first = solver, Iterated(solver, is_start=True)
        self.directions = self._first.directions

    def on(self, array: Array) -> Method:
        return Refined(self.solver.for_array(array))

    def locate(self, observed: Observation, K: int) -> Located:
        # A solver sees one snapshot, whatever it is given, and only many can hold more sources.
        if self.array.max_sources < K:
            return super().locate(observed, K)
        # The search ends in double precision, so its start need not.
        rough = observed._replace(Y=observed.Y.to(torch.complex64), starts=None)
        points, status = self._first.iterate(rough, K)
        starts = _together(points[:, None].double(), observed.starts)
        found = super().locate(observed._replace(starts=starts), K)
        return found._replace(status=_worse(found.status, status))

    def find(self, observed: Observation, K: int | None, slots: int) -> Sources:
        if self.solver.follows_search:  # then it need not go before it too
            return super().find(observed, K, slots)
        if K is not None:
            return self.assess(observed, self.locate(observed, K), marks_weak=True)
        # The search counts, and each snapshot is then solved once, for its own K.
        counted, parts = on_device(super().find(observed, None, slots), observed.Y.device), []
        for count, rows in alike(counted.count.tolist()):
            found = take(counted, rows)
            if count:
                starts = self.array.sky.cosines(found.direction[:, None, :count])
                some = take(observed, rows)._replace(starts=starts)
                solved = self.assess(some, self.locate(some, count), marks_weak=False)
                found = padded(solved, slots)._replace(truncated=found.truncated)
            parts.append((rows, found))
        return in_order(parts)


# From an array, columns (B, N, L) and K, to the points, and perhaps whether they converged (B,).
_Find = Callable[[Array, Tensor, int], Tensor | tuple[Tensor, Tensor]]


class Baseline(Method):
    """One of the classical estimators that the others are measured against."""

    takes_gaps = False

    def __init__(self, name: str, array: Array) -> None:
        N, self._name, self.array = array.num_sensors, name, array
        spectra = (N // 4 + 1) * GRID_POINTS
        known: dict[str, tuple[_Find, int]] = {
            "beamformer": (beamformer, GRID_POINTS),
            "mvdr": (mvdr, spectra),
            "iaa": (iaa, spectra),
            "music": (music, GRID_POINTS),
            "rb-music": (real_beamspace_music, GRID_POINTS),
            "esprit": (esprit, N**2),
            "anm": (anm, GRID_POINTS),
            "lasso": (lasso, GRID_POINTS // 4),
            "sbl": (sbl, array.sky.grid_size),
            "nomp": (nomp, 10 * N),
        }
        self._find, self.directions = known[name]
        self.hears_noise = name in ("beamformer", "mvdr", "iaa")
        self.ends_at_optimum = name in ("sbl", "nomp")
        checks: dict[str, Callable] = {
            "rb-music": real_beams,
            "esprit": check_esprit,
            "anm": check_anm,
        }
        if name in checks:  # an array of the wrong shape is refused before any work
            checks[name](array)

    def on(self, array: Array) -> Method:
        return Baseline(self._name, array)

    def locate(self, observed: Observation, K: int) -> Located:
        found = self._find(self.array, observed.Y.to(torch.complex128), K)
        if isinstance(found, Tensor):
            found = found, found[:, 0, 0] < torch.inf
        points, status = found[0], torch.where(found[1], Status.OK, Status.ITERATION_LIMIT)
        return Located(points, status, has_alias(self.array, points.detach(), None))


def chosen(method: str | Solver | None, refine: bool, device: Device | None) -> str | Solver:
    """Return `method`, or the search, unless the other arguments ask for what the solver has."""
    if method is None:
        return "ml" if refine and (device is None or str(device).startswith("cpu")) else "jade"
    if not isinstance(method, Solver) and method not in METHODS:
        raise ValueError(f"unknown method {method!r}: expected one of {', '.join(METHODS)}")
    return method


def name_of(method: str | Solver) -> str:
    """Return what a result calls a method."""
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
    if array.imperfections.span and method != "ml":
        raise ValueError(NO_SPAN.format(f"the method {name_of(method)!r}"))
    if isinstance(method, str):
        if weights is None:
            return _built_in(method, array, refine, device)
        method = _frozen(weights, array, device)
    elif weights is not None:
        raise ValueError("a Solver has its own weights: drop `weights=`, or use 'unrolled'")
    elif array not in (method.array, method.learned_array):
        raise ValueError(f"the solver was built for another array: {method.array}")
    elif method.sensors is not None:
        method = method.for_array(method.learned_array)
    return Refined(method) if refine else Iterated(method)


@lru_cache(maxsize=64)
def _built_in(name: str, array: Array, refine: bool, device: torch.device) -> Method:
    if name == "ml":
        return Search(array, Effort.GLOBAL if refine else Effort.LOCAL)
    if name == "paper":
        return Iterated(Solver(array, PAPER))
    if name in ("jade", "unrolled"):
        solver = Solver(array) if name == "jade" else _frozen(None, array, device)
        return Refined(solver) if refine else Iterated(solver)
    return Baseline(name, array)


@torch.inference_mode(False)
def _frozen(weights: PathLike | None, array: Array, device: torch.device) -> Solver:
    return load_weights(weights, array).requires_grad_(False).to(device)


def _together(starts: Tensor, others: Tensor | None) -> Tensor:
    """Join two sets of starts (B, S, k, D), with NaN where one has fewer sources."""
    sets = [starts] if others is None else [starts, others]
    most = max(each.shape[2] for each in sets)
    return torch.cat(
        [pad(each, (0, 0, 0, most - each.shape[2]), value=torch.nan) for each in sets], 1
    )


def _worse(status: Tensor, other: Tensor) -> Tensor:
    """Return `status`, unless the `other` stage failed."""
    return status.where(other != Status.NUMERICAL_FAILURE, other)
