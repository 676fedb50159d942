"""The solver of releases 0.1 to 0.4, for the weights of format versions 1 to 4.

Those weights were trained with a Gauss-Newton step before the rounds and another in the correction,
and with a guard that keeps the best fit of all. They give their answers only so. Loading them turns
a `Solver` into an `EarlierSolver` in place, and nothing else leads here.
"""

from dataclasses import asdict, replace
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from jade_torch.batching import along, choose, iterate, map_tensors
from jade_torch.model.likelihood import fit_at
from jade_torch.model.linalg import energy, invert_positive, load_diagonal, outer, power
from jade_torch.model.manifold import Manifold
from jade_torch.model.sky.base import Sky
from jade_torch.names import TRAINING_DEFAULTS
from jade_torch.solver import stages
from jade_torch.solver.correction import Correction, Review
from jade_torch.solver.esprit import EspritHead
from jade_torch.solver.focus.clusters import WARY, Focused, clusters, noise_left, sources_in
from jade_torch.solver.focus.focus import Focus
from jade_torch.solver.focus.restarts import coarse
from jade_torch.solver.ialm import Solver, _for_each, _sharing, _solution
from jade_torch.solver.schedule import (
    ARRAY_FEATURES,
    FOCUS_FEATURES,
    Schedule,
    array_features,
    crowding,
)
from jade_torch.solver.settings import (
    SINGLE_STAGE,
    UNTRAINED,
    Settings,
    first_stage_of,
    passes_of,
)
from jade_torch.solver.state import Constants, Problem, Solution, State
from jade_torch.solver.stopping import Monitor
from jade_torch.solver.updates import PRIMAL_UPDATES, DualUpdate
from jade_torch.tensors import exact

LAST_VERSION = 4
# Where training started in version 2, and in versions 3 and 4.
_ONE_START = Settings(
    noise_level=0.025,
    transform_weight=0.01,
    sparsity_weight=0.02,
    slack=0.001,
    penalty=3.0,
    factor_penalty=0.01,
    growth=1.25,
    tolerance=None,
    focus_passes=1,
    focus_exponent=1.0,
    whitening=0.03,
    first_stage=1,
    round_length=5,
    round_per_source=True,
    shortlisted=False,
)
_SEVERAL_STARTS = replace(
    _ONE_START, focus_starts=4, noise_level=0.01, focus_exponent=1.3, round_penalty=0.15
)
# The defaults that `Settings` had in 0.4, and those of a training run of each version.
_DEFAULTS: dict[str, Any] = {"first_stage": 0, "slack": 0.002, "factor_penalty": 0.005}
_RUN_DEFAULTS: dict[int, dict[str, Any]] = {
    1: {"layers": 2, "focus_steps": 7, "steps": 2200, "snr_db": (0.0, 30.0)},
    2: {"layers": 21, "focus_steps": 7, "snr_db": (0.0, 50.0)},
    3: {"layers": 51, "snr_db": (0.0, 50.0)},
    4: {"layers": 51, "snr_db": (0.0, 50.0)},
}
_PASSES = 4  # the default, before starts took their place
_LAYER_CONSTANTS = 6  # today's layers learn more, which tells their parameters from these
_OF_FOCUS = "focus_steps focus_passes focus_starts focus_exponent noise_level shortlisted"
_TYPICAL_FEATURES, _TYPICAL_INFLATION = (2.0, 0.01, 0.4, 0.3), 4.0
_INERTIA, _SPARSITY = 0.45, 0.1
_ASTRAY = 1.1  # the last round stands only if it leaves under this times the least misfit


class _Estimate(NamedTuple):
    points: Tensor  # (B, K, D)
    amplitude: Tensor  # (B, K, 1) complex
    misfit: Tensor  # (B,) per degree of freedom; infinite where a point is not finite
    curvature: Tensor  # (B, mK, mK), as in `Fit`


class _Round(NamedTuple):
    state: State | None
    record: Tensor | None
    constrained: Tensor  # (B, K, D): where the state's constraint holds
    estimate: _Estimate  # what the head reads from the state
    best: tuple[Tensor, Tensor]  # the points of least misfit so far, and that misfit


