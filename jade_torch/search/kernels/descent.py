"""Levenberg-Marquardt descent of the misfit, inside the field of view."""

import math

from jade_torch.search.kernels.fit import fit, linearise
from jade_torch.search.kernels.jit import kernel
from jade_torch.search.kernels.sky import (
    at,
    clip,
    dot,
    in_view,
    minus,
    moved,
    parted,
    put,
    tangent,
    times,
)
from jade_torch.search.records import Record

# The misfit of normalised data is known no better than this.
_ROUNDING = 1e-13
# Hypotheses need only be ranked, so their descents stop early.
ROUGH = 1e-2
# A linear model of the response holds for so many beamwidths.
_REACH = 0.65
# How far a source is pushed to see whether the edge of the view holds it back.
_PROBE = 1e-7


@kernel
def descend(
    model: Record, work: Record, sources: Record, steps: int, tolerance: float, ridge: float
) -> bool:
    """Improve a hypothesis, which is then the latest fit. Says whether it converged.

    It has once a step promises less than `tolerance` times the misfit.
    """
    K, trial, damping = sources.size, work.trial, 1e-3
    fit(model, work, sources, ridge)
    trial.size, is_latest, converged = K, True, False
    while steps > 0 and not converged:
        if is_latest:
            linearise(model, work, K)
        promised, is_held = _propose(model, work, sources, damping, 0.0)
        if is_held:
            promised, _ = _propose(model, work, sources, damping, 1e6)
        converged = not promised > tolerance * sources.misfit + _ROUNDING
        if not converged:
            fit(model, work, trial, ridge)
            steps, is_latest = steps - 1, trial.misfit < sources.misfit
            if is_latest:
                copy(sources, trial)
            damping = damping / 5 if is_latest else damping * 6 + 3e-3
    if not is_latest:
        fit(model, work, sources, ridge)
    return converged


@kernel
def copy(target: Record, sources: Record) -> None:
    """Make one hypothesis equal to another."""
    target.size, target.misfit = sources.size, sources.misfit
    for k in range(sources.size):
        put(target.points, k, at(sources.points, k))
        target.powers[k] = sources.powers[k]


@kernel
def factorise(system: Record, size: int) -> None:
    """Cholesky's factor of a lower triangle, in place, with the reciprocal of its diagonal."""
    for i in range(size):
        for j in range(i + 1):
            value = system[i, j]
            for k in range(j):
                value -= system[i, k] * system[j, k]
            least = 1e-16 * system[i, i] + 1e-30
            system[i, j] = value * system[j, j] if j < i else 1 / math.sqrt(max(value, least))


@kernel
def substitute(factor: Record, vector: Record, size: int) -> None:
    """Solve in place, with a `factor` from `factorise`."""
    for i in range(size):
        value = vector[i]
        for j in range(i):
            value -= factor[i, j] * vector[j]
        vector[i] = value * factor[i, i]
    for i in range(size - 1, -1, -1):
        value = vector[i] = vector[i] * factor[i, i]
        for j in range(i):
            vector[j] -= factor[i, j] * value


@kernel
def _propose(
    model: Record, work: Record, sources: Record, damping: float, stiffness: float
) -> tuple[float, bool]:
    """Put the next step in `work.trial`. Gives the fall that it promises, and if the view cut it.

    A source that pushes on the view's edge gets a spring of this `stiffness`, to slide along it.
    """
    sky, K, m, system, step = model.sky, sources.size, model.sky.unknowns, work.system, work.step
    mean = _ROUNDING
    for i in range(m * K):
        mean += work.curvature[i, i] / (m * K)
    for i in range(m * K):
        for j in range(i + 1):
            system[i, j] = work.curvature[i, j]
        # The mean would hold a far weaker source still.
        system[i, i] += damping * min(mean, 100 * system[i, i] + 1e-6 * mean)
        step[i] = -work.gradient[i]
    for k in range(K if stiffness else 0):
        (p, nearness), first, last = parted(sky, at(sources.points, k)), m * k, m * k + m - 1
        outward = _outward(sky, p, step[first], step[first + sky.angles - 1])
        for i in range(sky.angles):
            for j in range(i + 1):
                system[first + i, first + j] += stiffness * mean * outward[i] * outward[j]
        if m > sky.angles and abs(nearness - sky.nearness[int(step[last] > 0)]) < _PROBE:
            system[last, last] += stiffness * mean
    factorise(system, m * K)
    substitute(system, step, m * K)

    promised, longest, is_held = 0.0, _REACH * sky.beamwidth, False
    for i in range(m * K):
        promised -= step[i] * work.gradient[i]
        longest = max(longest, abs(step[i]))
    scale = _REACH * sky.beamwidth / longest
    for k in range(K):
        way = times(scale, (step[m * k], step[m * k + sky.angles - 1], step[m * k + m - 1]))
        free = moved(sky, at(sources.points, k), way[0], way[1], way[2])
        target = clip(sky, free)
        put(work.trial.points, k, target)
        is_held |= dot(minus(free, target), minus(free, target)) > 0
    return promised, is_held


@kernel
def _outward(sky: Record, p: Record, first: float, second: float) -> tuple[float, float]:
    """The normal, along the tangents, of an edge that this push would cross; else zeros."""
    scale = _PROBE / max(abs(first), abs(second), 1e-300)
    probe = parted(sky, moved(sky, p, scale * first, scale * second, 0.0))[0]
    held = minus(probe, in_view(sky, probe))
    first, second = dot(held, tangent(sky, p, 0)), dot(held, tangent(sky, p, 1))
    length = math.sqrt(first**2 + second**2)
    return (first / length, second / length) if length > 1e-4 * _PROBE else (0.0, 0.0)
