"""The solver: Algorithm 1 of the JADE-iALM paper, "Unified iALM for 2D-DOA Estimation".

     1  Input: y, λ_T, λ_X, ε                      `Solver.begin`: `Problem` and `Constants`
     2  Initialise z = (T, W, s), μ = 0, β > 0     `Solver.begin`: Focus, and the first `State`
     3  repeat                                     `Solver._repeat`
     4      Primal update, by block descent        `TUpdate`, `WUpdate`, `SlackProject`
     5      Dual update: μ ← μ + β·A(z)            `DualUpdate`
     6      Penalty update                         `DualUpdate`, within `allowed_growth`
     7      k ← k + 1
     8  until converged
     9  Output: T and W                            `State`
    10  Recover the directions from W by ESPRIT    `Solver.read`: `EspritHead`

Here the slack s is E, and μ/β is (U, V). The paper ends there. Each of our rounds then moves the
constraint to what was read (`Solver.follow`), and runs lines 3 to 10 again.
"""

import copy
import dataclasses
import inspect
import textwrap
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from jade_torch.batching import choose, map_tensors, with_leading_shape
from jade_torch.model.array import Array, check_num_sources
from jade_torch.model.linalg import is_broken
from jade_torch.model.manifold import Manifold, manifold_of
from jade_torch.model.normalise import check_snapshots, normalise
from jade_torch.model.sky.near import NO_SPAN
from jade_torch.model.status import Status
from jade_torch.solver import stages
from jade_torch.solver.correction import Correction
from jade_torch.solver.esprit import EspritHead
from jade_torch.solver.focus.clusters import Focused, is_roomy
from jade_torch.solver.focus.focus import Focus, whole_sky
from jade_torch.solver.learned_array import LearnedArray
from jade_torch.solver.schedule import FOCUS_FEATURES, Schedule, rounds_needed
from jade_torch.solver.settings import (
    IdleSettingWarning,
    Settings,
    first_stage_of,
    passes_of,
    without_effect,
)
from jade_torch.solver.state import Constants, History, Problem, Solution, State
from jade_torch.solver.stopping import Monitor
from jade_torch.solver.updates import (
    MAX_PENALTY,
    PRIMAL_UPDATES,
    DualUpdate,
    allowed_growth,
    place_in,
)
from jade_torch.solver.virtual import VirtualArray, square
from jade_torch.tensors import exact

# What each layer learns a factor on: both penalties, and then fields of its `Constants`.
LEARNED = ("beta", "beta_Z", "lambda_T", "lambda_X", "epsilon", "dual_step", "relaxation", "delta")
# W's columns are nearly the sources, so the head's eigenvalues are soon found.
_ROOT_STEPS = 5


