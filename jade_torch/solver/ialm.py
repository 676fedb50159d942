"""The assembled solver: Focus, the iALM and the ESPRIT head."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from jade_torch.batching import iterate, map_tensors, with_leading_shape
from jade_torch.model.array import Array, check_num_sources
from jade_torch.model.directions import sunflower
from jade_torch.model.manifold import effective_radius, manifold_of
from jade_torch.model.normalise import check_snapshots, normalise
from jade_torch.model.status import Status
from jade_torch.solver.esprit import EspritHead
from jade_torch.solver.focus import Focus, Focused
from jade_torch.solver.schedule import Schedule
from jade_torch.solver.settings import Settings
from jade_torch.solver.start import initial_state
from jade_torch.solver.state import Constants, Problem, State
from jade_torch.solver.updates import DualUpdate, SlackProject, TUpdate, WUpdate, gaps, objective
from jade_torch.solver.virtual import SPACING, virtual_response

# Past these, 2λ_T/β no longer keeps the T-update's matrix definite.
_MAX_PENALTY = {torch.complex64: 1e3, torch.complex128: 1e8}
# The adaptive rule leaves a penalty alone while its gap shrinks by this factor.
_ENOUGH_FALL = 0.9


class History(NamedTuple):
    """Values (..., iterations) after each iteration; NaN once a snapshot has stopped."""

    objective: Tensor
    manifold_gap: Tensor  # of TA − B = E
    factor_gap: Tensor  # of Z = WWᴴ


class Solution(NamedTuple):
    """What `Solver` returns."""

    uv: Tensor  # (..., K, 2) direction cosines in no order; NaN for an unusable snapshot
    status: Tensor  # (...) values of `Status`
    state: State  # the last iterate, with the final T
    focused: Focused  # where T was constrained
    history: History | None


class _Carry(NamedTuple):
    state: State
    gaps: Tensor  # (B, 2)
    record: Tensor | None  # (B, iterations, 3)


class Solver(nn.Module):
    """y → Focus → [TUpdate → WUpdate → SlackProject → DualUpdate] × n → ESPRIT head.

    It computes in the dtype and on the device of its input, and is differentiable in it.

    Args:
        array: the sensors.
        settings: the constants, or their starting values.
        learnable: give each Focus step and each iteration constants of its own, as parameters.

    >>> array = Array.uca(16, radius=1.0)
    >>> y = torch.from_numpy(array.steering(azimuth=0, elevation=60))
    >>> print(f"u = {Solver(array)(y, num_sources=1).uv[0, 0]:.2f}")
    u = 0.50
    """

    def __init__(
        self, array: Array, settings: Settings | None = None, *, learnable: bool = False
    ) -> None:
        super().__init__()
        self.array = array
        self.settings = s = settings or Settings()
        radius = effective_radius(array)
        # The virtual array spans about as much as the real one, within what is affordable.
        self._side = s.virtual_side or min(max(round(2 * radius / SPACING), 5), 8)
        self._directions = s.directions or min(max(3 * array.num_sensors // 2, 24), 96)
        self.focus = None
        if s.focus_steps is not None:
            self.focus = Focus(array, s.focus_steps, self._directions, s.noise_level, learnable)
        self.sweep = nn.ModuleList([TUpdate(), WUpdate(), SlackProject()])
        self.dual_update = DualUpdate()
        self.head = EspritHead()
        self.start = Schedule((1.0, s.transform_weight, s.penalty, s.factor_penalty), 1, learnable)
        defaults = (s.transform_weight, s.sparsity_weight, s.slack, s.dual_step, s.growth, s.growth)
        self.layers = Schedule(defaults, s.iterations, learnable)

    def forward(
        self, y: Tensor, num_sources: int, *, history: bool = False, start: State | None = None
    ) -> Solution:
        """Solve snapshots `y` (..., N), complex.

        Args:
            y: the snapshots, at any scale.
            num_sources: K.
            history: whether to record the objective and the gaps.
            start: an earlier solution's `state` for the same snapshots, to continue from.
        """
        check_snapshots(y.shape, self.array.num_sensors)
        if y.dtype not in _MAX_PENALTY:
            raise ValueError(f"expected complex64 or complex128 snapshots, got {y.dtype}")
        most = min(self.array.max_sources, self._side * (self._side - 1))
        num_sources = check_num_sources(num_sources, self.array, most)
        leading = y.shape[:-1]
        y, _, status = normalise(y.reshape(-1, y.shape[-1]))

        focused = self._whole_sky(y) if self.focus is None else self.focus(y, num_sources)
        sharpness, *first = self.start(0, focused.cues)
        # The floor keeps every tolerance εᵢ finite.
        g = (sharpness * focused.log_gamma[:, None]).softmax(-1).clamp_min(1e-12)
        B = virtual_response(self._side, focused.uv)
        problem = Problem.from_directions(y[..., None], focused.A, B, g)
        if start is None:
            state = initial_state(problem, num_sources, *first)
        else:
            state = map_tensors(lambda matrix: matrix.reshape(-1, *matrix.shape[-2:]), start)

        limit = self.settings.iterations
        record = g.new_full((len(y), limit, 3), torch.nan) if history else None
        carry = _Carry(state, g.new_full((len(y), 2), torch.inf), record)
        carry, converged = iterate(self._iteration, carry, (problem, focused.cues), limit)

        uv = self.head(carry.state.W[:, :-1])
        usable = status == Status.OK
        if converged is not None:
            status = status.masked_fill(usable & ~converged, Status.ITERATION_LIMIT)
        failed = ~uv.isfinite().all(-1).all(-1)
        status = status.masked_fill(usable & failed, Status.NUMERICAL_FAILURE)
        solution = Solution(
            uv=uv.where(usable[:, None, None], torch.nan),
            status=status,
            state=carry.state,
            focused=focused,
            history=None if carry.record is None else History(*carry.record.unbind(-1)),
        )
        return with_leading_shape(solution, leading)

    def _iteration(
        self, index: int, carry: _Carry, data: tuple[Problem, Tensor | None]
    ) -> tuple[_Carry, Tensor | None]:
        """One dual step and the sweeps before it; also says which snapshots have converged."""
        (state, gap, record), (problem, cues), settings = carry, data, self.settings
        constants = Constants(*self.layers(index, cues))
        for _ in range(settings.sweeps):
            for update in self.sweep:
                state = update(state, problem, constants)

        may_grow = torch.cat([state.beta, state.beta_Z], -1) < _MAX_PENALTY[state.T.dtype]
        if settings.tolerance is not None or settings.adaptive or record is not None:
            with torch.no_grad():
                previous, gap = gap, gaps(state, problem)
                if settings.adaptive:
                    may_grow &= (gap > _ENOUGH_FALL * previous)[:, None]
                if record is not None:
                    record[:, index, 0] = objective(state, problem, *constants[:2])
                    record[:, index, 1:] = gap
        one = torch.ones_like(state.beta)
        constants = constants._replace(
            growth=torch.where(may_grow[..., :1], constants.growth, one),
            growth_Z=torch.where(may_grow[..., 1:], constants.growth_Z, one),
        )
        carry = _Carry(self.dual_update(state, problem, constants), gap, record)
        return carry, None if settings.tolerance is None else gap.amax(-1) < settings.tolerance

    def _whole_sky(self, y: Tensor) -> Focused:
        """Evenly weighted directions over the hemisphere, as the paper has it."""
        manifold = manifold_of(self.array, y.dtype, y.device)
        uv = sunflower(self._directions, y.device).to(manifold.positions).expand(len(y), -1, -1)
        even = torch.zeros_like(uv[..., 0])
        return Focused(uv, manifold.response(uv), even, uv, even, cues=None)
