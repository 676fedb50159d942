"""Where each stage of the solver begins: its problem, and its first state.

The first stage holds T to Focus's directions on the grid. A round holds it to the K directions that
the head last read, and to the slopes there: T·[A, A′] = [B, B′]. Ty is then the virtual array's
snapshot to first order in the directions' errors, and the whitened data term is the misfit of y
itself. So a fixed point of the rounds is a stationary point of the likelihood.
"""

import torch
from torch import Tensor

from jade_torch.batching import along
from jade_torch.model.linalg import (
    Scalar,
    divide_positive,
    energy,
    invert,
    load_diagonal,
    outer,
    power,
    solve,
    times_column,
)
from jade_torch.model.sky.base import Sky
from jade_torch.solver.schedule import ARRAY_FEATURES, array_features
from jade_torch.solver.state import Problem, State
from jade_torch.solver.updates import bordered, factor_step
from jade_torch.tensors import constant

_FACTOR_STEPS = 3
# In a round, the constraint must hold as tightly as complex64 allows.
ROUND_LAMBDA_T, ROUND_BETA, ROUND_EPSILON = 0.1, 1e3, 1e-6
# With a prior, a round's ε over the noise's amplitude, and its λ_X over the noise's power.
PRIOR_SHARE = 0.1
# A round's W begins as [B·w; s̄ᵀ/w] with w = INERTIA·√|s|. A smaller R follows x more readily.
INERTIA = 0.5
# A round that raises the misfit by the first factor multiplies β_Z by the second. Any other round
# divides it by the third, down to its usual value.
_WORSE, _DAMPING, _RECOVERY = 1.02, 3.0, 1.5
# Keeps the amplitudes of coincident directions finite.
RIDGE = 1e-4
_SLOPE_WEIGHT = 1e-3
# The typical size of each value of `round_features`.
ROUND_FEATURES = (0.01, 0.4, 4.0, 2.0, 2.0, *ARRAY_FEATURES)


def initial_state(
    problem: Problem, num_sources: int, lambda_T: Scalar, beta: Scalar, beta_Z: Scalar
) -> State:
    """Line 2: T = BΓAᴴ(AΓAᴴ + 2λ_T/β·I)⁻¹, x = Ty, and WWᴴ near Z = [[BΓBᴴ, x], [xᴴ, K]].

    W approaches Z's leading eigenpairs by Gauss-Newton steps. An eigendecomposition would cost
    more than several whole iterations, and has no gradient where two sources are equally strong.
    """
    B, g = problem.B, problem.g
    one = torch.ones_like(g[..., :1])
    A, ridge = problem.A, 2 * lambda_T / beta * one
    if 2 * A.shape[-1] < A.shape[-2]:  # the same T from a smaller system
        T = divide_positive(B, A.mH @ A + torch.diag_embed((ridge / g)[..., 0, :])) @ A.mH
    else:
        T = divide_positive(B @ problem.GA, load_diagonal(problem.AGA, ridge))
    weighted = B * g.sqrt()
    Z = bordered(outer(weighted), times_column(T, problem.y), (num_sources * one).to(B.dtype))
    W = torch.nn.functional.pad(_distinct_columns(weighted, num_sources), (0, 0, 0, 1))
    for _ in range(_FACTOR_STEPS):
        W = factor_step(W, Z)
    zero = torch.zeros_like(B)
    return State(
        T=T,
        mismatch=T @ problem.A - B,
        W=W,
        WW=outer(W),
        Z=Z,
        E=zero,
        U=zero,
        V=torch.zeros_like(Z),
        beta=beta * one,
        beta_Z=beta_Z * one,
    )


def first_state(state: State, problem: Problem, inertia: Scalar) -> State:
    """Where the first stage begins: an `initial_state`, with R as small as a round has it.

    That leaves x and the directions as they are. T is for `TUpdate` to make, and begins at zero.
    """
    scale = inertia * state.W.shape[-1] ** 0.25
    W = torch.cat([state.W[..., :-1, :] * scale, state.W[..., -1:, :] / scale], -2)
    return state._replace(T=torch.zeros_like(state.T), mismatch=-problem.B, W=W, WW=outer(W))


