"""A gradient for directions that a descent found, by the implicit function theorem."""

import torch
from torch import Tensor

from jade_torch.model.likelihood import fit_at, freedom
from jade_torch.model.linalg import energy, invert, load_diagonal
from jade_torch.model.manifold import Manifold
from jade_torch.search.descent import Seen
from jade_torch.search.refine import prior

# Directions more than this many beamwidths from an optimum are not at one, and get no gradient.
_CONVERGED = 0.01


def with_gradient(manifold: Manifold, seen: Seen, points: Tensor, has_prior: bool) -> Tensor:
    """`points` (B, K, D), unchanged in value, as the function of `seen.Y` that the optimum is.

    An optimum p, on the edge of the view too, is a zero of G(p, Y) = p − clip(p − η·gradient).
    So it moves by −(∂G/∂p)⁻¹·∂G/∂Y·dY.
    """
    sky, K, at = manifold.sky, points.shape[1], points.detach().requires_grad_()
    fit = fit_at(manifold, seen.Y, at)
    if has_prior:
        ridge = prior(fit.misfit / freedom(manifold, seen.Y, K), energy(fit.amplitude), K)
        fit = fit_at(manifold, seen.Y, at, ridge)
    eta = 1 / (fit.curvature.detach().diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True) + 1e-12)
    G = (at - sky.clip(sky.moved(at, -eta * fit.gradient), seen.zoom)).flatten(1)
    rows = [torch.autograd.grad(entry.sum(), at, retain_graph=True)[0] for entry in G.unbind(-1)]
    inverse = invert(load_diagonal(torch.stack(rows, 1).flatten(2), 1e-12))
    remaining = (inverse @ G.detach()[..., None]).abs().amax(-2, keepdim=True)
    inverse = inverse.where(remaining < _CONVERGED * sky.beamwidth, 0)
    return points - (inverse @ (G - G.detach())[..., None]).view_as(points)
