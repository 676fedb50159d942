"""The first stage: iterations that hold T to Focus's directions."""

from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.batching import iterate, map_tensors
from jade_torch.focus.focus import Focused, coarse, noise_left
from jade_torch.focus.schedule import Schedule
from jade_torch.model.linalg import (
    Scalar,
    divide_positive,
    load_diagonal,
    outer,
    power,
    times_column,
)
from jade_torch.model.manifold import Manifold
from jade_torch.solver.iteration import Iterate, Iteration
from jade_torch.solver.state import Constants, Problem, State
from jade_torch.solver.updates import bordered, factor_step

_FACTOR_STEPS = 3


class FirstStage(NamedTuple):
    """The paper's loop, with the constants of its `start` and of its `layers`."""

    iteration: Iteration
    manifold: Manifold
    start: Schedule
    layers: Schedule

    def run(
        self, y: Tensor, K: int, focused: Focused, state: State | None, history: bool
    ) -> tuple[Iterate, Tensor | None]:
        """Iterate on `y` (B, N, 1), from an earlier `state` if any; says which (B,) converged."""
        settings, boost = self.iteration.settings, None
        record = y.real.new_full((len(y), settings.iterations, 3), torch.nan) if history else None
        gaps = y.real.new_full((len(y), 2), torch.inf)
        if state is not None:
            state = map_tensors(lambda matrix: matrix.reshape(-1, *matrix.shape[-2:]), state)
            if state.U.shape[-1] != focused.A.shape[-1]:  # it comes from the rounds
                return Iterate(state, gaps, record), None

        sharpness, lambda_T, beta, beta_Z = self.start(0, focused.cues)
        if settings.focus_steps is not None and settings.focus_passes > 1:
            # λ_T/β is the noise that T withstands, and β_Z how little x trusts Ty: both follow it.
            boost = coarse(2 * noise_left(self.manifold, y, focused, K)) / settings.noise_level
            lambda_T, beta_Z = lambda_T * boost, beta_Z * boost.clamp_min(1)
        # The floor keeps every tolerance εᵢ finite.
        g = (sharpness * focused.log_gamma[:, None]).softmax(-1).clamp_min(1e-12)
        problem = Problem.from_directions(
            y, focused.A, self.iteration.virtual.response(focused.uv), g
        )
        if state is None:
            state = initial_state(problem, K, lambda_T, beta, beta_Z)
        data = problem, focused.cues, boost
        return iterate(self._step, Iterate(state, gaps, record), data, self.layers.steps)

    def _step(self, index: int, last: Iterate, data: tuple) -> tuple[Iterate, Tensor | None]:
        (problem, features, boost), settings = data, self.iteration.settings
        tolerance = settings.tolerance if self.layers.steps == settings.iterations else None
        lambda_T, *others = self.layers(index, features)
        lambda_T = lambda_T if boost is None else lambda_T * boost
        constants = Constants(lambda_T, *others, delta=settings.whitening)
        new = self.iteration(index, last, problem, constants, measure=tolerance is not None)
        return new, None if tolerance is None else new.gaps.amax(-1) < tolerance


def initial_state(
    problem: Problem, num_sources: int, lambda_T: Scalar, beta: Scalar, beta_Z: Scalar
) -> State:
    """T = BΓAᴴ(AΓAᴴ + 2λ_T/β·I)⁻¹ and x = Ty, with WWᴴ close to Z = [[BΓBᴴ, x], [xᴴ, K]].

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