class Solver(nn.Module):
    """y → Focus → first stage → ESPRIT head → [round → ESPRIT head] × r → Correction.

    The first stage and each round are the paper's Algorithm 1, which repeats TUpdate → WUpdate →
    SlackProject → DualUpdate. The answer is what the head reads from the last W. It computes in the
    dtype and on the device of its input, and is differentiable in it.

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

    _has_last_word = True  # so that rounds which diverge must give no answer

    def __init__(
        self,
        array: Array,
        settings: Settings | None = None,
        *,
        learnable: bool = False,
        learn_array: bool = False,
    ) -> None:
        super().__init__()
        self.settings = s = settings or Settings()
        self._take(array)
        for sentence in without_effect(s, array):
            warnings.warn(sentence, IdleSettingWarning, stacklevel=2)
        self.sensors = LearnedArray(array) if learn_array else None
        self.focus = None if s.focus_steps is None else self._new_focus(learnable)
        self.sweep = nn.ModuleList(kind() for kind in PRIMAL_UPDATES.values())
        self.dual_update, self.head = DualUpdate(), EspritHead(_ROOT_STEPS)

        cues = FOCUS_FEATURES if self.focus is None else self.focus.schedule.typical
        first, ones = first_stage_of(s), (1.0,) * len(LEARNED)
        at_start = s.transform_weight, s.penalty, s.factor_penalty, stages.INERTIA
        self.start = Schedule(at_start, 1, learnable, cues)
        self.layers, self.rounds = Schedule(ones, first, learnable, cues), None
        if s.first_stage is not None:
            later, period = s.iterations - first, s.round_length if s.focus_starts else None
            self.rounds = Schedule(ones, later, learnable, stages.ROUND_FEATURES, period)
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
            start: an earlier solution's `state` for the same snapshots. The rounds go on from it,
                or the first stage does if there are no rounds.
            mask: (..., N) booleans, True for the sensors that are present.
            init: (..., K, 3) unit vectors, at which the rounds begin if all K are finite.
        """
        K, leading = self._checked(y, num_sources), y.shape[:-1]
        y, mask, status = self._usable(y, K, mask)
        rounds, focused = self._round_steps(K, init), self._focused(y, K, mask)
        monitor = Monitor(self.settings, self._blank_record(y) if history else None, bool(rounds))

        # Lines 1 to 10, with T held to the directions that Focus found on the grid.
        problem, state, constants = self.begin(y, K, focused=focused)
        state = state if start is None else _resumed(state, start)
        if not (start and rounds):
            steps = range(self.layers.steps)
            state = self._repeat(problem, state, constants, steps, focused.cues, monitor)
        direction = _where_given(init, self.read(state), leading)

        # Each round moves the constraint to what was read, and runs lines 3 to 10 again.
        if rounds:
            monitor.begin_rounds(self.manifold(y.dtype, y.device), problem, direction)
        for index, steps in enumerate(rounds):
            problem, state, constants = self.follow(problem, state, direction)
            features = self._round_features(problem, K, len(rounds) - index)
            state = self._repeat(problem, state, constants, steps, features, monitor)
            direction = _unless_broken(self.read(state), state)
            if (running := monitor.unsettled(state, direction, problem)) is None:
                break
            (state, direction), problem = running

        (state, direction), settled = monitor.rejoined((state, direction))
        if rounds and self._has_last_word:
            direction = direction.masked_fill(monitor.has_diverged(direction), torch.nan)
        direction, status = self._verdict(self._corrected(y, direction, mask), status, settled)
        return _solution(direction, status, state, focused, monitor.record, leading)

    @exact
    def begin(
        self,
        y: Tensor,
        num_sources: int,
        *,
        mask: Tensor | None = None,
        focused: Focused | None = None,
    ) -> tuple[Problem, State, Constants]:
        """Lines 1 and 2: the first stage's problem, its first state, and its constants.

        Args:
            y: (..., N) complex snapshots, at any scale.
            num_sources: K.
            mask: (..., N) booleans, True for the sensors that are present.
            focused: what Focus has found already, for snapshots (B, N) scaled to ‖y‖² = N.
        """
        s, K, leading = self.settings, self._checked(y, num_sources), y.shape[:-1]
        if focused is None:
            y, mask, _ = self._usable(y, K, mask)
            focused = self._focused(y, K, mask)
        # The floor keeps every tolerance εᵢ finite.
        g = focused.log_gamma[:, None].softmax(-1).clamp_min(1e-12)
        B = self._virtual.response(focused.uv)
        problem = Problem.from_directions(y[..., None], focused.A, B, g)
        *penalties, inertia = self.start(0, focused.cues)
        state = stages.first_state(stages.initial_state(problem, K, *penalties), problem, inertia)
        constants = self._constants(s.transform_weight, s.sparsity_weight, s.slack, s.growth)
        return *with_leading_shape((problem, state), leading), constants

    @exact
    def read(self, state: State) -> Tensor:
        """Line 10: the unit vectors (..., K, 3) in view that the head reads from W, in no order.

        They are NaN where W is not finite.
        """
        points, sky = self._points(state), self.array.sky
        return sky.direction(sky.clip(points))

    @exact
    def follow(
        self, problem: Problem, state: State, direction: Tensor
    ) -> tuple[Problem, State, Constants]:
        """Begin a round, in which T is held to unit vectors (..., K, 3) and to the slopes there.

        The round is damped if they fit the snapshot worse than the last constraint's did.
        """
        sky, y, K = self.array.sky, problem.y, state.W.shape[-1]
        direction = _for_each("direction", direction, (*y.shape[:-2], K, 3))
        points = sky.cosines(direction.to(y.real))
        A = self.manifold(y.dtype, y.device).response_and_slopes(points) * problem.present
        moved = stages.round_problem(y, A, self._virtual.response_and_slopes(points), K)
        amplitude, residual = stages.least_squares(moved.A[..., :K], y)
        is_worse = stages.has_worsened(stages.least_squares(problem.A[..., :K], y)[1], residual)
        state = stages.round_state(state, moved, amplitude, self.settings.round_penalty, is_worse)
        if not self.settings.prior:
            return moved, state, self._constants(stages.ROUND_LAMBDA_T, 0.0, stages.ROUND_EPSILON)
        noise = stages.noise_in(sky, residual, K)[..., None, None]
        lambda_X, epsilon = stages.PRIOR_SHARE * noise, stages.PRIOR_SHARE * noise.sqrt()
        return moved, state, self._constants(stages.ROUND_LAMBDA_T, lambda_X, epsilon)

    def _repeat(
        self,
        problem: Problem,
        state: State,
        constants: Constants,
        steps: range,
        features: Tensor | None,
        monitor: Monitor,
    ) -> State:
        """Lines 3 to 9, for k in `steps`. Learned constants follow the `features` (B, C)."""
        for k in steps:
            state, of_layer, factors = self._layer(k, state, constants, features)

            # 4. Primal update: minimise the augmented Lagrangian over T, W and E in turn.
            for _ in range(self.settings.sweeps):
                for update in self.sweep:
                    state = update(state, problem, of_layer)

            # 5 and 6. Dual and penalty updates, in one step since the duals are scaled by β.
            stalled = monitor.measure(k, state, problem, of_layer)
            state = self.dual_update(state, problem, allowed_growth(of_layer, state, stalled))
            if factors is not None:  # they hold for this layer alone
                state = state._replace(
                    beta=state.beta / factors[0], beta_Z=state.beta_Z / factors[1]
                )

            # 8. Until both constraints hold.
            if (running := monitor.unconverged(state, (problem, features))) is None:
                break
            state, (problem, features) = running
        return monitor.converged(state)

    def _layer(
        self, k: int, state: State, constants: Constants, features: Tensor | None
    ) -> tuple[State, Constants, tuple | None]:
        """Iteration k's penalties and constants, and the factors that were put on the former."""
        if features is None or not self.layers.learnable:
            return state, constants, None
        first = self.layers.steps
        schedule, step = (self.layers, k) if k < first else (self.rounds, k - first)
        assert schedule is not None
        # The schedule multiplies plain numbers by their factors, all in one operation.
        given = [getattr(constants, name) for name in LEARNED[2:]]
        plain = (value if isinstance(value, float | int) else 1.0 for value in given)
        on_beta, on_beta_Z, *others = schedule(step, features, defaults=(1.0, 1.0, *plain))
        learned = {
            name: new * old if isinstance(old, Tensor) else new
            for name, old, new in zip(LEARNED[2:], given, others, strict=True)
            if old is not None
        }
        state = state._replace(beta=state.beta * on_beta, beta_Z=state.beta_Z * on_beta_Z)
        return state, constants._replace(**learned), (on_beta, on_beta_Z)

    def _constants(
        self, lambda_T: float, lambda_X: Any, epsilon: Any, growth: float = 1.0
    ) -> Constants:
        s = self.settings
        six, sides = (lambda_T, lambda_X, epsilon, s.dual_step, growth, growth), self._virtual.sides
        return Constants(*six, delta=s.whitening, relaxation=s.relaxation, sides=sides)

    def _round_steps(self, num_sources: int, init: Tensor | None = None) -> list[range]:
        """The iterations k of each round. Without any, an `init` would be the answer."""
        s = self.settings
        later = range(self.layers.steps, s.iterations)
        if init is not None and not later:
            raise ValueError("init starts the rounds, and this solver has none: leave it out")
        rounds = [later[k : k + s.round_length] for k in range(0, len(later), s.round_length)]
        return rounds[: self._rounds_needed(num_sources)] if s.round_per_source else rounds

    def _rounds_needed(self, num_sources: int) -> int:
        return rounds_needed(self.array.sky, num_sources)

    def _round_features(self, problem: Problem, K: int, rounds_left: int) -> Tensor | None:
        if not self.layers.learnable:
            return None
        return stages.round_features(self.array.sky, problem, K, rounds_left)

    def _points(self, state: State) -> Tensor:
        """The points (..., K, D) of the sky that the head reads, in view or not."""
        basis, sides = state.W[..., :-1, :], self._virtual.sides
        # A head of the user's own may know only the paper's square.
        is_square = sides == square(basis.shape[-2])
        return self._virtual.on_sky(self.head(basis) if is_square else self.head(basis, sides))

    def _blank_record(self, y: Tensor) -> Tensor:
        return y.real.new_full((y.shape[0], self.settings.iterations, 3), torch.nan)

    def _focused(self, y: Tensor, num_sources: int, mask: Tensor | None) -> Focused:
        manifold = self.manifold(y.dtype, y.device, mask is not None)
        if self.focus is None:
            return whole_sky(manifold, y, self._directions)
        if self.sensors is None and mask is None:  # a Focus of the user's own may take no more
            return self.focus(y, num_sources)
        check_takes(self.focus, "a mask or a learned array", y, num_sources, manifold)
        return self.focus(y, num_sources, manifold)

    def _corrected(self, y: Tensor, direction: Tensor, mask: Tensor | None) -> Tensor:
        if self.correction is None:
            return direction
        sky, manifold = self.array.sky, self.manifold(y.dtype, y.device, mask is not None)
        points = self.correction(manifold, y[..., None], sky.cosines(direction.nan_to_num())).points
        return sky.direction(points.to(direction)).masked_fill(is_broken(direction), torch.nan)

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
        if y.device.type == "mps":
            raise ValueError("Apple's MPS has no complex128, which the head needs: pass y.cpu()")
        return check_num_sources(num_sources, self.array, self.max_sources)

    def _usable(
        self, y: Tensor, K: int, mask: Tensor | None
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        """The snapshots (B, N) with ‖y‖² = N, their mask (B, N), and which (B,) can be solved."""
        if mask is not None:
            mask = _for_each("mask", mask, y.shape, is_boolean=True).reshape(-1, y.shape[-1])
        y, _, status = normalise(y.reshape(-1, y.shape[-1]), mask)
        if mask is not None:
            status = status.where(self.array.sky.can_identify(K, mask), Status.TOO_FEW_SENSORS)
        return y, mask, status

    @staticmethod
    def _verdict(
        direction: Tensor, status: Tensor, settled: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The unit vectors (B, K, 3), NaN where there are none, and how each solve ended (B,)."""
        usable, failed = status == Status.OK, is_broken(direction).flatten()
        if settled is not None:
            status = status.masked_fill(usable & ~settled, Status.ITERATION_LIMIT)
        return (
            direction.where((usable & ~failed)[:, None, None], torch.nan),
            status.masked_fill(usable & failed, Status.NUMERICAL_FAILURE),
        )

    # The solver as a whole

    def manifold(
        self, dtype: torch.dtype, device: torch.device, has_gaps: bool = False
    ) -> Manifold:
        """The response that it solves with, for one complex dtype and device."""
        if self.sensors is None:
            manifold = manifold_of(self.array, dtype, device)
        else:
            manifold = self.sensors(dtype, device)
        return manifold.with_gaps() if has_gaps else manifold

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
        """The array with all that has been learned of it, for any method or `save_calibration`."""
        return self.array if self.sensors is None else self.sensors.fixed()

    @property
    def follows_search(self) -> bool:
        """Whether its rounds run after the search, in `polish`. They run before, as a start."""
        return False

    def polish(self, manifold: Manifold, y: Tensor, points: Tensor) -> Tensor:
        """What the correction is given of the search's `points` (B, K, D): those very points."""
        return points

    def uncorrected(self) -> "Solver":
        """Return a solver that shares this one's parameters, and stops at the head."""
        return _sharing(self, correction=None)

    def for_array(self, array: Array) -> "Solver":
        """A solver of the same class for another array. It shares all modules but `sensors`."""
        other = _sharing(self, sensors=None)
        other._take(array)
        if self.focus is None:
            return other
        if not isinstance(self.focus, Focus):
            raise ValueError(
                "this call needs the solver for a changed array, which its "
                f"{type(self.focus).__name__} cannot follow: derive that from jade_torch.Focus, or "
                "give a `noise=` that is the same at every sensor"
            )
        other.focus = focus = _sharing(self.focus)
        focus.array = array
        if focus.keep == self._directions:
            focus.keep = other._directions
        return other

    def extra_repr(self) -> str:
        state = "fixed"
        if self.layers.learnable:
            state = "trained" if self.is_trained else "learnable, untrained"
        values = ", ".join(f"{k}={v}" for k, v in dataclasses.asdict(self.settings).items())
        return f"{self.array}, constants: {state}\n{textwrap.fill(values, 90)}"

    def _take(self, array: Array) -> None:
        """Set what follows from the array."""
        if array.imperfections.span:
            raise ValueError(NO_SPAN.format("the solver"))
        s, self.array = self.settings, array
        is_brief = bool(s.shortlisted) and is_roomy(array, 1)
        self._virtual = VirtualArray.of(array.sky, s.virtual_side, is_brief)
        self._directions = s.directions or min(max(3 * array.num_sensors // 2, 24), 96)

    def _new_focus(self, learnable: bool) -> Focus:
        s = self.settings
        assert s.focus_steps is not None
        return Focus(
            self.array,
            s.focus_steps,
            self._directions,
            s.noise_level,
            learnable,
            exponent=s.focus_exponent,
            passes=passes_of(s),
            shortlisted=s.shortlisted,
            starts=s.focus_starts,
            may_wait=s.tolerance is not None,
            clustered=True,
        )

    def __getattr__(self, name: str) -> Any:
        if name in PRIMAL_UPDATES:
            return self.sweep[place_in(self.sweep, name)]
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in PRIMAL_UPDATES:
            self.sweep[place_in(self.sweep, name)] = value
        else:
            super().__setattr__(name, value)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        from jade_torch.solver import legacy  # which derives from this class

        legacy.prepare(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *others)


def check_takes(module: Any, option: str, *arguments: Any, **named: Any) -> None:
    """Refuse an `option` that needs arguments which a user's own `module` does not take."""
    forward: Callable = getattr(module, "forward", module)
    try:
        inspect.signature(forward).bind(*arguments, **named)
    except TypeError as error:
        raise ValueError(
            f"{type(module).__name__} cannot run with {option} ({error}): give its `forward` the "
            "arguments of the stock module's"
        ) from None


def as_start(solver: Solver) -> Solver:
    """Return the solver as far as its head, for a search to which a wild answer does no harm."""
    other = solver.uncorrected()
    other._has_last_word = False
    return other


def _sharing(module: Any, **replaced: nn.Module | None) -> Any:
    """A copy that shares the `module`'s parameters and children, but for those `replaced`."""
    other = copy.copy(module)
    other._modules = dict(module._modules)
    for name, child in replaced.items():
        setattr(other, name, child)
    return other


def _unless_broken(direction: Tensor, state: State) -> Tensor:
    """NaN where a dual is not finite. The next round would drop it, and hide a faulty update."""
    return direction.masked_fill(is_broken(state.U) | is_broken(state.V), torch.nan)


def _resumed(fresh: State, start: State) -> State:
    """`start` as a batch. Its slack and its dual are dropped if they suit another constraint."""
    start = map_tensors(lambda matrix: matrix.reshape(-1, *matrix.shape[-2:]), start)
    if start.U.shape == fresh.U.shape:
        return start
    return start._replace(mismatch=fresh.mismatch, E=fresh.E, U=fresh.U)


def _where_given(init: Tensor | None, direction: Tensor, leading: tuple[int, ...]) -> Tensor:
    """The rows of `init` (..., K, 3) that are finite, and otherwise those of `direction`."""
    if init is None:
        return direction
    given = _for_each("init", init, (*leading, *direction.shape[1:])).reshape(direction.shape)
    return choose(given.isfinite().flatten(1).all(-1), given.to(direction), direction)


def _solution(
    direction: Tensor,
    status: Tensor,
    state: State,
    focused: Focused,
    record: Tensor | None,
    leading: tuple[int, ...],
) -> Solution:
    history = None if record is None else History(*record.unbind(-1))
    found = direction, direction[..., :2].clone(), status, state, focused, history
    direction, *five = with_leading_shape(found, leading)
    return Solution(*five, direction=direction)


def _for_each(name: str, given: Any, shape: tuple[int, ...], is_boolean: bool = False) -> Tensor:
    """A user's tensor, broadcast to `shape`."""
    if isinstance(given, Tensor) and (given.dtype == torch.bool) == is_boolean:
        with suppress(RuntimeError):
            return given.expand(shape)
    kind = "boolean" if is_boolean else "real"
    raise ValueError(f"{name} must be a {kind} tensor of shape {tuple(shape)}, or broadcast to it")
