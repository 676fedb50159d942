"""Rounds: iterations whose constraint follows the estimate.

At the K directions that the head last read, T must meet T·[A, A′] = [B, B′], with a slope for
each angle. Ty is then the virtual array's snapshot to first order in the directions' errors, and
the whitened data term is the misfit of y itself. So a fixed point is a stationary point of the
likelihood.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.batching import along, choose, iterate
from jade_torch.focus.crowding import ARRAY_FEATURES, array_features, rounds_needed
from jade_torch.focus.schedule import Schedule
from jade_torch.model.likelihood import fit_at
from jade_torch.model.linalg import Scalar, energy, invert_positive, load_diagonal, outer, power
from jade_torch.model.manifold import Manifold
from jade_torch.model.sky.base import Sky
from jade_torch.solver.algorithm import Algorithm, Iterate
from jade_torch.solver.settings import Settings
from jade_torch.solver.state import Constants, Problem, State
from jade_torch.solver.virtual import VirtualArray

# The constraint must hold tightly, as far as complex64 allows.
_LAMBDA_T, _BETA, _EPSILON = 0.1, 1e3, 1e-6
# W starts as [B·w; s̄ᵀ/w] with w = INERTIA·√|s|. A smaller R follows x more readily.
INERTIA = 0.45
# λ_X over the noise power, before training.
SPARSITY = 0.1
# The typical size of each value of `_features`, and of `_strain`.
_TYPICAL_FEATURES, _TYPICAL_STRAIN = (2.0, 0.01, 0.4, 0.3), 4.0
# Keeps the amplitudes of coincident directions finite.
_RIDGE = 1e-4
_SLOPE_WEIGHT = 1e-3
# A change in the fitted signal's energy that complex64 cannot resolve.
_ROUNDING = 2e-9
# The last round must not leave more than this times the least misfit.
_ASTRAY = 1.1


class Estimate(NamedTuple):
    """The head's directions, and how they fit the snapshot, in double precision."""

    points: Tensor  # (B, K, D), in the solver's own precision
    amplitude: Tensor  # (B, K, 1) complex
    misfit: Tensor  # (B,) per degree of freedom; infinite where a point is not finite
    curvature: Tensor  # (B, mK, mK), as in `Fit`


class _Round(NamedTuple):
    iterate: Iterate
    constrained: Tensor  # (B, K, D): where the state's constraint holds
    estimate: Estimate  # what the head reads from the state
    best: tuple[Tensor, Tensor]  # the points of least misfit so far, and that misfit