class EarlierCorrection(Correction):
    """The correction of version 4, whose moves start from a Gauss-Newton step."""

    def _origin(self, seen: Review) -> tuple[Tensor, Tensor]:
        return seen.descent, seen.points


class EarlierSolver(Solver):
    """The solver with the arithmetic for which weights of versions 1 to 4 were trained."""

    sparsity: Schedule | None  # each layer's λ_X over the noise power, in the rounds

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
        """Solve snapshots `y` (..., N), with the arguments of `Solver.forward`."""
        sky, K, leading = self.array.sky, self._checked(y, num_sources), y.shape[:-1]
        y, mask, status = self._usable(y, K, mask)
        has_rounds = bool(self._round_steps(K, init))
        manifold, focused = (
            self.manifold(y.dtype, y.device, mask is not None),
            self._focused(y, K, mask),
        )
        y, record = y[..., None], self._blank_record(y) if history else None
        rival, noise = self._clusters(manifold, y, focused, K)
        state, settled = self._first_stage(y, K, focused, noise, start, record)
        points = self._points(state)
        if init is not None:
            given = _for_each("init", init, (*leading, K, 3)).reshape(-1, K, 3).to(points)
            is_given, given = given.isfinite().flatten(1).all(-1), sky.cosines(given)
            points = choose(is_given, given, points)
            rival = None if rival is None else choose(is_given, given, rival)
        if has_rounds:
            last, points, settled = self._rounds(manifold, y, state, record, points, rival)
            state, record = last.state or state, last.record
        found = sky.clip(points.nan_to_num())
        if self.correction is not None:
            found = sky.clip(self.correction(manifold, y, found).points.to(points))
        direction = sky.direction(found).where(points.isfinite().all(-1, True), torch.nan)
        direction, status = self._verdict(direction, status, settled)
        return _solution(direction, status, state, focused, record, leading)

    def begin(self, *arguments: Any, **named: Any) -> tuple[Problem, State, Constants]:
        """As `Solver.begin`. Its learned start suits another first stage, and is left out."""
        at_start = *self.start.defaults[1:], stages.INERTIA
        plain = _sharing(self, start=Schedule(at_start, 1, learnable=False))
        return Solver.begin(plain, *arguments, **named)

    @exact
    def polish(self, manifold: Manifold, y: Tensor, points: Tensor) -> Tensor:
        """The rounds alone on `y` (B, N, 1), from `points` (B, K, D) that the search found."""
        if not self._round_steps(points.shape[1]):
            return points
        y = y.to(torch.complex64) if torch.is_inference_mode_enabled() else y
        found = self._rounds(manifold.to(y.dtype), y, None, None, points.to(y.real), None)[1]
        return self.array.sky.clip(found.nan_to_num()).where(found.isfinite(), torch.nan)

    @property
    def follows_search(self) -> bool:
        """Whether only `polish` runs with the search. A user's own `forward` or Focus must run."""
        is_stock = type(self) is EarlierSolver and type(self.focus) in (Focus, type(None))
        return is_stock and self.correction is not None

    def __reduce_ex__(self, protocol: Any) -> tuple:
        """The earlier form of a user's subclass has no name that a pickle could find."""
        own = Solver if type(self) is EarlierSolver else type(self).__bases__[0]
        return _blank, (own,), self.__getstate__()

    def _rounds_needed(self, K: int) -> int:
        sky = self.array.sky
        if not self.settings.focus_starts:
            return max(K, 2)
        more = 2 * (sky.dimensions > sky.num_angles)
        return 2 + more if K == 1 else max(round(12 * crowding(sky, K) ** 3), min(K, 3) + more)

    def _clusters(
        self, manifold: Manifold, y: Tensor, focused: Focused, K: int
    ) -> tuple[Tensor | None, Tensor | None]:
        """Points (B, K, D) that rival the head's, and the noise (B,) if Focus measures it."""
        s = self.settings
        if self.focus is None:
            return None, None
        if (passes := 1 if s.focus_steps is None else passes_of(s)) is None:
            return sources_in(manifold, y, focused, K)
        is_trusted = self.rounds is not None and (s.focus_starts or not self.layers.steps)
        return (
            clusters(manifold.sky, focused, K) if is_trusted else None,
            noise_left(manifold, y, focused, K, WARY)[1] if passes > 1 else None,
        )

    def _first_stage(
        self,
        y: Tensor,
        K: int,
        focused: Focused,
        noise: Tensor | None,
        state: State | None,
        record: Tensor | None,
    ) -> tuple[State, Tensor | None]:
        def plan(k: int, state: State, data: tuple) -> tuple[State, Constants, None]:
            cues, boost = data
            lambda_T, *others = self.layers(k, cues)
            lambda_T = lambda_T if boost is None else lambda_T * boost
            named: Any = {"delta": s.whitening, "sides": self._virtual.sides}
            return state, Constants(lambda_T, *others, **named), None

        s, boost = self.settings, None
        if state is not None:
            state = map_tensors(lambda matrix: matrix.reshape(-1, *matrix.shape[-2:]), state)
            if state.U.shape[-1] != focused.A.shape[-1]:  # it comes from the rounds
                return state, None
        sharpness, lambda_T, beta, beta_Z = self.start(0, focused.cues)
        if noise is not None:
            boost = coarse(2 * noise.detach()) / s.noise_level
            lambda_T, beta_Z = lambda_T * boost, beta_Z * boost.clamp_min(1)
        g = (sharpness * focused.log_gamma[:, None]).softmax(-1).clamp_min(1e-12)
        problem = Problem.from_directions(y, focused.A, self._virtual.response(focused.uv), g)
        state = state or stages.initial_state(problem, K, lambda_T, beta, beta_Z)
        steps, data = range(self.layers.steps), (focused.cues, boost)
        monitor = Monitor(s, record, has_rounds=len(steps) < s.iterations)
        return monitor.rejoined(self._repeat(problem, state, plan, steps, data, monitor))  # type: ignore[arg-type]

    def _layer(self, k: int, state: State, plan: Any, data: Any) -> tuple[State, Constants, None]:
        """Each stage passes a function of its own to `_repeat`, in place of its constants."""
        return plan(k, state, data)

    def _rounds(
        self,
        manifold: Manifold,
        y: Tensor,
        state: State | None,
        record: Tensor | None,
        points: Tensor,
        rival: Tensor | None,
    ) -> tuple[_Round, Tensor, Tensor | None]:
        """The last round, the points (B, K, D) that stand, and which snapshots (B,) settled."""
        estimate = _assess(manifold, y, points)
        if rival is not None:
            other = _assess(manifold, y, rival)
            estimate = choose(other.misfit < estimate.misfit, other, estimate)
        first = _Round(state, record, estimate.points, estimate, (estimate.points, estimate.misfit))
        rounds = self._round_steps(points.shape[-2])
        last, done = iterate(partial(self._round, manifold, rounds), first, y, len(rounds))
        best, least = last.best
        kept = last.estimate.misfit < _ASTRAY * least + 1e-9
        points = choose(kept, last.estimate.points, best)
        # Ours overflow only where they run astray, but in a replaced module NaN is a fault.
        kinds = {type(module) for module in (*self.sweep, self.dual_update, self.head)}
        if not kinds <= {*PRIMAL_UPDATES.values(), DualUpdate, EspritHead}:
            parts = last.estimate.points, *(last.state or ())
            finite = torch.stack([part.isfinite().flatten(1).all(-1) for part in parts]).all(0)
            points = points.where(finite[:, None, None], torch.nan)
        return last, points, None if done is None else done & kept

    def _round(
        self, manifold: Manifold, rounds: list[range], index: int, last: _Round, y: Tensor
    ) -> tuple[_Round, Tensor | None]:
        def plan(k: int, state: State, _: None) -> tuple[State, Constants, None]:
            step = k - self.layers.steps
            beta_Z, relaxation, dual_step, delta, _ = schedule(step, features)
            lambda_X = self.sparsity(step, features)[0] * noise if self.sparsity else 0.0
            six = stages.ROUND_LAMBDA_T, lambda_X, stages.ROUND_EPSILON, dual_step, 1.0, 1.0
            named = {"relaxation": relaxation, "sides": self._virtual.sides}
            constants = Constants(*six, delta=None if s.whitening is None else delta, **named)
            return state._replace(beta_Z=beta_Z / gain), constants, None

        s, sky, before = self.settings, manifold.sky, last.estimate
        schedule: Any = self.rounds
        at, K = before.points.nan_to_num(), before.points.shape[-2]
        A = manifold.masked(y, manifold.response_and_slopes(at))
        problem = stages.round_problem(y, A, self._virtual.response_and_slopes(at), K)
        features = _features(sky, before, problem if s.focus_starts else None)
        gain = stages.slope_gain(problem, K)
        noise = before.misfit.clamp_max(1).to(gain)[:, None, None]
        if last.state is not None and last.state.U.shape == problem.B.shape:
            state = _carried_state(sky, last.state, last.constrained, before.points)
        else:
            state = _first_state(last.state, problem, before, schedule(0, features)[-1])
        monitor = Monitor(s, last.record, has_rounds=True)
        state = self._repeat(problem, state, plan, rounds[index], None, monitor)  # type: ignore[arg-type]
        after = _assess(manifold, y, self._points(state))
        best = choose(after.misfit < last.best[1], (after.points, after.misfit), last.best)
        done = None if s.tolerance is None else _is_done(sky, before, after, s.tolerance)
        return _Round(state, last.record, before.points, after, best), done


