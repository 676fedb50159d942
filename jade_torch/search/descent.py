"""Levenberg-Marquardt descent of the least-squares misfit, inside the unit disc."""

from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.batching import choose, iterate
from jade_torch.model.directions import into_disc
from jade_torch.model.likelihood import Fit, fit_at
from jade_torch.model.linalg import Scalar, load_diagonal, solve
from jade_torch.model.manifold import Manifold

# The misfit of normalised data is known no better than this.
_ROUNDING = 1e-13


class _Carry(NamedTuple):
    fit: Fit
    damping: Tensor  # (B, 1, 1), relative to the mean curvature
    step: Tensor  # (B, K, 2): the move to try next


def descend(
    manifold: Manifold, Y: Tensor, uv: Tensor, steps: int, tolerance: float, ridge: Scalar = 0.0
) -> tuple[Fit, Tensor]:
    """Descend from `uv` (B, K, 2) on the columns `Y` (B, N, L), complex128.

    A snapshot stops once a step promises less than `tolerance` times its misfit, to which a
    `ridge` ρ adds ρ‖S‖².

    Returns:
        The fit, whose misfit is never above the start's, and whether it converged (B,).
    """
    # A linear model of the response holds for a fraction of a beamwidth.
    reach = 0.65 * manifold.beamwidth

    def propose(fit: Fit, damping: Tensor) -> tuple[_Carry, Tensor]:
        size = fit.curvature.diagonal(dim1=-2, dim2=-1).mean(-1)[:, None, None] + _ROUNDING
        curvature = load_diagonal(fit.curvature + size * _horizon_wall(fit), size * damping)
        step = solve(curvature, fit.descent[..., None])[..., 0]
        promised = (step * fit.descent).sum(-1)
        step = step * (reach / step.abs().amax(-1, keepdim=True)).clamp_max(1)
        carry = _Carry(fit, damping, step.unflatten(-1, (2, -1)).mT)
        return carry, ~(promised > tolerance * fit.misfit + _ROUNDING)

    def advance(_: int, carry: _Carry, data: tuple[Tensor, Scalar]) -> tuple[_Carry, Tensor]:
        Y, ridge = data
        trial = fit_at(manifold, Y, into_disc(carry.fit.uv + carry.step), ridge)
        better = trial.misfit < carry.fit.misfit
        damping = torch.where(better[:, None, None], carry.damping / 5, carry.damping * 6 + 3e-3)
        return propose(choose(better, trial, carry.fit), damping)

    first, _ = propose(fit_at(manifold, Y, uv, ridge), uv.new_full((len(uv), 1, 1), 1e-3))
    last, converged = iterate(advance, first, (Y, ridge), steps)
    assert converged is not None
    return last.fit, converged


def _horizon_wall(fit: Fit) -> Tensor:
    """A stiff spring (B, 2K, 2K) on sources that push on the horizon, so they slide along it."""
    uv = fit.uv.mT
    pushing = (fit.descent.view_as(uv) * uv).sum(-2) > 0
    blocked = pushing & (uv.square().sum(-2) > 1 - 1e-9)
    normals = torch.diag_embed(uv * blocked[:, None]).flatten(-3, -2)
    return 1e6 * normals @ normals.mT
