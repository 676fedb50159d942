"""Rounds: iterations whose constraint follows the estimate.

At the K directions that the head last read, T must meet T·[A, ∂A/∂u, ∂A/∂v] = [B, ∂B/∂u, ∂B/∂v].
Ty is then the virtual array's snapshot to first order in the directions' errors, and the whitened
data term is the misfit of y itself. So a fixed point is a stationary point of the likelihood.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.model.likelihood import fit_at
from jade_torch.model.linalg import Scalar, energy, outer, power
from jade_torch.model.manifold import Manifold, manifold_of
from jade_torch.solver.state import Problem, State
from jade_torch.solver.virtual import virtual_response_and_slopes

# The constraint must hold tightly, as far as complex64 allows.
LAMBDA_T, BETA, EPSILON = 0.1, 1e3, 1e-6
# W starts as [B·w; s̄ᵀ/w] with w = INERTIA·√|s|. A smaller R follows x more readily.
INERTIA = 0.45
# The typical size of each value of `cues`.
TYPICAL_CUES = (2.0, 0.01, 0.4, 0.3)
# Keeps the amplitudes of coincident directions finite.
_RIDGE = 1e-4
_SLOPE_WEIGHT = 1e-3
# A change in the fitted signal's energy that complex64 cannot resolve.
_ROUNDING = 2e-9


class Estimate(NamedTuple):
    """The head's directions, and how they fit the snapshot, in double precision."""

    uv: Tensor  # (B, K, 2), in the solver's own precision
    amplitude: Tensor  # (B, K, 1) complex
    misfit: Tensor  # (B,) per degree of freedom: the noise power; infinite where uv is not finite
    curvature: Tensor  # (B, 2K, 2K), as in `Fit`


def assess(manifold: Manifold, y: Tensor, uv: Tensor) -> Estimate:
    """Fit amplitudes to `y` (B, N, 1) at directions (B, K, 2), which do not move."""
    exact = manifold_of(manifold.array, torch.complex128, y.device)
    fit = fit_at(exact, y.to(exact.dtype), uv.double().nan_to_num(), _RIDGE)
    misfit = (fit.misfit - _RIDGE * energy(fit.amplitude)).abs() / (y.shape[-2] - 2 * uv.shape[-2])
    misfit = misfit.where(uv.isfinite().all(-1).all(-1), torch.inf)
    return Estimate(uv, fit.amplitude, misfit, fit.curvature)


def constraint_at(manifold: Manifold, side: int, y: Tensor, uv: Tensor) -> Problem:
    """The problem of a round at `uv` (B, K, 2): 3K columns of equal length."""
    A, B = manifold.response_and_slopes(uv), virtual_response_and_slopes(side, uv)
    scale = (power(A).mean(-2, keepdim=True) + 1e-12).rsqrt()
    g = torch.ones_like(scale)
    if A.shape[-1] > A.shape[-2]:  # no T meets them all, and only the slopes can give way unbiased
        g[..., uv.shape[-2] :] = _SLOPE_WEIGHT
    return Problem.from_directions(y, A * scale, B * scale, g / g.sum(-1, keepdim=True))


def gain(problem: Problem) -> Tensor:
    """How much T must amplify a slope, (B, 1, 1), which sets the scale of TTᴴ and so of β_Z."""
    slopes = problem.B[..., problem.B.shape[-1] // 3 :]
    return (energy(slopes) / (slopes.shape[-1] * problem.A.shape[-2]))[:, None, None]


def first_state(state: State, problem: Problem, estimate: Estimate, inertia: Scalar) -> State:
    """The first stage's `state`, with W rebuilt on the estimate, and without its duals."""
    K = estimate.uv.shape[-2]
    s = estimate.amplitude.to(problem.B.dtype)
    w = inertia * (power(s) + 1e-4).pow(0.25).mT
    B = problem.B[..., :K] / problem.B[..., :1, :K].abs()
    W = torch.cat([B * w, s.mH / w], -2)
    zero, beta = torch.zeros_like(problem.B), torch.full_like(state.beta, BETA)
    return state._replace(W=W, WW=outer(W), E=zero, U=zero, V=torch.zeros_like(state.V), beta=beta)


def carried_state(state: State, before: Tensor, after: Tensor) -> State:
    """`state`, with the columns of U and E in the order of the directions `after` (B, K, 2)."""
    K, nearest = after.shape[-2], _moves(before, after).square().sum(-1).argmin(-1)
    columns = torch.cat([nearest, nearest + K, nearest + 2 * K], -1)[:, None]
    return state._replace(
        E=state.E.take_along_dim(columns, -1), U=state.U.take_along_dim(columns, -1)
    )


def cues(manifold: Manifold, estimate: Estimate) -> Tensor:
    """(B, 4) for a `Schedule`: K, the noise, the weakest power, and how close the sources are."""
    uv, noise = estimate.uv.nan_to_num(), estimate.misfit.clamp_max(10) + 1e-6
    K, squared = uv.shape[-2], _moves(uv, uv).square().sum(-1) / manifold.beamwidth**2
    crowding = (1 / (1 + 4 * squared)).sum((-2, -1)) / K - 0.9
    weakest = power(estimate.amplitude).amin((-2, -1)) + 1e-4
    return torch.stack([torch.full_like(noise, K), noise, weakest, crowding], -1).to(uv.dtype)


def is_done(before: Estimate, after: Estimate, tolerance: float) -> Tensor:
    """Whether (B,) the move changed the fitted signal by under `tolerance` times the noise."""
    moves = _moves(before.uv, after.uv).double()
    nearest = moves.square().sum(-1).argmin(-1)[..., None, None]
    move = moves.take_along_dim(nearest, 2)[:, :, 0].mT.flatten(1)
    change = (move[:, None] @ after.curvature @ move[..., None]).flatten()
    return ~(change > tolerance * after.misfit + _ROUNDING)


def _moves(before: Tensor, after: Tensor) -> Tensor:
    """(B, K, K, 2): to each direction `after` from each one `before`; the head keeps no order."""
    return after[:, :, None] - before[:, None]
