"""When a snapshot's solve stops, and what is recorded of it on the way."""

from typing import Any

import torch
from torch import Tensor

from jade_torch.batching import Retirement, Tree
from jade_torch.model.linalg import energy
from jade_torch.model.manifold import Manifold
from jade_torch.solver.settings import Settings
from jade_torch.solver.stages import least_squares, noise_in
from jade_torch.solver.state import Constants, Problem, State
from jade_torch.solver.updates import gaps, objective

# The adaptive rule leaves a penalty alone while its gap shrinks by this factor.
_ENOUGH_FALL = 0.9
# A change in the fitted signal's energy that complex64 cannot resolve.
_ROUNDING = 2e-9
# Two changes give a rough rate of convergence, which is taken to lie between these.
_RATES = 0.25, 0.75
# Rounds have diverged if they end with this many times the misfit of their start, and this share of
# the power besides. Short of that, a close pair may fit worse and still lie near its sources.
_DIVERGED, _POOR = 2.0, 0.1


class Monitor:
    """Watches one solve of a batch, and retires the snapshots that have met the tolerance.

    It never changes an iterate, and without a tolerance it never waits for the device.

    Args:
        settings: the solver's.
        record: (B, iterations, 3) to fill with the objective and both gaps, or None.
        has_rounds: whether the tolerance is for the rounds. Otherwise it is for the gaps.
    """

    def __init__(self, settings: Settings, record: Tensor | None, has_rounds: bool) -> None:
        self.record, self._adaptive, self._tolerance = record, settings.adaptive, settings.tolerance
        self._stops_by_gaps = self._tolerance is not None and not has_rounds
        self._retirement = Retirement()
        self._settled: Tensor | None = None
        self._gaps: Any = torch.inf
        self._residual: Any = None
        self._change: Any = 0.0

    @torch.no_grad()
    def measure(
        self, k: int, state: State, problem: Problem, constants: Constants
    ) -> Tensor | None:
        """Take the gaps at iteration k. For the adaptive rule, return which (B, 2) have stalled."""
        if not (self._stops_by_gaps or self._adaptive or self.record is not None):
            return None
        last, self._gaps = self._gaps, gaps(state, problem)
        if self.record is not None:
            value = objective(state, problem, constants.lambda_T, constants.lambda_X)
            self.record[self._retirement.rows, k] = torch.cat([value[:, None], self._gaps], -1)
        return self._gaps > _ENOUGH_FALL * last if self._adaptive else None

    def unconverged(self, state: State, data: Tree) -> tuple[State, Tree] | None:
        """Line 8: the rows in which a gap is still open, or None if there are none."""
        if not self._stops_by_gaps:
            return state, data
        return self._retire(self._gaps.amax(-1) < self._tolerance, state, data)

    def converged(self, state: State) -> State:
        """Line 9: the `state` of every row that began this stage."""
        if self._stops_by_gaps:
            state, self._settled = self.rejoined(state)
            self._retirement = Retirement()
        return state

    @torch.no_grad()
    def begin_rounds(self, manifold: Manifold, problem: Problem, direction: Tensor) -> None:
        """Note how the first stage's `problem` and `direction` (B, K, 3) fit the snapshots."""
        self._manifold, self._first, self._gaps = manifold, problem, torch.inf
        self._residual = self._left_by(problem, direction)
        on_grid = least_squares(problem.A[..., : direction.shape[-2]], problem.y)[1]
        start = energy(self._residual).maximum(energy(on_grid))
        self._most = _DIVERGED * start + _POOR * problem.y.shape[-2]

    def unsettled(
        self, state: State, direction: Tensor, problem: Problem
    ) -> tuple[tuple[State, Tensor], Problem] | None:
        """The rows whose fitted signal has still some way to go, or None if there are none."""
        if self._tolerance is None:
            return (state, direction), problem
        before, self._residual = self._residual, self._left_by(problem, direction)
        noise = noise_in(self._manifold.sky, self._residual, direction.shape[-2])
        last, self._change = self._change, energy(self._residual - before)
        # The rounds converge linearly, so the changes still to come are a geometric series.
        rate = (self._change / last).sqrt().clamp(*_RATES)
        remaining = (self._change - _ROUNDING) * (rate / (1 - rate)).square()
        settled = ~(remaining > self._tolerance * noise)
        return self._retire(settled, (state, direction), problem)

    def rejoined(self, results: Tree) -> tuple[Tree, Tensor | None]:
        """The whole batch's `results`, and which rows (B,) met the tolerance, if there is one."""
        return self._retirement.rejoined((results, self._settled))

    def has_diverged(self, direction: Tensor) -> Tensor:
        """Whether (B, 1, 1) the whole batch's rounds ended far worse than they began."""
        return (energy(self._left_by(self._first, direction)) > self._most)[:, None, None]

    def _retire(self, settled: Tensor, results: Any, data: Any) -> Any:
        self._settled, own = settled, (self._gaps, self._residual, self._change)
        if (running := self._retirement.retire(settled, (results, settled), (data, own))) is None:
            return None
        (results, self._settled), (data, (self._gaps, self._residual, self._change)) = running
        return results, data

    @torch.no_grad()
    def _left_by(self, problem: Problem, direction: Tensor) -> Tensor:
        """What sources at unit vectors (B, K, 3) leave (B, N, 1) of the snapshots."""
        A = self._manifold.response(self._manifold.sky.cosines(direction)) * problem.present
        return least_squares(A, problem.y)[1]
