"""The assembled solver: Focus, the iALM and the ESPRIT head."""

import copy
import dataclasses
import textwrap
import warnings
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from jade_torch.batching import choose, map_tensors, with_leading_shape
from jade_torch.focus.clusters import WARY, Focused, clusters, noise_left, sources_in
from jade_torch.focus.focus import Focus, whole_sky
from jade_torch.focus.restarts import coarse
from jade_torch.focus.schedule import FOCUS_FEATURES, Schedule
from jade_torch.focus.shortlist import is_roomy
from jade_torch.model.array import Array, check_num_sources
from jade_torch.model.manifold import Manifold, manifold_of
from jade_torch.model.normalise import check_snapshots, normalise
from jade_torch.model.sky.near import NO_SPAN
from jade_torch.model.status import Status
from jade_torch.runtime import exact
from jade_torch.solver.algorithm import MAX_PENALTY, Algorithm, Iterate, initial_state
from jade_torch.solver.compatibility import Compatible
from jade_torch.solver.correction import Correction
from jade_torch.solver.esprit import EspritHead
from jade_torch.solver.learned_array import LearnedArray
from jade_torch.solver.rounds import INERTIA, SPARSITY, Rounds, typical_features
from jade_torch.solver.settings import (
    IdleSettingWarning,
    Settings,
    first_stage_of,
    passes_of,
    settings_trusted,
    without_effect,
)
from jade_torch.solver.solution import History, Solution
from jade_torch.solver.state import Constants, Problem, State
from jade_torch.solver.updates import DualUpdate, SlackProject, TUpdate, WUpdate
from jade_torch.solver.virtual import VirtualArray