def _assess(manifold: Manifold, y: Tensor, points: Tensor) -> _Estimate:
    exact = manifold.to(torch.complex128)
    fit = fit_at(exact, y.to(exact.dtype), points.double().nan_to_num(), stages.RIDGE)
    left = (fit.misfit - stages.RIDGE * energy(fit.amplitude)).abs()
    is_finite = points.isfinite().all(-1).all(-1)
    misfit = (left / manifold.sky.residual_dof(points.shape[-2])).where(is_finite, torch.inf)
    return _Estimate(points, fit.amplitude, misfit, fit.curvature)


def _first_state(state: State | None, problem: Problem, estimate: _Estimate, inertia: Any) -> State:
    """W built on the estimate, with no duals; and the Z of the first stage's `state`, if it ran."""
    K, s = estimate.points.shape[-2], estimate.amplitude.to(problem.B.dtype)
    w = inertia * (power(s) + 1e-4).pow(0.25).mT
    B = problem.B[..., :K] / problem.B[..., :1, :K].abs()
    W = torch.cat([B * w, s.mH / w], -2)
    WW, zero, beta = (
        outer(W),
        torch.zeros_like(problem.B),
        torch.full_like(w[..., :1], stages.ROUND_BETA),
    )
    T, Z = (state.T, state.Z) if state else (torch.zeros_like(B[..., :1] * problem.y.mT), WW)
    return State(T, zero, W, WW, Z, zero, zero, 0 * WW, beta, beta)


