"""Sparse Bayesian learning with refinement, the strongest rival known to us."""

import torch
from torch import Tensor

from jade_torch.model.array import Array
from jade_torch.model.manifold import manifold_of
from jade_torch.model.sources import Observation
from jade_torch.model.status import Status
from jade_torch.search.ml import locate
from jade_torch.search.records import Effort
from jade_torch.solver.focus.focus import EXPONENT, Focus


def sbl(array: Array, Y: Tensor, num_sources: int) -> tuple[Tensor, Tensor]:
    """Descend once from the K heaviest clusters of the solver's own Focus on `Y` (B, N, L).

    Returns:
        The directions (B, K, D), and whether the descent converged (B,).
    """
    focus = Focus(array, keep=max(24, 8 * num_sources), exponent=EXPONENT, passes=4)
    manifold = manifold_of(array, torch.complex128, Y.device)
    single = manifold.to(torch.complex64)
    start = focus.restarts(focus, single, Y.to(single.dtype), num_sources)[1]
    observed = Observation(Y, starts=start[:, None])
    points, status, _ = locate(array, observed, num_sources, Effort.LOCAL)
    return points, status == Status.OK