class Rounds(NamedTuple):
    """The rounds, with the constants of their `layers`, which follow so many `earlier` ones.

    `sparsity` gives each layer's λ_X over the noise power. Without it, λ_X is 0.
    """

    algorithm: Algorithm
    manifold: Manifold
    layers: Schedule
    earlier: int
    sparsity: Schedule | None

    def run(
        self, y: Tensor, start: Iterate, points: Tensor, rival: Tensor | None = None
    ) -> tuple[Iterate, Tensor, Tensor | None]:
        """Iterate on `y` (B, N, 1) from `points` (B, K, D), or from a `rival` that fits better.

        Returns:
            The last iterate, the points, and which snapshots settled.
        """
        settings, estimate = self.algorithm.settings, _assess(self.manifold, y, points)
        if rival is not None:
            other = _assess(self.manifold, y, rival)
            estimate = choose(other.misfit < estimate.misfit, other, estimate)
        points, K = estimate.points, points.shape[-2]
        count = math.ceil(self.layers.steps / settings.round_length)
        if settings.round_per_source:
            needed = rounds_needed(self.manifold.sky, K) if settings.focus_starts else max(K, 2)
            count = min(count, needed)
        first = _Round(start, points, estimate, (points, estimate.misfit))
        last, done = iterate(self._step, first, y, count)
        # Rounds can run astray from a wrong basin. An earlier estimate then stands.
        best, least = last.best
        kept = last.estimate.misfit < _ASTRAY * least + 1e-9
        points = choose(kept, last.estimate.points, best)
        # Ours overflow only where they run astray, but in a replaced module NaN is a fault.
        if not self.algorithm.is_stock:
            parts = last.estimate.points, *last.iterate.state
            finite = torch.stack([part.isfinite().flatten(1).all(-1) for part in parts]).all(0)
            points = points.where(finite[:, None, None], torch.nan)
        return last.iterate, points, None if done is None else done & kept

    def _step(self, index: int, last: _Round, y: Tensor) -> tuple[_Round, Tensor | None]:
        sky, before, tolerance = self.manifold.sky, last.estimate, self.algorithm.settings.tolerance
        new = self._round(index, last, y)
        after = _assess(self.manifold, y, self.algorithm.read(new.state))
        best = choose(after.misfit < last.best[1], (after.points, after.misfit), last.best)
        done = None if tolerance is None else _is_done(sky, before, after, tolerance)
        return _Round(new, before.points, after, best), done

    def _round(self, index: int, last: _Round, y: Tensor) -> Iterate:
        """Move the constraint to the last estimate, and iterate."""
        (new, constrained, estimate, _), settings = last, self.algorithm.settings
        at = estimate.points.nan_to_num()
        problem = _constraint_at(self.manifold, self.algorithm.virtual, y, at)
        features = _features(self.manifold.sky, estimate) if self.layers.learnable else None
        if features is not None and settings.focus_starts:
            of_array = features.new_tensor(array_features(self.manifold.sky)).expand(
                features.shape[0], -1
            )
            features = torch.cat([features, _strain(problem), of_array], -1)
        state, gain = new.state, _gain(problem, estimate.points.shape[-2])
        if state is not None and state.U.shape == problem.B.shape:
            state = _carried_state(self.manifold.sky, state, constrained, estimate.points)
        else:
            state = _first_state(state, problem, estimate, self.layers(0, features)[-1])
        first = index * settings.round_length
        steps = range(self.earlier, self.earlier + self.layers.steps)
        steps = steps[first : first + settings.round_length]
        data = features, gain, estimate.misfit.clamp_max(1).to(gain)[:, None, None]
        return self.algorithm.repeat(new._replace(state=state), problem, steps, self._plan, data)[0]

    def _plan(self, k: int, state: State, data: tuple) -> tuple[State, Constants]:
        features, gain, noise = data
        beta_Z, relaxation, dual_step, delta, _ = self.layers(k - self.earlier, features)
        lambda_X = self.sparsity(k - self.earlier, features)[0] * noise if self.sparsity else 0.0
        six = _LAMBDA_T, lambda_X, _EPSILON, dual_step, 1.0, 1.0
        delta = None if self.algorithm.settings.whitening is None else delta
        constants = Constants(*six, delta=delta, relaxation=relaxation)
        return state._replace(beta_Z=beta_Z / gain), constants


def typical_features(settings: Settings) -> tuple[float, ...]:
    """For the `Schedule` of the rounds."""
    return _TYPICAL_FEATURES + ((_TYPICAL_STRAIN, *ARRAY_FEATURES) if settings.focus_starts else ())


def _assess(manifold: Manifold, y: Tensor, points: Tensor) -> Estimate:
    """Fit amplitudes to `y` (B, N, 1) at directions (B, K, D), which do not move."""
    exact = manifold.to(torch.complex128)
    fit = fit_at(exact, y.to(exact.dtype), points.double().nan_to_num(), _RIDGE)
    left = (fit.misfit - _RIDGE * energy(fit.amplitude)).abs()
    misfit = (left / manifold.sky.freedom(points.shape[-2])).where(
        points.isfinite().all(-1).all(-1), torch.inf
    )
    return Estimate(points, fit.amplitude, misfit, fit.curvature)


