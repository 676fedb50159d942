"""One iteration of the iALM, which the first stage and the rounds both repeat."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.solver.settings import Settings
from jade_torch.solver.state import Constants, Problem, State
from jade_torch.solver.updates import gaps, is_one, objective
from jade_torch.solver.virtual import VirtualArray, square

Update = Callable[[State, Problem, Constants], State]
# Past these, 2λ_T/β no longer keeps the T-update's matrix definite.
MAX_PENALTY = {torch.complex64: 1e3, torch.complex128: 1e8}
# The adaptive rule leaves a penalty alone while its gap shrinks by this factor.
_ENOUGH_FALL = 0.9


class Iterate(NamedTuple):
    """The state, and what is measured of it."""

    state: State
    gaps: Tensor  # (B, 2), as last measured
    record: Tensor | None  # (B, iterations, 3): the objective and the gaps, if they are kept


class Iteration(NamedTuple):
    """A solver's modules, as its stages use them."""

    sweep: Iterable[Update]  # TUpdate, WUpdate and SlackProject
    dual_update: Update
    head: Callable[..., Tensor]
    virtual: VirtualArray
    settings: Settings

    def __call__(
        self,
        index: int,
        last: Iterate,
        problem: Problem,
        constants: Constants,
        measure: bool = False,
    ) -> Iterate:
        """Minimise over T, W and E in turn, then ascend the duals and raise the penalties."""
        state, gap, record = last
        constants = constants._replace(sides=self.virtual.sides)
        for _ in range(self.settings.sweeps):
            for update in self.sweep:
                state = update(state, problem, constants)

        if measure or self.settings.adaptive or record is not None:
            with torch.no_grad():
                gap = gaps(state, problem)
                if record is not None:
                    record[:, index, 0] = objective(state, problem, *constants[:2])
                    record[:, index, 1:] = gap
        stalled = gap > _ENOUGH_FALL * last.gaps if self.settings.adaptive else None
        constants = _with_allowed_growth(constants, state, stalled)
        return Iterate(self.dual_update(state, problem, constants), gap, record)

    def read(self, state: State) -> Tensor:
        """The points (B, K, D) that ESPRIT reads from W."""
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