def _distinct_columns(matrix: Tensor, count: int) -> Tensor:
    """Pivoted Gram-Schmidt on (..., M, J): `count` orthogonal columns, each the longest left."""
    columns = []
    while True:
        length, index = power(matrix).sum(-2, keepdim=True).max(-1, keepdim=True)
        column = along(matrix, index, -1)
        columns.append(column)
        if len(columns) == count:
            return torch.cat(columns, -1)
        matrix = torch.addcmul(matrix, column / (length + 1e-12), column.mH @ matrix, value=-1)


def round_problem(y: Tensor, A: Tensor, B: Tensor, num_sources: int) -> Problem:
    """The problem of a round, from K responses and their slopes in `A` and `B`, scaled alike."""
    scale = (power(A).mean(-2, keepdim=True) + 1e-12).rsqrt()
    g = torch.full_like(scale, 1 / A.shape[-1])
    if A.shape[-1] > A.shape[-2]:  # no T meets them all, and only the slopes can give way unbiased
        g[..., num_sources:] *= _SLOPE_WEIGHT
        g = g / g.sum(-1, keepdim=True)
    return Problem.from_directions(y, A * scale, B * scale, g)


def round_state(
    state: State, problem: Problem, amplitude: Tensor, penalty: float, is_worse: Tensor
) -> State:
    """Where a round begins: W on its K directions, with their `amplitude` (..., K, 1).

    The multiplier of Z = WWᴴ carries over. Where the last round `is_worse` (..., 1, 1), that
    multiplier is dropped and β_Z rises above its usual `penalty`, which shortens the next step.
    """
    K, zero = amplitude.shape[-2], torch.zeros_like(problem.B)
    w = INERTIA * (power(amplitude) + 1e-4).pow(0.25).mT
    W = torch.cat([problem.B[..., :K] * w, amplitude.mH / w], -2)
    usual = penalty / slope_gain(problem, K)
    beta_Z = (state.beta_Z / _RECOVERY).maximum(usual)
    beta_Z = torch.where(is_worse, _DAMPING * state.beta_Z.maximum(usual), beta_Z)
    return state._replace(
        mismatch=state.T @ problem.A - problem.B,
        W=W,
        WW=outer(W),
        E=zero,
        U=zero,
        V=state.V * (~is_worse * state.beta_Z / beta_Z),
        beta=torch.full_like(beta_Z, ROUND_BETA),
        beta_Z=beta_Z,
    )


def slope_gain(problem: Problem, num_sources: int) -> Tensor:
    """How much T must amplify a slope, (..., 1, 1), which sets the scale of TTᴴ and so of β_Z."""
    slopes = problem.B[..., num_sources:]
    return (energy(slopes) / (slopes.shape[-1] * problem.A.shape[-2]))[..., None, None]


def least_squares(A: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The amplitudes (..., K, 1) of responses `A` (..., N, K) in `y`, and the residual."""
    amplitude = solve(load_diagonal(A.mH @ A, RIDGE), A.mH @ y)
    return amplitude, y - A @ amplitude


def has_worsened(before: Tensor, after: Tensor) -> Tensor:
    """Whether (..., 1, 1) a round has raised the misfit, from two residuals (..., N, 1)."""
    return (energy(after) > _WORSE * energy(before))[..., None, None]


def noise_in(sky: Sky, residual: Tensor, num_sources: int) -> Tensor:
    """The noise power (...) at each sensor, from what K sources leave (..., N, 1)."""
    return energy(residual) / max(sky.residual_dof(num_sources), 1) + 1e-10


def round_features(sky: Sky, problem: Problem, num_sources: int, rounds_left: int) -> Tensor:
    """What a round's learned constants depend on, (B, 8).

    They are the noise, the weakest source's power, the variance inflation of the constrained
    columns, which slows a round, K, the rounds that are left with this one, and the array. To
    change one is to change the weights' version.
    """
    A = problem.A
    amplitude, residual = least_squares(A[..., :num_sources], problem.y)
    inverse = invert(load_diagonal(A.mH @ A / A.shape[-2], 0.01))
    inflation = inverse.real.diagonal(dim1=-2, dim2=-1).mean(-1)
    weakest = power(amplitude).amin((-2, -1))
    measured = torch.stack([noise_in(sky, residual, num_sources), weakest, inflation], -1)
    measured = measured.nan_to_num(1, 1)  # a failed snapshot must not spoil the weights' gradient
    known = constant((num_sources, rounds_left, *array_features(sky)), measured)
    return torch.cat([measured, known.expand(measured.shape[0], -1)], -1)