def _constraint_at(manifold: Manifold, virtual: VirtualArray, y: Tensor, points: Tensor) -> Problem:
    """The problem of a round at `points` (B, K, D): (1 + m)·K columns of equal length."""
    A = manifold.heard_in(y, manifold.response_and_slopes(points))
    B = virtual.response_and_slopes(points)
    scale = (power(A).mean(-2, keepdim=True) + 1e-12).rsqrt()
    g = torch.ones_like(scale)
    if A.shape[-1] > A.shape[-2]:  # no T meets them all, and only the slopes can give way unbiased
        g[..., points.shape[-2] :] = _SLOPE_WEIGHT
    return Problem.from_directions(y, A * scale, B * scale, g / g.sum(-1, keepdim=True))


def _gain(problem: Problem, num_sources: int) -> Tensor:
    """How much T must amplify a slope, (B, 1, 1), which sets the scale of TTᴴ and so of β_Z."""
    slopes = problem.B[..., num_sources:]
    return (energy(slopes) / (slopes.shape[-1] * problem.A.shape[-2]))[:, None, None]


def _first_state(
    state: State | None, problem: Problem, estimate: Estimate, inertia: Scalar
) -> State:
    """W built on the estimate, with no duals; and the Z of the first stage's `state`, if it ran."""
    K = estimate.points.shape[-2]
    s = estimate.amplitude.to(problem.B.dtype)
    w = inertia * (power(s) + 1e-4).pow(0.25).mT
    B = problem.B[..., :K] / problem.B[..., :1, :K].abs()
    W = torch.cat([B * w, s.mH / w], -2)
    WW, zero = outer(W), torch.zeros_like(problem.B)
    beta, T = torch.full_like(w[..., :1], _BETA), torch.zeros_like(B[..., :1] * problem.y.mT)
    Z = WW if state is None else state.Z
    return State(T if state is None else state.T, zero, W, WW, Z, zero, zero, 0 * WW, beta, beta)


def _carried_state(sky: Sky, state: State, before: Tensor, after: Tensor) -> State:
    """`state`, with the columns of U and E in the order of the directions `after` (B, K, D)."""
    K, nearest = after.shape[-2], sky.distances(after, before).argmin(-1)
    columns = torch.cat([nearest + K * block for block in range(1 + sky.num_angles)], -1)[:, None]
    return state._replace(E=along(state.E, columns, -1), U=along(state.U, columns, -1))


def _features(sky: Sky, estimate: Estimate) -> Tensor:
    """(B, 4) for a `Schedule`: K, the noise, the weakest power, and how close the sources are."""
    points, noise = estimate.points.nan_to_num(), estimate.misfit.clamp_max(10) + 1e-6
    K, offsets = points.shape[-2], sky.scaled(points[:, :, None] - points[:, None])
    squared = offsets.square().sum(-1) / sky.beamwidth**2
    crowding = (1 / (1 + 4 * squared)).sum((-2, -1)) / K - 0.9
    weakest = power(estimate.amplitude).amin((-2, -1)) + 1e-4
    return torch.stack([torch.full_like(noise, K), noise, weakest, crowding], -1).to(points.dtype)


def _strain(problem: Problem) -> Tensor:
    """How nearly dependent (B, 1) the constrained columns are, from 1 to 100. It slows a round."""
    gram = problem.A.mH @ problem.A / problem.A.shape[-2]
    inverse = invert_positive(load_diagonal(gram, 0.01))
    return inverse.real.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True)


def _is_done(sky: Sky, before: Estimate, after: Estimate, tolerance: float) -> Tensor:
    """Whether (B,) the move changed the fitted signal by under `tolerance` times the noise."""
    nearest = sky.distances(after.points, before.points).argmin(-1, keepdim=True)  # of no order
    offset = after.points - along(before.points, nearest, 1)
    move = sky.local(after.points, offset).double().mT.flatten(1)
    change = (move[:, None] @ after.curvature @ move[..., None]).flatten()
    return ~(change > tolerance * after.misfit + _ROUNDING)
