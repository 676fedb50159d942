"""The four steps of the inexact augmented Lagrangian method, for the problem

    min ½(Ty − x)ᴴQ(Ty − x) + N·λ_T‖T‖² + λ_X·(tr R / M + t)/2
    s.t. TA − B = E,  |Eₘᵢ| ≤ εᵢ,  Z = [[R, x], [xᴴ, t]] = WWᴴ,  R D-level Toeplitz

whose augmented Lagrangian adds (N·β/2)·Σᵢ gᵢ‖(TA − B − E + U)ᵢ‖² + (β_Z/2)·‖Z − WWᴴ + V‖².
Q is the identity, or the weight (TTᴴ + δI)⁻¹ that whitens the noise in Ty.
Each step maps `(state, problem, constants)` to a new state.
"""

from typing import Any

import torch
from torch import Tensor, nn

from jade_torch.model.linalg import (
    Scalar,
    divide_positive,
    energy,
    invert,
    invert_positive,
    is_one,
    load_diagonal,
    outer,
    power,
    solve_positive,
    times_column,
)
from jade_torch.solver.state import Constants, Problem, State
from jade_torch.solver.virtual import square, structured

# Keeps WᴴW invertible when the data hold fewer sources than W has columns.
_FACTOR_RIDGE = 1e-4
# Past these, 2λ_T/β no longer keeps the T-update's matrix definite.
MAX_PENALTY = {torch.complex64: 1e3, torch.complex128: 1e8}


class TUpdate(nn.Module):
    """Minimise over T at Q = I, a ridge regression:

    T = (x·yᴴ/(βN) + (B + E − U)·ΓAᴴ)·(y·yᴴ/(βN) + AΓAᴴ + 2λ_T/β·I)⁻¹

    With another Q, the fixed point would be that of a weight Q⁻¹ + cI, which whitens less well.
    """

    def forward(self, state: State, problem: Problem, constants: Constants) -> State:
        y, A, (N, J) = problem.y, problem.A, problem.A.shape[-2:]
        wanted, ridge = problem.B + state.E - state.U, 2 * constants.lambda_T / state.beta
        trust = (state.beta * N).reciprocal()
        if J + 1 < N:  # the same T from a smaller system, which a round's few columns allow
            columns, weights = torch.cat([A, y], -1), torch.cat([problem.g, trust], -1)
            gram = columns.mH @ columns + torch.diag_embed((ridge / weights)[..., 0, :])
            T = torch.cat([wanted, state.x], -1) @ (invert_positive(gram) @ columns.mH)
        else:
            weighted_y = y.mH * trust
            gram = load_diagonal(torch.addcmul(problem.AGA, y, weighted_y), ridge)
            T = divide_positive(torch.addcmul(wanted @ problem.GA, state.x, weighted_y), gram)
        return state._replace(T=T, mismatch=T @ A - problem.B)


class WUpdate(nn.Module):
    """Minimise over Z in closed form, then move its factor W toward Z + V. With C = WWᴴ − V:

    x = (Q + 2β_Z·I)⁻¹(Q·Ty + 2β_Z·Cₓ),  R = Toeplitz(C_R) − λ_X/(2β_Z·M)·I,  t = C_t − λ_X/(2β_Z)
    """

    def forward(self, state: State, problem: Problem, constants: Constants) -> State:
        T, give = state.T, (2 * state.beta_Z).reciprocal()
        C = state.WW - state.V
        C_x, shrink = C[..., :-1, -1:], give * constants.lambda_X
        # x = Cₓ + (I + 2β_Z·Q⁻¹)⁻¹(Ty − Cₓ), which needs no inverse of TTᴴ.
        residual = times_column(T, problem.y) - C_x
        if constants.delta is None:
            x = C_x + residual / (1 + 2 * state.beta_Z)
        else:
            x = C_x + _solve_loaded(T, give + constants.delta, residual * give)
        M, t = x.shape[-2], C[..., -1:, -1:] - shrink
        Z = structured(C, shrink / -M, x, t, constants.sides or square(M))
        if constants.relaxation is not None:
            Z = state.WW.lerp(Z, _like(constants.relaxation, Z))
        W = factor_step(state.W, Z + state.V)
        return state._replace(Z=Z, W=W, WW=outer(W))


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
        step = _like(step, state.V)
        U, beta = _ascended(state.U, state.mismatch - state.E, step, state.beta, growth)
        V, beta_Z = _ascended(state.V, state.Z - state.WW, step, state.beta_Z, growth_Z)
        return state._replace(U=U, V=V, beta=beta, beta_Z=beta_Z)