def _carried_state(sky: Sky, state: State, before: Tensor, after: Tensor) -> State:
    """Put the columns of U and E in the order of the directions `after` (B, K, D)."""
    K, nearest = after.shape[-2], sky.distances(after, before).argmin(-1)
    columns = torch.cat([nearest + K * block for block in range(1 + sky.num_angles)], -1)[:, None]
    return state._replace(E=along(state.E, columns, -1), U=along(state.U, columns, -1))


def _features(sky: Sky, estimate: _Estimate, problem: Problem | None) -> Tensor:
    """K, the noise, the weakest power and the crowding; with a `problem`, four more (B, 8)."""
    points, noise = estimate.points.nan_to_num(), estimate.misfit.clamp_max(10) + 1e-6
    K, offsets = points.shape[-2], sky.scaled(points[:, :, None] - points[:, None])
    squared = offsets.square().sum(-1) / sky.beamwidth**2
    closeness = (1 / (1 + 4 * squared)).sum((-2, -1)) / K - 0.9
    weakest = power(estimate.amplitude).amin((-2, -1)) + 1e-4
    features = [torch.full_like(noise, K), noise, weakest, closeness]
    if problem is not None:
        gram = problem.A.mH @ problem.A / problem.A.shape[-2]
        inverse = invert_positive(load_diagonal(gram, 0.01))
        features.append(inverse.real.diagonal(dim1=-2, dim2=-1).mean(-1))
        features += [torch.full_like(noise, value) for value in array_features(sky)]
    return torch.stack([feature.to(points.dtype) for feature in features], -1)


