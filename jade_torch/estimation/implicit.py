"""A gradient for directions that a descent found, by the implicit function theorem."""

import torch
from torch import Tensor

from jade_torch.model.likelihood import fit_at, prior_ridge
from jade_torch.model.linalg import invert, load_diagonal
from jade_torch.model.manifold import Manifold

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
