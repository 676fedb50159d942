"""The gradient of refined directions, for one snapshot of each scene or for several."""

import torch
from torch import Tensor

from jade_torch.batching import alike
from jade_torch.estimation.covariances.root_fits import leading_columns
from jade_torch.estimation.implicit import with_gradient
from jade_torch.estimation.methods import Method
from jade_torch.model.linalg import energy
from jade_torch.model.manifold import manifold_of
from jade_torch.model.sources import Sources
from jade_torch.search.records import Effort


def depending_on(Y: Tensor, method: Method, found: Sources, has_gaps: bool = False) -> Sources:
    """The same sources, whose directions now depend on the snapshots `Y` (B, N, L)."""
    Y, sky = Y.to(torch.complex128), method.array.sky
    manifold = manifold_of(method.array, Y.dtype, Y.device)
    manifold = manifold.with_gaps() if has_gaps else manifold
    direction, has_prior = found.direction.clone(), method.effort == Effort.GLOBAL
    for K, rows in alike(found.count.tolist()):
        if K:
            at, fitted = found.direction[rows, :K], _as_fitted(Y[rows], K)
            moving = sky.direction(with_gradient(manifold, fitted, sky.cosines(at), has_prior))
            direction[rows, :K] = at + (moving - moving.detach())
    return found._replace(direction=direction)


def _as_fitted(Y: Tensor, K: int) -> Tensor:
    """The columns to which the search fitted K sources, with ‖Y‖² = N."""
    Y = Y / Y.detach().abs().amax((1, 2), keepdim=True)
    if Y.shape[-1] > K:
        # Equal singular values, as exact data have, leave their vectors no gradient.
        steps = torch.arange(1, Y.shape[-1] + 1, device=Y.device)
        U, values, _ = torch.linalg.svd(
            Y + 1e-9 * steps * torch.eye(*Y.shape[1:], device=Y.device), full_matrices=False
        )
        Y = leading_columns(U * values[:, None], K)
    return Y * (Y.shape[1] / energy(Y)).sqrt()[:, None, None]
