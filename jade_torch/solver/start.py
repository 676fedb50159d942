"""The iALM's first iterate."""

import torch
from torch import Tensor

from jade_torch.model.linalg import (
    Scalar,
    divide_positive,
    load_diagonal,
    outer,
    power,
    times_column,
)
from jade_torch.solver.state import Problem, State
from jade_torch.solver.updates import bordered, factor_step

_FACTOR_STEPS = 3


def initial_state(
    problem: Problem, num_sources: int, lambda_T: Scalar, beta: Scalar, beta_Z: Scalar
) -> State:
    """T = BΓAᴴ(AΓAᴴ + 2λ_T/β·I)⁻¹ and x = Ty, with WWᴴ close to Z = [[BΓBᴴ, x], [xᴴ, K]].

    W approaches Z's leading eigenpairs by Gauss-Newton steps. An eigendecomposition would cost
    more than several whole iterations, and has no gradient where two sources are equally strong.
    """
    B, g = problem.B, problem.g
    one = torch.ones_like(g[..., :1])
    T = divide_positive(B @ problem.GA, load_diagonal(problem.AGA, 2 * lambda_T / beta * one))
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


def _distinct_columns(matrix: Tensor, count: int) -> Tensor:
    """Pivoted Gram-Schmidt on (..., M, J): `count` orthogonal columns, each the longest left."""
    columns = []
    while True:
        length, index = power(matrix).sum(-2, keepdim=True).max(-1, keepdim=True)
        column = matrix.take_along_dim(index, -1)
        columns.append(column)
        if len(columns) == count:
            return torch.cat(columns, -1)
        matrix = torch.addcmul(matrix, column / (length + 1e-12), column.mH @ matrix, value=-1)
