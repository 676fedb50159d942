"""The gradient of directions that a descent found, by the implicit function theorem."""

import torch
from torch import Tensor

from jade_torch.estimation.methods import Method
from jade_torch.model.likelihood import fit_at, prior_ridge
from jade_torch.model.linalg import energy, invert, load_diagonal, power
from jade_torch.model.manifold import Manifold, manifold_of
from jade_torch.model.sources import Sources
from jade_torch.search.records import Effort

# Directions more than this many beamwidths from an optimum are not at one, and get no gradient.
_CONVERGED = 0.01


def with_gradient(manifold: Manifold, Y: Tensor, points: Tensor, has_prior: bool) -> Tensor:
    """`points` (B, K, D), unchanged in value, as the function of `Y` (B, N, L) that the optimum is.

    An optimum p, on the edge of the view too, is a zero of G(p, Y) = p − clip(p − η·gradient). So
    it moves by −(∂G/∂p)⁻¹·∂G/∂Y·dY.
    """
    sky = manifold.sky

    def fixed_point_gap(at: Tensor, Y: Tensor) -> Tensor:
        fit = fit_at(manifold, Y, at, prior_ridge(manifold, Y, at) if has_prior else 0.0)
        eta = 1 / (fit.curvature.detach().diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True) + 1e-12)
        return (at - sky.clip(sky.moved(at, -eta * fit.gradient))).flatten(1)

    # Snapshots are independent, so the Jacobian of their sum holds that of each.
    slopes = torch.func.jacrev(lambda at: fixed_point_gap(at, Y.detach()).sum(0))(points)
    inverse = invert(load_diagonal(slopes.transpose(0, 1).flatten(2), 1e-12))
    G = fixed_point_gap(points, Y)
    remaining = (inverse @ G.detach()[..., None]).abs().amax(-2, keepdim=True)
    inverse = inverse.where(remaining < _CONVERGED * sky.beamwidth, 0)
    return points - (inverse @ (G - G.detach())[..., None]).view_as(points)


def depending_on(Y: Tensor, method: Method, found: Sources, has_gaps: bool = False) -> Sources:
    """Give the directions of `found` their gradient in the snapshots `Y` (B, N, L)."""
    Y, sky = Y.to(torch.complex128), method.array.sky
    manifold = manifold_of(method.array, Y.dtype, Y.device)
    manifold = manifold.with_gaps() if has_gaps else manifold
    direction, has_prior = found.direction.clone(), method.effort == Effort.GLOBAL
    for K in map(int, found.count.unique()):
        if K:
            rows = found.count == K
            at, fitted = found.direction[rows, :K], _as_fitted(Y[rows], K)
            moving = sky.direction(with_gradient(manifold, fitted, sky.cosines(at), has_prior))
            direction[rows, :K] = at + (moving - moving.detach())
    return found._replace(direction=direction)


def leading_columns(Y: Tensor, count: int) -> Tensor:
    """The strongest columns, less the noise that the others show, normalised again."""
    if Y.shape[-1] <= count:
        return Y
    eigenvalues = power(Y).sum(-2, keepdim=True)
    noise = eigenvalues[..., count:].sum(-1, keepdim=True) / (Y.shape[-2] - count)
    excess = eigenvalues[..., :count] - 0.999 * noise  # never all zero, so that it normalises
    share = excess / excess.sum(-1, keepdim=True)
    return Y[..., :count] * (share * Y.shape[-2] / eigenvalues[..., :count]).sqrt()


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