PRIMAL_UPDATES = {"t_update": TUpdate, "w_update": WUpdate, "slack_project": SlackProject}


def place_in(sweep: nn.ModuleList, name: str) -> int:
    """Where the primal update of this name stands in a `sweep` that may have been rearranged."""
    for index, update in enumerate(sweep):
        if isinstance(update, PRIMAL_UPDATES[name]):
            return index
    if len(sweep) != len(PRIMAL_UPDATES):
        raise AttributeError(f"this solver's sweep holds no {name}")
    return list(PRIMAL_UPDATES).index(name)


def allowed_growth(constants: Constants, state: State, stalled: Tensor | None) -> Constants:
    """A penalty grows while it is under its limit and, if that is known (B, 2), has `stalled`."""
    if is_one(constants.growth) and is_one(constants.growth_Z):
        return constants
    may_grow = torch.cat([state.beta, state.beta_Z], -1) < MAX_PENALTY[state.T.dtype]
    if stalled is not None:
        may_grow &= stalled[:, None]
    one = torch.ones_like(state.beta)
    return constants._replace(
        growth=torch.where(may_grow[..., :1], constants.growth, one),
        growth_Z=torch.where(may_grow[..., 1:], constants.growth_Z, one),
    )


def _ascended(
    dual: Tensor, gap: Tensor, step: Any, penalty: Tensor, growth: Scalar
) -> tuple[Tensor, Tensor]:
    """A scaled dual and its penalty."""
    is_each = isinstance(step, Tensor)
    dual = dual.addcmul(step, gap) if is_each else dual.add(gap, alpha=step)
    return (dual, penalty) if is_one(growth) else (dual * _like(1 / growth, dual), penalty * growth)


def _solve_loaded(T: Tensor, load: Tensor, right: Tensor) -> Tensor:
    """(TTᴴ + load·I)⁻¹·right, through the smaller of TTᴴ and TᴴT."""
    if T.shape[-2] <= T.shape[-1]:
        return solve_positive(load_diagonal(outer(T), load), right)
    inner = solve_positive(load_diagonal(T.mH @ T, load), (right.mH @ T).mH)
    return (right - times_column(T, inner)) / load


def _like(number: Scalar, other: Tensor) -> Any:
    """`number` in the complex dtype of `other`, since products of mixed dtypes are slow."""
    return number.to(other) if isinstance(number, Tensor) else number


def bordered(R: Tensor, x: Tensor, t: Tensor) -> Tensor:
    """[[R, x], [xᴴ, t]], from (..., M, M), (..., M, 1) and (..., 1, 1)."""
    return torch.cat([torch.cat([R, x], -1), torch.cat([x.mH, t], -1)], -2)


def factor_step(W: Tensor, X: Tensor) -> Tensor:
    """One Gauss-Newton step on ‖WWᴴ − X‖²: with Y = W(WᴴW)⁻¹, W ← XY − W(YᴴXY − I)/2."""
    Y = W @ invert(load_diagonal(W.mH @ W, _FACTOR_RIDGE))
    XY = times_column(X, Y)
    return XY.add(W @ load_diagonal(Y.mH @ XY, -1.0), alpha=-0.5)


def objective(state: State, problem: Problem, lambda_T: Scalar, lambda_X: Scalar) -> Tensor:
    """The objective (...) at Q = I, without the terms that the Lagrangian adds."""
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
