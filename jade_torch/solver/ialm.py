"""The assembled solver: Focus, the iALM and the ESPRIT head."""

import dataclasses
import math
import textwrap
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from jade_torch.batching import choose, iterate, map_tensors, with_leading_shape
from jade_torch.model.array import Array, check_num_sources, view_of
from jade_torch.model.manifold import Manifold, effective_radius, manifold_of
from jade_torch.model.normalise import check_snapshots, normalise
from jade_torch.model.status import Status
from jade_torch.runtime import exact
from jade_torch.solver import rounds
from jade_torch.solver.esprit import EspritHead
from jade_torch.solver.focus import Focus, Focused, coarse, noise_left
from jade_torch.solver.schedule import Schedule
from jade_torch.solver.settings import SINGLE_STAGE, Settings
from jade_torch.solver.start import initial_state
from jade_torch.solver.state import Constants, Problem, State
from jade_torch.solver.updates import (
    DualUpdate,
    SlackProject,
    TUpdate,
    WUpdate,
    gaps,
    is_one,
    objective,
)
from jade_torch.solver.virtual import SPACING, virtual_response

# Past these, 2λ_T/β no longer keeps the T-update's matrix definite.
_MAX_PENALTY = {torch.complex64: 1e3, torch.complex128: 1e8}
# The adaptive rule leaves a penalty alone while its gap shrinks by this factor.
_ENOUGH_FALL = 0.9
# The last round must not leave more than this times the least misfit.
_ASTRAY = 1.1
_SWEEP = {"t_update": TUpdate, "w_update": WUpdate, "slack_project": SlackProject}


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


class _Round(NamedTuple):
    carry: _Carry
    constrained: Tensor  # (B, K, 2): where the state's constraint holds
    estimate: rounds.Estimate  # what the head reads from the state
    best: tuple[Tensor, Tensor]  # the directions of least misfit so far, and that misfit