def _is_done(sky: Sky, before: _Estimate, after: _Estimate, tolerance: float) -> Tensor:
    """Whether (B,) the move changed the fitted signal by under `tolerance` times the noise."""
    nearest = sky.distances(after.points, before.points).argmin(-1, keepdim=True)
    offset = after.points - along(before.points, nearest, 1)
    move = sky.local(after.points, offset).double().mT.flatten(1)
    change = (move[:, None] @ after.curvature @ move[..., None]).flatten()
    return ~(change > tolerance * after.misfit + 2e-9)


# From today's solver to an earlier one


def prepare(solver: Solver, state_dict: dict[str, Tensor], prefix: str = "") -> None:
    """If `state_dict` is of an earlier release, turn `solver` into the one that learned it."""
    stored = {
        name.removeprefix(prefix): v for name, v in state_dict.items() if name.startswith(prefix)
    }
    offset = stored.get("layers.offset")
    if solver.layers.learnable and offset is not None and offset.shape[-1] == _LAYER_CONSTANTS:
        was = solver.settings
        convert(solver, _settings_of(stored, was if is_earlier(solver) else settings_then(was)))


def is_earlier(solver: Solver) -> bool:
    """Whether `solver` has the arithmetic of versions 1 to 4."""
    return isinstance(solver, EarlierSolver)


def for_run(solver: Solver, version: int) -> Solver:
    """Make `solver` ready for the checkpoint of a training run of this `version`."""
    if version <= LAST_VERSION and not is_earlier(solver):
        convert(solver, settings_then(solver.settings))
    return solver


def resumed(wanted: dict[str, Any], stored: dict[str, Any], version: int) -> dict[str, Any]:
    """A run's `wanted` recipe, with the defaults of a `stored` one's day for today's."""
    today = vars(TRAINING_DEFAULTS)
    if version < 4 and wanted["min_sources"] == 1:
        wanted = {name: value for name, value in wanted.items() if name != "min_sources"}
    if version <= LAST_VERSION and (own := wanted["solver"]):
        settings = Settings(**{name: value for name, value in own.items() if name != "replaced"})
        wanted = wanted | {"solver": own | asdict(settings_then(settings))}
    return wanted | {
        name: value
        for name, value in _RUN_DEFAULTS.get(version, {}).items()
        if wanted[name] == today[name] and stored.get(name) == value
    }


def settings_then(s: Settings) -> Settings:
    """The settings that a program which gets `s` today would have got in 0.4."""
    sizes: dict[str, Any] = {
        name: getattr(s, name) for name in ("focus_steps", "iterations", "prior")
    }
    if s == replace(UNTRAINED, **sizes):
        if s.iterations == UNTRAINED.iterations:
            sizes["iterations"] = _RUN_DEFAULTS[LAST_VERSION]["layers"]
        return replace(_SEVERAL_STARTS, **sizes)
    return replace(
        s, **{n: v for n, v in _DEFAULTS.items() if getattr(s, n) == getattr(Settings, n)}
    )


def run_settings(version: int, layers: int, focus_steps: int) -> Settings:
    """Where a training run of this `version` started."""
    settings = _SEVERAL_STARTS if version > 2 else _ONE_START
    settings = replace(settings, iterations=layers, focus_steps=focus_steps, prior=version > 3)
    return replace(settings, **SINGLE_STAGE) if version == 1 or layers == 1 else settings


def stored_settings(version: int, values: dict[str, Any]) -> Settings:
    """Complete the settings of a weights file, which holds only the fields of its day."""
    return Settings(**(SINGLE_STAGE if version == 1 else {}) | values)


