"""The methods of a benchmark, as functions of one form."""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from jade_torch.benchmark.study import Study
from jade_torch.estimation.estimate import estimate
from jade_torch.estimation.methods import bind, name_of
from jade_torch.model.array import Array, check_num_sources
from jade_torch.model.counting import MAX_COUNT
from jade_torch.model.directions import to_direction
from jade_torch.names import BENCHMARK_METHODS, METHODS
from jade_torch.solver.ialm import Solver
from jade_torch.storage import PathLike
from jade_torch.tensors import on_host

# (snapshots (B, N) or (B, L, N), array, K or None) to a `Result`, or to angles (B, K) in degrees.
Estimator = Callable[[np.ndarray, Array, Any], Any]
# Programs may have given any later name to a method of their own, which then stands.
RESERVED = {"jade", "unrolled", "paper", "music", "rb-music", "lasso", "nomp", "sbl"}
RESERVED |= {"jade-unrefined", "unrolled-unrefined"}


class Catalogue(NamedTuple):
    """What the names of one run stand for."""

    study: Study
    custom: Mapping[str, Estimator | Solver]
    weights: PathLike | None
    device: torch.device

    def chosen(self, names: Sequence[str] | None) -> dict[str, Estimator]:
        """Return the named methods and the user's own. None takes all that suit but the slowest."""
        if isinstance(names, str):
            raise ValueError(f"`methods=` takes a list of names, such as [{names!r}]")
        if taken := set(self.custom) & {*RESERVED, *(names or ())}:
            raise ValueError(f"the name {min(taken)!r} is a built-in method's: choose another")
        found = {name: self.estimator(name) for name in names or ()}
        for name in () if names is not None else [n for n in METHODS if n != "anm"]:
            try:
                found[name] = self.estimator(name)
            except ValueError as error:
                if self.weights and name == "unrolled":
                    raise
                print(f"left out {name}: {error}", file=sys.stderr)
        if self.weights and not any(name.startswith("unrolled") for name in found):
            raise ValueError(
                "`weights=` is for the method 'unrolled': add that, or drop the weights"
            )
        if not found and not self.custom:
            raise ValueError("there is no method to run: name one in `methods=`")
        return found | {name: self.estimator(name) for name in self.custom}

    def estimator(self, name: str) -> Estimator:
        """The one of this name, if it suits every array of the study."""
        own, plain = self.custom.get(name), name.removesuffix("-refined")
        if own is not None:
            return self._built(own, refine=False) if isinstance(own, Solver) else own
        if plain != name and (plain in self.custom or plain in METHODS):
            first = self.custom.get(plain, plain)
            if isinstance(first, Solver) or first in ("ml", "jade", "unrolled"):
                return self._built(first, refine=True)
            return partial(_refined, self.estimator(plain))
        if name not in BENCHMARK_METHODS:
            raise ValueError(
                f"unknown method {name!r}: expected {', '.join(BENCHMARK_METHODS)}; or NAME-refined"
            )
        return self._built(name.removesuffix("-unrefined"), not name.endswith("-unrefined"))

    def _built(self, method: str | Solver, refine: bool) -> Estimator:
        weights = self.weights if method == "unrolled" else None
        for point in self.study.points:
            study = self.study.at(**dict(point))
            array = study.heard(study.snr_db[0], 0)[0] if study.missing_sensors else study.array
            most = study.array.sky.identifiable(study.num_snapshots, missing=study.missing_sensors)
            check_num_sources(study.num_sources, array, most)
            bound = bind(_for(method, self.study.array, array), array, refine, weights)
            if bound.differentiable and study.num_sources > array.max_sources:
                raise ValueError(
                    f"{name_of(method)} alone sees one snapshot, which holds at most "
                    f"{array.max_sources} sources on this array: follow it with Refine"
                )

        # A count must have room for the truth, and for one too many.
        slots = 1 + int(max(self.study.sweep.get("num_sources", [self.study.num_sources])))

        def estimator(y: np.ndarray, array: Array, K: int | None) -> Any:
            how: dict[str, Any] = {"refine": refine, "weights": weights, "device": self.device}
            how |= {"max_sources": slots} if K is None and slots > MAX_COUNT else {}
            return _estimate(y, array, K, method=_for(method, self.study.array, array), **how)

        return estimator


def angles_of(answer: Any) -> list[np.ndarray]:
    """The azimuths and the elevations in what a method returned."""
    pair = (answer.azimuth, answer.elevation) if hasattr(answer, "azimuth") else answer
    return [np.asarray(on_host(angles), float) for angles in pair]


def _for(method: str | Solver, whole: Array, array: Array) -> str | Solver:
    """A user's solver follows the study's array, as that changes its sensors."""
    return method.for_array(array) if isinstance(method, Solver) and array != whole else method


def _estimate(y: np.ndarray, array: Array, K: int | None, **how: Any) -> Any:
    return estimate(y, array, K, combine="each" if y.ndim > 2 else False, **how)


def _refined(first: Estimator, y: np.ndarray, array: Array, K: int | None) -> Any:
    """Refine: the search, with the first method's answer as one more start."""
    return _estimate(y, array, K, init=to_direction(*angles_of(first(y.copy(), array, K))))