class Solver(nn.Module):
    """y → Focus → first stage → ESPRIT head → [round → ESPRIT head] × r.

    The first stage and each round repeat TUpdate → WUpdate → SlackProject → DualUpdate. It computes
    in the dtype and on the device of its input, and is differentiable in it.

    Args:
        array: the sensors.
        settings: the constants, or their starting values.
        learnable: give each Focus step and each iteration constants of its own, as parameters.

    Attributes:
        t_update, w_update, slack_project, dual_update: the four updates, which you may replace.
        sweep: the first three, as a list.

    >>> array = Array.uca(16, radius=1.0)
    >>> y = torch.from_numpy(array.steering(azimuth=0, elevation=60))
    >>> print(f"u = {Solver(array)(y, num_sources=1).uv[0, 0]:.4f}")
    u = 0.5000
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
            self.focus = Focus(
                array,
                s.focus_steps,
                self._directions,
                s.noise_level,
                learnable,
                exponent=s.focus_exponent,
                passes=s.focus_passes,
            )
        self.sweep = nn.ModuleList([update() for update in _SWEEP.values()])
        self.dual_update = DualUpdate()
        self.head = EspritHead()
        self.start = Schedule((1.0, s.transform_weight, s.penalty, s.factor_penalty), 1, learnable)
        first = s.iterations if s.first_stage is None else min(s.first_stage, s.iterations)
        defaults = (s.transform_weight, s.sparsity_weight, s.slack, s.dual_step, s.growth, s.growth)
        self.layers = Schedule(defaults, first, learnable)
        self.rounds = None
        if s.first_stage is not None:
            in_rounds = (
                s.round_penalty,
                s.relaxation,
                s.dual_step,
                s.whitening or 1,
                rounds.INERTIA,
            )
            self.rounds = Schedule(in_rounds, s.iterations - first, learnable, rounds.TYPICAL_CUES)

    @exact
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
        if not isinstance(y, Tensor):
            raise ValueError(
                f"a Solver takes a tensor, got {type(y).__name__}: pass torch.from_numpy(y), or "
                "call jade_torch.estimate(y, array, method=solver)"
            )
        check_snapshots(y.shape, self.array.num_sensors)
        if y.dtype not in _MAX_PENALTY:
            raise ValueError(f"expected complex64 or complex128 snapshots, got {y.dtype}")
        most = min(self.array.max_sources, self._side * (self._side - 1))
        K = check_num_sources(num_sources, self.array, most)
        leading = y.shape[:-1]
        y, _, status = normalise(y.reshape(-1, y.shape[-1]))
        if start is not None:
            start = map_tensors(lambda matrix: matrix.reshape(-1, *matrix.shape[-2:]), start)

        focused = self._whole_sky(y) if self.focus is None else self.focus(y, K)
        y = y[..., None]
        record = (
            y.real.new_full((len(y), self.settings.iterations, 3), torch.nan) if history else None
        )
        if start is None or start.U.shape[-1] == focused.A.shape[-1]:
            carry, converged = self._first_stage(y, K, focused, start, record)
        else:  # it comes from the rounds
            carry, converged = _Carry(start, y.real.new_empty(len(y), 2), record), None
        uv = self.head(carry.state.W[:, :-1])
        if self.rounds is not None and self.rounds.steps:
            carry, uv, converged = self._rounds(y, carry, uv)

        usable = status == Status.OK
        if converged is not None:
            status = status.masked_fill(usable & ~converged, Status.ITERATION_LIMIT)
        failed = ~uv.isfinite().all(-1).all(-1)
        status = status.masked_fill(usable & failed, Status.NUMERICAL_FAILURE)
        solution = Solution(
            uv=view_of(self.array)
            .clip(uv.nan_to_num())
            .where((usable & ~failed)[:, None, None], torch.nan),
            status=status,
            state=carry.state,
            focused=focused,
            history=None if carry.record is None else History(*carry.record.unbind(-1)),
        )
        return with_leading_shape(solution, leading)

    def __getattr__(self, name: str) -> Any:
        return self.sweep[self._place(name)] if name in _SWEEP else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SWEEP:
            self.sweep[self._place(name)] = value
        else:
            super().__setattr__(name, value)

    def _place(self, name: str) -> int:
        """Where an update stands in `sweep`, which its owner may have rearranged."""
        for index, update in enumerate(self.sweep):
            if isinstance(update, _SWEEP[name]):
                return index
        if len(self.sweep) != len(_SWEEP):
            raise AttributeError(f"this solver's sweep holds no {name}")
        return list(_SWEEP).index(name)

    def extra_repr(self) -> str:
        learned = [module for module in self.modules() if isinstance(module, Schedule)]
        state = "fixed"
        if self.layers.learnable:
            state = "trained" if any(s.is_trained for s in learned) else "learnable, untrained"
        values = ", ".join(f"{k}={v}" for k, v in dataclasses.asdict(self.settings).items())
        return f"{self.array}, constants: {state}\n{textwrap.fill(values, 90)}"

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        """Parameters from before the rounds existed turn this into the solver that learned them."""
        offsets = state_dict.get(f"{prefix}layers.offset")
        predates = offsets is not None and f"{prefix}rounds.offset" not in state_dict
        if predates and self.rounds is not None and self.rounds.learnable:
            plain = dataclasses.replace(self.settings, iterations=len(offsets), **SINGLE_STAGE)
            self.settings, self.rounds = plain, None
            self.layers.resize(len(offsets))
            if self.focus is not None:
                self.focus.make_plain()
        super()._load_from_state_dict(state_dict, prefix, *others)

    def _first_stage(
        self, y: Tensor, K: int, focused: Focused, state: State | None, record: Tensor | None
    ) -> tuple[_Carry, Tensor | None]:
        """Iterate with T held to Focus's directions; also says which snapshots converged."""
        settings, boost = self.settings, None
        if self.focus is not None and settings.focus_passes > 1:
            # λ_T/β is the noise that T withstands, and β_Z how little x trusts Ty: both follow it.
            noise = noise_left(manifold_of(self.array, y.dtype, y.device), y, focused, K)
            boost = coarse(2 * noise) / settings.noise_level
        sharpness, lambda_T, beta, beta_Z = self.start(0, focused.cues)
        if boost is not None:
            lambda_T, beta_Z = lambda_T * boost, beta_Z * boost.clamp_min(1)
        # The floor keeps every tolerance εᵢ finite.
        g = (sharpness * focused.log_gamma[:, None]).softmax(-1).clamp_min(1e-12)
        problem = Problem.from_directions(y, focused.A, virtual_response(self._side, focused.uv), g)
        if state is None:
            state = initial_state(problem, K, lambda_T, beta, beta_Z)
        is_last = self.layers.steps == settings.iterations
        tolerance = settings.tolerance if is_last else None

        def step(index: int, carry: _Carry, data: tuple) -> tuple[_Carry, Tensor | None]:
            problem, cues, boost = data
            lambda_T, *others = self.layers(index, cues)
            lambda_T = lambda_T if boost is None else lambda_T * boost
            constants = Constants(lambda_T, *others, delta=settings.whitening)
            carry = self._iteration(index, carry, problem, constants, tolerance is not None)
            return carry, None if tolerance is None else carry.gaps.amax(-1) < tolerance

        carry = _Carry(state, g.new_full((len(y), 2), torch.inf), record)
        return iterate(step, carry, (problem, focused.cues, boost), self.layers.steps)

    def _rounds(self, y: Tensor, carry: _Carry, uv: Tensor) -> tuple[_Carry, Tensor, Tensor | None]:
        """Iterate with T held to the estimate, from `uv`; also says which snapshots settled."""
        assert self.rounds is not None
        manifold, tolerance = manifold_of(self.array, y.dtype, y.device), self.settings.tolerance
        layers, length = range(self.rounds.steps), self.settings.round_length

        def step(index: int, last: _Round, y: Tensor) -> tuple[_Round, Tensor | None]:
            carry = self._round(layers[index * length :][:length], last, manifold, y)
            estimate = rounds.assess(manifold, y, self.head(carry.state.W[:, :-1]))
            found = estimate.uv, estimate.misfit
            best = choose(estimate.misfit < last.best[1], found, last.best)
            done = None if tolerance is None else rounds.is_done(last.estimate, estimate, tolerance)
            return _Round(carry, last.estimate.uv, estimate, best), done

        estimate = rounds.assess(manifold, y, uv)
        first = _Round(carry, uv, estimate, (uv, estimate.misfit))
        count = math.ceil(len(layers) / length)
        if self.settings.round_per_source:
            count = min(count, max(uv.shape[-2], 2))
        last, done = iterate(step, first, y, count)
        # Rounds can run astray from a wrong basin. An earlier estimate then stands.
        best_uv, least = last.best
        kept = last.estimate.misfit < _ASTRAY * least + 1e-9
        uv = choose(kept, last.estimate.uv, best_uv)
        return last.carry, uv, None if done is None else done & kept

    def _round(self, layers: range, last: _Round, manifold: Manifold, y: Tensor) -> _Carry:
        """Move the constraint to the last estimate, and iterate."""
        assert self.rounds is not None
        carry, constrained, estimate, _ = last
        problem = rounds.constraint_at(manifold, self._side, y, estimate.uv.nan_to_num())
        cues = rounds.cues(manifold, estimate) if self.rounds.learnable else None
        state, gain = carry.state, rounds.gain(problem)
        if state.U.shape == problem.B.shape:
            state = rounds.carried_state(state, constrained, estimate.uv)
        else:
            state = rounds.first_state(state, problem, estimate, self.rounds(0, cues)[-1])
        for layer in layers:
            beta_Z, relaxation, dual_step, delta, _ = self.rounds(layer, cues)
            six = rounds.LAMBDA_T, 0.0, rounds.EPSILON, dual_step, 1.0, 1.0
            delta = None if self.settings.whitening is None else delta
            constants = Constants(*six, delta=delta, relaxation=relaxation)
            carry = carry._replace(state=state._replace(beta_Z=beta_Z / gain))
            carry = self._iteration(self.layers.steps + layer, carry, problem, constants)
            state = carry.state
        return carry

    def _iteration(
        self,
        index: int,
        carry: _Carry,
        problem: Problem,
        constants: Constants,
        gaps_too: bool = False,
    ) -> _Carry:
        """One dual step and the sweeps before it."""
        (state, gap, record), settings = carry, self.settings
        for _ in range(settings.sweeps):
            for update in self.sweep:
                state = update(state, problem, constants)

        previous = gap
        if gaps_too or settings.adaptive or record is not None:
            with torch.no_grad():
                gap = gaps(state, problem)
                if record is not None:
                    record[:, index, 0] = objective(state, problem, *constants[:2])
                    record[:, index, 1:] = gap
        if not (is_one(constants.growth) and is_one(constants.growth_Z)):
            may_grow = torch.cat([state.beta, state.beta_Z], -1) < _MAX_PENALTY[state.T.dtype]
            if settings.adaptive:
                may_grow &= (gap > _ENOUGH_FALL * previous)[:, None]
            one = torch.ones_like(state.beta)
            constants = constants._replace(
                growth=torch.where(may_grow[..., :1], constants.growth, one),
                growth_Z=torch.where(may_grow[..., 1:], constants.growth_Z, one),
            )
        return _Carry(self.dual_update(state, problem, constants), gap, record)

    def _whole_sky(self, y: Tensor) -> Focused:
        """Evenly weighted directions over the whole view, as the paper has it."""
        manifold = manifold_of(self.array, y.dtype, y.device)
        uv = (
            manifold.view.grid(self._directions, y.device)
            .to(manifold.positions)
            .expand(len(y), -1, -1)
        )
        even = torch.zeros_like(uv[..., 0])
        return Focused(uv, manifold.response(uv), even, uv, even, cues=None)
