"""The four steps of the inexact augmented Lagrangian method, for the problem

    min ½‖Ty − x‖² + N·λ_T‖T‖² + λ_X·(tr R / M + t)/2
    s.t. TA − B = E,  |Eₘᵢ| ≤ εᵢ,  Z = [[R, x], [xᴴ, t]] = WWᴴ,  R two-level Toeplitz

whose augmented Lagrangian adds (N·β/2)·Σᵢ gᵢ‖(TA − B − E + U)ᵢ‖² + (β_Z/2)·‖Z − WWᴴ + V‖².
Each step maps `(state, problem, constants)` to a new state.
"""

import torch
from torch import Tensor, nn

from jade_torch.model.linalg import Scalar, divide_positive, energy, invert, load_diagonal, power
from jade_torch.solver.state import Constants, Problem, State
from jade_torch.solver.virtual import nearest_toeplitz

# Keeps WᴴW invertible when the data hold fewer sources than W has columns.
_FACTOR_RIDGE = 1e-4


class TUpdate(nn.Module):
    """Minimise over T, a ridge regression:

    T = (x·yᴴ/(βN) + (B + E − U)·ΓAᴴ)·(y·yᴴ/(βN) + AΓAᴴ + 2λ_T/β·I)⁻¹
    """

    def forward(self, state: State, problem: Problem, constants: Constants) -> State:
        y, beta = problem.y, state.beta
        weighted_y = y.mH / (beta * y.shape[-2])
        target = torch.addcmul((problem.B + state.E - state.U) @ problem.GA, state.x, weighted_y)
        gram = torch.addcmul(problem.AGA, y, weighted_y)
        T = divide_positive(target, load_diagonal(gram, 2 * constants.lambda_T / beta))
        return state._replace(T=T, mismatch=T @ problem.A - problem.B)


class WUpdate(nn.Module):
    """Minimise over Z in closed form, then move its factor W toward Z + V. With C = WWᴴ − V:

    x = (Ty + 2β_Z·Cₓ)/(1 + 2β_Z),  R = Toeplitz(C_R) − λ_X/(2β_Z·M)·I,  t = C_t − λ_X/(2β_Z)
    """

    def forward(self, state: State, problem: Problem, constants: Constants) -> State:
        C = state.WW - state.V
        pull = 2 * state.beta_Z
        shrink = constants.lambda_X / pull
        x = (state.T @ problem.y + pull * C[..., :-1, -1:]) / (1 + pull)
        R = load_diagonal(nearest_toeplitz(C[..., :-1, :-1]), -shrink / x.shape[-2])
        Z = bordered(R, x, C[..., -1:, -1:] - shrink)
        W = factor_step(state.W, Z + state.V)
        return state._replace(Z=Z, W=W, WW=W @ W.mH)


class SlackProject(nn.Module):
    """Minimise over E: project each entry of TA − B + U on its disc of radius εᵢ."""

    def forward(self, state: State, problem: Problem, constants: Constants) -> State:
        wanted = state.mismatch + state.U
        radius = constants.epsilon * problem.leeway
        scale = radius * power(wanted).clamp_min(radius.square()).rsqrt()
        return state._replace(E=wanted * scale)


class DualUpdate(nn.Module):
    """Ascend the duals, U += TA − B − E and V += Z − WWᴴ, and raise the penalties.

    The duals are scaled, so they shrink by as much as their penalties grow.
    """

    def forward(self, state: State, problem: Problem, constants: Constants) -> State:
        step, growth, growth_Z = constants.dual_step, constants.growth, constants.growth_Z
        return state._replace(
            U=(state.U + step * (state.mismatch - state.E)) * (1 / growth),
            V=(state.V + step * (state.Z - state.WW)) * (1 / growth_Z),
            beta=state.beta * growth,
            beta_Z=state.beta_Z * growth_Z,
        )


def bordered(R: Tensor, x: Tensor, t: Tensor) -> Tensor:
    """[[R, x], [xᴴ, t]], from (..., M, M), (..., M, 1) and (..., 1, 1)."""
    return torch.cat([torch.cat([R, x], -1), torch.cat([x.mH, t], -1)], -2)


def factor_step(W: Tensor, X: Tensor) -> Tensor:
    """One Gauss-Newton step on ‖WWᴴ − X‖²: with Y = W(WᴴW)⁻¹, W ← XY − W(YᴴXY − I)/2."""
    Y = W @ invert(load_diagonal(W.mH @ W, _FACTOR_RIDGE))
    XY = (Y.mT @ X.mT).mT  # as XY, but BLAS is faster with the thin factor on the left
    return XY - W @ load_diagonal(Y.mH @ XY, -1.0) * 0.5


def objective(state: State, problem: Problem, lambda_T: Scalar, lambda_X: Scalar) -> Tensor:
    """The objective (...), without the terms that the Lagrangian adds."""
    M, N = state.T.shape[-2:]
    diagonal = state.Z.diagonal(dim1=-2, dim2=-1).real
    atomic_norm = (diagonal[..., :M].mean(-1) + diagonal[..., M]) / 2
    size, atomic_norm = energy(state.T)[..., None, None], atomic_norm[..., None, None]
    regularisers = N * lambda_T * size + lambda_X * atomic_norm
    return energy(state.T @ problem.y - state.x) / 2 + regularisers[..., 0, 0]


def gaps(state: State, problem: Problem) -> Tensor:
    """The rms entry of (TA − B − E)·Γ^½ per row, and of Z − WWᴴ: (..., 2)."""
    M = state.T.shape[-2]
    manifold = (power(state.mismatch - state.E).sum(-2) * problem.g[..., 0, :]).sum(-1) / M
    return torch.stack([manifold, energy(state.Z - state.WW) / (M + 1) ** 2], -1).sqrt()
