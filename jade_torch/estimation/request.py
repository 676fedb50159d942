"""What a call asks for, and how that is resolved against the sensors that some rows have."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from jade_torch.estimation.methods import Method, bind, name_of
from jade_torch.estimation.result import as_double
from jade_torch.estimation.rows import Colour
from jade_torch.estimation.screening.channels import live_channels
from jade_torch.model.array import Array, changed
from jade_torch.model.counting import DEFAULT, Rule
from jade_torch.model.sky.base import CPU
from jade_torch.solver.ialm import Solver
from jade_torch.storage import PathLike
from jade_torch.tensors import Values, transformed


@dataclass(slots=True)
class Options:
    """The arguments of `estimate` that hold for all its rows, once they have been checked."""

    num_sources: int | None = None
    method: str | Solver = "ml"
    refine: bool = True
    weights: PathLike | None = None
    rule: Rule = DEFAULT
    device: torch.device = CPU
    differentiable: bool = False

    @property
    def name(self) -> str:
        """What a result calls the method."""
        return name_of(self.method)

    def resolve(
        self, array: Array, left_out: tuple[int, ...] = (), colour: Colour | None = None
    ) -> "Request":
        """Bind the method to `array`, less the channels `left_out`, whitened against a `colour`."""
        method = bind(self.method, array, self.refine, self.weights, self.device)
        if not left_out and colour is None:
            return Request(self, method)
        live = tuple(live_channels(array, left_out, self.method))
        working, whitener = _working(method.array, live, colour)
        return Request(self, method.on(working), list(live) if left_out else None, whitener)


class Request(NamedTuple):
    """A call, resolved for rows whose noise is then white at every sensor of the method's array."""

    options: Options
    method: Method
    live: list[int] | None = None  # the channels that remain, unless all do
    whitener: np.ndarray | None = None  # (n, n), unless their noise is white already

    def snapshots(self, y: Values) -> Values:
        """Return snapshots (..., N) of the whole array as the method's array hears them."""
        y = y if self.live is None else y[..., self.live]
        return y if self.whitener is None else transformed(as_double(y), self.whitener.T)

    def covariances(self, R: torch.Tensor) -> torch.Tensor:
        """Return covariances (B, N, N) of the whole array as the method's array hears them."""
        R = R if self.live is None else R[:, self.live][..., self.live]
        if self.whitener is None:
            return R
        W = R.new_tensor(self.whitener)
        return W @ R @ W.mH


@lru_cache(maxsize=64)
def _working(
    array: Array, live: tuple[int, ...], colour: Colour | None
) -> tuple[Array, np.ndarray | None]:
    array = array.subset(live) if len(live) < array.num_sensors else array
    if colour is None:
        return array, None
    whitener = np.linalg.inv(np.linalg.cholesky(np.array(colour)[np.ix_(live, live)]))
    return changed(array, array.imperfections.mixed(whitener)), whitener