def _settings_of(stored: dict[str, Tensor], s: Settings) -> Settings:
    """Give the settings `s` the parts and the sizes that the `stored` parameters have."""
    steps, first, later = (
        len(stored.get(f"{name}.offset", ())) for name in ("focus.schedule", "layers", "rounds")
    )
    if not any(name.startswith(("correction.", "sparsity.")) for name in stored):
        s = replace(s, prior=False)
    if "focus.schedule.offset" in stored and "focus.starts.step_offset" not in stored:
        if s.focus_starts and steps:  # `load_weights` once gave one start
            s = replace(_ONE_START, focus_steps=steps, iterations=first + later)
        elif s.focus_passes is None and s.focus_steps is not None:
            s = replace(s, focus_passes=_PASSES)
    if s.first_stage is None:
        return s
    if "rounds.offset" not in stored:
        return replace(s, iterations=first, **SINGLE_STAGE)
    return s if first_stage_of(s) == first else replace(s, first_stage=first)


def convert(solver: Any, settings: Settings) -> None:
    """Turn a learnable `solver` into an untrained `EarlierSolver` with these `settings`.

    Its parameters stay the objects that an optimiser may already hold.
    """
    if is_earlier(solver) and solver.settings == settings:
        return
    s, was, like = settings, solver.settings, solver.start.offset
    solver.__class__, solver.settings = _earlier(solver.__class__), settings
    solver._take(solver.array)
    with torch.random.fork_rng(devices=[]):
        if isinstance(focus := solver.focus, Focus):
            focus.clustered = False
            if any(getattr(s, name) != getattr(was, name) for name in _OF_FOCUS.split()):
                wanted = solver._new_focus(learnable=True)
                _reform(focus.schedule, wanted.schedule)
                focus.steps, focus.restarts = wanted.steps, wanted.restarts
                focus.starts = wanted.starts and focus.starts
        cues = focus.schedule.typical if isinstance(focus, Focus) else FOCUS_FEATURES
        first, more = first_stage_of(s), (_TYPICAL_INFLATION, *ARRAY_FEATURES)
        features = _TYPICAL_FEATURES + (more if s.focus_starts else ())
        form = s.iterations - first, True, features, s.round_length if s.focus_starts else None, 3
        in_layers = s.transform_weight, s.sparsity_weight, s.slack, s.dual_step, s.growth, s.growth
        in_rounds = s.round_penalty, s.relaxation, s.dual_step, s.whitening or 1, _INERTIA
        has_rounds = s.first_stage is not None
        schedules = {
            "start": Schedule(
                (1.0, s.transform_weight, s.penalty, s.factor_penalty), 1, True, cues
            ),
            "layers": Schedule(in_layers, first, True, cues),
            "rounds": Schedule(in_rounds, *form) if has_rounds else None,
            "sparsity": Schedule((_SPARSITY,), *form) if has_rounds and s.prior else None,
        }
    for name, wanted in schedules.items():
        if wanted is not None and (own := getattr(solver, name, None)) is not None:
            wanted = _reform(own, wanted)
        setattr(
            solver,
            name,
            wanted and wanted.to(like).requires_grad_(like.requires_grad and wanted.steps > 0),
        )
    if not s.prior:
        solver.correction = None
    elif type(solver.correction) is Correction:
        solver.correction.__class__ = EarlierCorrection


def _reform(own: Schedule, wanted: Schedule) -> Schedule:
    """Give the module `own` the form and the values of `wanted`."""
    own.defaults, own.typical = wanted.defaults, wanted.typical
    own.steps, own.period, own.periods = wanted.steps, wanted.period, wanted.periods
    for parameter, new in zip(own.parameters(), wanted.parameters(), strict=True):
        parameter.data, parameter.grad = new.data.to(parameter), None
    return own


@cache
def _earlier(kind: Any) -> Any:
    """Return a class that has `EarlierSolver` beneath any subclass of the user's own."""
    if issubclass(kind, EarlierSolver):
        return kind
    return EarlierSolver if kind is Solver else type(kind.__name__, (kind, EarlierSolver), {})


def _blank(kind: Any) -> Solver:
    return object.__new__(_earlier(kind))
