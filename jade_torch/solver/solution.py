"""What the solver returns."""

from typing import Any, NamedTuple, Self

from torch import Tensor

from jade_torch.solver.focus.clusters import Focused
from jade_torch.solver.state import State, whole_pytree


class History(NamedTuple):
    """Values (..., iterations) after each iteration; NaN once a snapshot has stopped."""

    objective: Tensor
    manifold_gap: Tensor  # of TA − B = E
    factor_gap: Tensor  # of Z = WWᴴ


class _Solution(NamedTuple):
    uv: Tensor
    status: Tensor
    state: State
    focused: Focused
    history: History | None


@whole_pytree("direction")
class Solution(_Solution):
    """What `Solver` returns: a tuple of five, and `direction`, which is known only by name.

    Attributes:
        direction: (..., K, 3) unit vectors in no order; NaN for an unusable snapshot.
        uv: (..., K, 2) their first two cosines.
        status: (...) values of `Status`.
        state: the last iterate, with the final T.
        focused: where T was first constrained.
        history: if it was asked for.
    """

    direction: Tensor

    def __new__(cls, *five: Any, direction: Any = None, **named: Any) -> Self:
        solution = super().__new__(cls, *five, **named)
        solution.direction = direction
        return solution

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | vars(self) | changes)