class Solver(Compatible):
    """y → Focus → first stage → ESPRIT head → [round → ESPRIT head] × r → Correction.

    The first stage and each round are the paper's Algorithm 1, which repeats TUpdate → WUpdate →
    SlackProject → DualUpdate. It computes in the dtype and on the device of its input, and is
    differentiable in it.

    Args:
        array: the sensors.
        settings: the constants, or their starting values.
        learnable: give each Focus step and each iteration constants of its own, as parameters.
        learn_array: make the sensors' gains, coupling, patterns and places parameters too.

    Attributes:
        sensors: those parameters, or None. `learned_array` is the array that they describe.
        t_update, w_update, slack_project, dual_update: the four updates, which you may replace.
        sweep: the first three, as a list.
        correction: the network that follows the head, or None without `Settings.prior`.

    >>> array = Array.uca(16, radius=1.0)
    >>> y = torch.from_numpy(array.steering(azimuth=0, elevation=60))
    >>> print(f"u = {Solver(array)(y, num_sources=1).uv[0, 0]:.4f}")
    u = 0.5000
    """

    def __init__(
        self,
        array: Array,
        settings: Settings | None = None,
        *,
        learnable: bool = False,
        learn_array: bool = False,
    ) -> None:
        super().__init__()
        if array.departures.span:
            raise ValueError(NO_SPAN.format("the solver"))
        self.array = array
        self.sensors = LearnedArray(array) if learn_array else None
        self.settings = s = settings or Settings()
        for sentence in without_effect(s, array):
            warnings.warn(sentence, IdleSettingWarning, stacklevel=2)
        self._virtual = VirtualArray.of(
            array.sky, s.virtual_side, bool(s.shortlisted) and is_roomy(array, 1)
        )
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
                passes=passes_of(s),
                shortlisted=s.shortlisted,
                starts=s.focus_starts,
                may_wait=s.tolerance is not None,
            )
        self.sweep = nn.ModuleList([TUpdate(), WUpdate(), SlackProject()])
        self.dual_update = DualUpdate()
        self.head = EspritHead()
        features = FOCUS_FEATURES if self.focus is None else self.focus.schedule.typical
        at_start = 1.0, s.transform_weight, s.penalty, s.factor_penalty
        self.start = Schedule(at_start, 1, learnable, features)
        first = first_stage_of(s)
        defaults = (s.transform_weight, s.sparsity_weight, s.slack, s.dual_step, s.growth, s.growth)
        self.layers = Schedule(defaults, first, learnable, features)
        self.rounds = self.sparsity = None
        if s.first_stage is not None:
            in_rounds = (s.round_penalty, s.relaxation, s.dual_step, s.whitening or 1, INERTIA)
            period = s.round_length if s.focus_starts else None
            form = s.iterations - first, learnable, typical_features(s), period
            self.rounds = Schedule(in_rounds, *form)
            self.sparsity = Schedule((SPARSITY,), *form) if s.prior else None
        self.correction = Correction(learnable) if s.prior else None

    @exact
    def forward(
        self,
        y: Tensor,
        num_sources: int,
        *,
        history: bool = False,
        start: State | None = None,
        mask: Tensor | None = None,
        init: Tensor | None = None,
    ) -> Solution:
        """Solve snapshots `y` (..., N), complex.

        Args:
            y: the snapshots, at any scale.
            num_sources: K.
            history: whether to record the objective and the gaps.
            start: an earlier solution's `state` for the same snapshots, to continue from.
            mask: (..., N) booleans, True for the sensors that are present.
            init: (..., K, 3) unit vectors, at which the rounds begin if all K are finite.
        """
        K, leading = self._checked(y, num_sources), y.shape[:-1]
        if mask is not None:
            mask = _for_each("mask", mask, y.shape, is_boolean=True).reshape(-1, y.shape[-1])
        y, _, status = normalise(y.reshape(-1, y.shape[-1]), mask)
        manifold = self.manifold(y.dtype, y.device)
        if mask is not None:
            manifold = manifold.with_gaps()
            status = status.where(self.array.sky.can_identify(K, mask), Status.TOO_FEW_SENSORS)
        algorithm = self._algorithm()

        # Choose the directions in which T must map the array to the virtual one.
        focused = self._focused(y, K, manifold)
        rival, noise = self._clusters(manifold, y[..., None], focused, K)
        # Update T, W, the slack and the duals until the gaps close, and read W by ESPRIT.
        iterate, converged = self._first_stage(
            algorithm, y[..., None], K, focused, noise, start, history
        )
        points = algorithm.read(iterate.state)
        if init is not None:
            given = _for_each("init", init, (*leading, K, 3)).reshape(-1, K, 3).to(points)
            is_given, given = given.isfinite().flatten(1).all(-1), self.array.sky.cosines(given)
            points = choose(is_given, given, points)
            rival = None if rival is None else choose(is_given, given, rival)
        # Move the constraint to what was read, and do so again.
        if rounds := self._rounds(manifold):
            iterate, points, converged = rounds.run(y[..., None], iterate, points, rival)
        if self.correction is not None:
            corrected = self.correction(manifold, y[..., None], self._in_view(points)).points
            points = corrected.to(points).where(points.isfinite(), points)

        direction, status = self._verdict(points, status, converged)
        record = None if iterate.record is None else History(*iterate.record.unbind(-1))
        found = direction, direction[..., :2].clone(), status, iterate.state, focused, record
        direction, *five = with_leading_shape(found, leading)
        return Solution(*five, direction=direction)

    @exact
    def polish(self, manifold: Manifold, y: Tensor, points: Tensor) -> Tensor:
        """The rounds alone on `y` (B, N, 1), from `points` (B, K, D) that the search found."""
        if not (rounds := self._rounds(manifold)):
            return points
        gaps = y.real.new_full((y.shape[0], 2), torch.inf)
        found = rounds.run(y, Iterate(None, gaps, None), points.to(gaps))[1]  # type: ignore[arg-type]
        return self._in_view(found).where(found.isfinite(), torch.nan)

    def uncorrected(self) -> "Solver":
        """The same solver, with the same parameters, as far as the head."""
        other = copy.copy(self)
        other._modules = self._modules | {"correction": None}
        return other

    def manifold(self, dtype: torch.dtype, device: torch.device) -> Manifold:
        """The response that it solves with, for one complex dtype and device."""
        if self.sensors is None:
            return manifold_of(self.array, dtype, device)
        return self.sensors(dtype, device)

    @property
    def max_sources(self) -> int:
        """The most that both the array and the virtual one identify."""
        return min(self.array.max_sources, self._virtual.max_sources)

    @property
    def is_trained(self) -> bool:
        """Whether any of its constants has been learned."""
        schedules = (module for module in self.modules() if isinstance(module, Schedule))
        return any(schedule.is_trained for schedule in schedules)

    @property
    def learned_array(self) -> Array:
        """`array`, with all that has been learned of it, for any method, or `save_calibration`."""
        return self.array if self.sensors is None else self.sensors.fixed()

    def for_array(self, array: Array) -> "Solver":
        """A solver for another array that shares this one's modules, but for `sensors`."""
        with settings_trusted():
            other = Solver(array, self.settings)
        for name, module in self.named_children():
            if module not in (self.focus, self.sensors):
                setattr(other, name, module)
        if self.focus is not None and other.focus is not None:
            other.focus.schedule, other.focus.starts = self.focus.schedule, self.focus.starts
        return other

    def extra_repr(self) -> str:
        state = "fixed"
        if self.layers.learnable:
            state = "trained" if self.is_trained else "learnable, untrained"
        values = ", ".join(f"{k}={v}" for k, v in dataclasses.asdict(self.settings).items())
        return f"{self.array}, constants: {state}\n{textwrap.fill(values, 90)}"

    def _untrained(self, settings: Settings) -> "Solver":
        with torch.random.fork_rng(devices=[]), settings_trusted():
            return Solver(self.array, settings, learnable=True)

    def _algorithm(self) -> Algorithm:
        return Algorithm(self.sweep, self.dual_update, self.head, self._virtual, self.settings)

    def _rounds(self, manifold: Manifold) -> Rounds | None:
        if self.rounds is None or not self.rounds.steps:
            return None
        return Rounds(self._algorithm(), manifold, self.rounds, self.layers.steps, self.sparsity)

    def _in_view(self, points: Tensor) -> Tensor:
        return self.array.sky.clip(points.nan_to_num())

    def _checked(self, y: Tensor, num_sources: int) -> int:
        """K, if the call is one that can be solved."""
        if not isinstance(y, Tensor):
            raise ValueError(
                f"a Solver takes a tensor, got {type(y).__name__}: pass torch.from_numpy(y), or "
                "call jade_torch.estimate(y, array, method=solver)"
            )
        check_snapshots(y.shape, self.array.num_sensors)
        if y.dtype not in MAX_PENALTY:
            raise ValueError(f"expected complex64 or complex128 snapshots, got {y.dtype}")
        return check_num_sources(num_sources, self.array, self.max_sources)

    def _clusters(
        self, manifold: Manifold, y: Tensor, focused: Focused, K: int
    ) -> tuple[Tensor | None, Tensor | None]:
        """Points (B, K, D) at which the rounds may begin, and the noise (B,) if Focus measures it.

        They may fit better than what the head reads: a start has won by them, and until the first
        stage has iterated, W misses a weak source.
        """
        s = self.settings
        passes = 1 if s.focus_steps is None else passes_of(s)
        if self.focus is None:
            return None, None
        if passes is None:
            return sources_in(manifold, y, focused, K)
        is_trusted = self.rounds is not None and (s.focus_starts or not self.layers.steps)
        return (
            clusters(manifold.sky, focused, K) if is_trusted else None,
            noise_left(manifold, y, focused, K, WARY)[1] if passes > 1 else None,
        )

    def _focused(self, y: Tensor, num_sources: int, manifold: Manifold) -> Focused:
        if self.focus is None:
            return whole_sky(manifold, y, self._directions)
        # A Focus of the user's own need take a manifold only if it is not the array's own.
        is_special = self.sensors is not None or manifold.has_gaps
        return self.focus(y, num_sources, *[manifold] * is_special)

    def _first_stage(
        self,
        algorithm: Algorithm,
        y: Tensor,
        K: int,
        focused: Focused,
        noise: Tensor | None,
        state: State | None,
        history: bool,
    ) -> tuple[Iterate, Tensor | None]:
        """Algorithm 1 on `y` (B, N, 1), from any earlier `state`, and which (B,) converged."""
        s, boost, B = self.settings, None, y.shape[0]
        record = y.real.new_full((B, s.iterations, 3), torch.nan) if history else None
        gaps = y.real.new_full((B, 2), torch.inf)
        if state is not None:
            state = map_tensors(lambda matrix: matrix.reshape(-1, *matrix.shape[-2:]), state)
            if state.U.shape[-1] != focused.A.shape[-1]:  # it comes from the rounds
                return Iterate(state, gaps, record), None

        sharpness, lambda_T, beta, beta_Z = self.start(0, focused.cues)
        if noise is not None:
            # λ_T/β is the noise that T withstands, and β_Z how little x trusts Ty: both follow it.
            boost = coarse(2 * noise.detach()) / s.noise_level
            lambda_T, beta_Z = lambda_T * boost, beta_Z * boost.clamp_min(1)
        # The floor keeps every tolerance εᵢ finite.
        g = (sharpness * focused.log_gamma[:, None]).softmax(-1).clamp_min(1e-12)
        problem = Problem.from_directions(y, focused.A, self._virtual.response(focused.uv), g)
        if state is None:
            state = initial_state(problem, K, lambda_T, beta, beta_Z)
        steps, data = range(self.layers.steps), (focused.cues, boost)
        tolerance = s.tolerance if len(steps) == s.iterations else None
        start = Iterate(state, gaps, record)
        return algorithm.repeat(start, problem, steps, self._plan, data, tolerance)

    def _plan(self, k: int, state: State, data: tuple) -> tuple[State, Constants]:
        features, boost = data
        lambda_T, *others = self.layers(k, features)
        lambda_T = lambda_T if boost is None else lambda_T * boost
        return state, Constants(lambda_T, *others, delta=self.settings.whitening)

    def _verdict(
        self, points: Tensor, status: Tensor, converged: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The unit vectors (B, K, 3) in view, and how each solve ended (B,)."""
        sky, usable = self.array.sky, status == Status.OK
        if converged is not None:
            status = status.masked_fill(usable & ~converged, Status.ITERATION_LIMIT)
        failed = ~points.isfinite().all(-1).all(-1)
        direction = sky.direction(self._in_view(points))
        return (
            direction.where((usable & ~failed)[:, None, None], torch.nan),
            status.masked_fill(usable & failed, Status.NUMERICAL_FAILURE),
        )


def _for_each(name: str, given: Any, shape: tuple[int, ...], is_boolean: bool = False) -> Tensor:
    """A user's tensor, broadcast to `shape`."""
    if isinstance(given, Tensor) and (given.dtype == torch.bool) == is_boolean:
        with suppress(RuntimeError):
            return given.expand(shape)
    kind = "boolean" if is_boolean else "real"
    raise ValueError(f"{name} must be a {kind} tensor of shape {tuple(shape)}, or broadcast to it")
