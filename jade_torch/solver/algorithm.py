"""Algorithm 1 of the JADE-iALM paper, "Unified iALM for 2D-DOA Estimation", by its line numbers.

     1  Input: y, λ_T, λ_X, ε                      `Problem` and `Constants`
     2  Initialise z = (T, W, s), μ = 0, β > 0     `initial_state`
     3  repeat                                     `Algorithm.repeat`
     4      Primal update, by block descent        `TUpdate`, `WUpdate`, `SlackProject`
     5      Dual update: μ ← μ + β·A(z)            `DualUpdate`
     6      Penalty update                         `_with_allowed_growth`
     7      k ← k + 1
     8  until converged
     9  Output: T and W                            `State`
    10  Recover the directions from W by ESPRIT    `Algorithm.read`, `EspritHead`

Here the slack s is E, and μ/β is (U, V). The first stage runs the algorithm once, with T held to
Focus's directions. Each round runs it again from line 3, with T held to what line 10 last read.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from jade_torch.batching import along, iterate
from jade_torch.model.linalg import (
    Scalar,
    divide_positive,
    load_diagonal,
    outer,
    power,
    times_column,
)
from jade_torch.solver.esprit import EspritHead
from jade_torch.solver.settings import Settings
from jade_torch.solver.state import Constants, Problem, State
from jade_torch.solver.updates import (
    DualUpdate,
    SlackProject,
    TUpdate,
    WUpdate,
    bordered,
    factor_step,
    gaps,
    is_one,
    objective,
)
from jade_torch.solver.virtual import VirtualArray, square

Update = Callable[[State, Problem, Constants], State]
# From k, the state and a stage's own data: the state to go on from, and iteration k's constants.
Plan = Callable[[int, State, Any], tuple[State, Constants]]
# Past these, 2λ_T/β no longer keeps the T-update's matrix definite.
MAX_PENALTY = {torch.complex64: 1e3, torch.complex128: 1e8}
# The adaptive rule leaves a penalty alone while its gap shrinks by this factor.
_ENOUGH_FALL = 0.9
_FACTOR_STEPS = 3


class Iterate(NamedTuple):
    """The state, and what is measured of it."""

    state: State
    gaps: Tensor  # (B, 2): ‖A(z)‖ for each constraint, as last measured
    record: Tensor | None  # (B, iterations, 3): the objective and the gaps, if they are kept


class Algorithm(NamedTuple):
    """Lines 3 to 10, with a solver's modules."""

    sweep: Iterable[Update]  # TUpdate, WUpdate and SlackProject
    dual_update: Update
    head: Callable[..., Tensor]
    virtual: VirtualArray
    settings: Settings

    def repeat(
        self,
        start: Iterate,
        problem: Problem,
        steps: range,
        plan: Plan,
        data: Any,
        tolerance: float | None = None,
    ) -> tuple[Iterate, Tensor | None]:
        """Lines 3 to 9, for k in `steps`. `data` holds the `plan`'s tensors, with the batch first.

        Returns:
            The last iterate, and with a `tolerance`, which snapshots (B,) met it.
        """
        settings = self.settings

        def step(index: int, last: Iterate, given: Any) -> tuple[Iterate, Tensor | None]:
            (state, gap, record), (problem, data), k = last, given, steps[index]
            state, constants = plan(k, state, data)
            constants = constants._replace(sides=self.virtual.sides)

            # 4. Primal update: minimise the augmented Lagrangian over T, W and E in turn.
            for _ in range(settings.sweeps):
                for update in self.sweep:
                    state = update(state, problem, constants)

            if tolerance is not None or settings.adaptive or record is not None:
                with torch.no_grad():
                    gap = gaps(state, problem)
                    if record is not None:
                        record[:, k, 0] = objective(state, problem, *constants[:2])
                        record[:, k, 1:] = gap

            # 5 and 6. Dual and penalty updates: one step, since the duals are scaled by β.
            stalled = gap > _ENOUGH_FALL * last.gaps if settings.adaptive else None
            state = self.dual_update(
                state, problem, _with_allowed_growth(constants, state, stalled)
            )

            # 8. Until both constraints hold.
            converged = None if tolerance is None else gap.amax(-1) < tolerance
            return Iterate(state, gap, record), converged

        # 3 and 7. A snapshot leaves the batch once it has converged.
        return iterate(step, start, (problem, data), len(steps))

    @property
    def is_stock(self) -> bool:
        """Whether no module has been replaced by one of another kind."""
        kinds = {type(module) for module in (*self.sweep, self.dual_update, self.head)}
        return kinds <= {TUpdate, WUpdate, SlackProject, DualUpdate, EspritHead}

    def read(self, state: State) -> Tensor:
        """Line 10: the points (B, K, D) that ESPRIT reads from W."""
        basis, sides = state.W[:, :-1], self.virtual.sides
        # A head of the user's own may know only the paper's square.
        is_square = sides == square(basis.shape[1])
        return self.virtual.on_sky(self.head(basis) if is_square else self.head(basis, sides))


def _with_allowed_growth(constants: Constants, state: State, stalled: Tensor | None) -> Constants:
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
