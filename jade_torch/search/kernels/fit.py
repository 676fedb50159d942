"""The least-squares fit of K sources, and the descent of its misfit inside the field of view.

One Cholesky elimination of A from the Gram matrix of [A, A′, Y] gives the misfit, its gradient and
its curvature. `fit` does the rows of A, and `linearise` those of A′, when they are needed.
"""

import math

from jade_torch.search.kernels.jit import kernel
from jade_torch.search.kernels.response import respond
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

# Keeps AᴴA invertible when two directions coincide.
_LEAST_RIDGE = 1e-10


@kernel
def fit(model: Record, work: Record, sources: Record, ridge: float) -> None:
    """Set the misfit and the powers of a hypothesis. A `ridge` ρ adds ρ‖S‖² to the misfit."""
    K, gram, S = sources.size, work.gram, work.amplitude
    respond(model, work, sources)
    for k in range(K):
        _eliminate(model, work, k, K, ridge + _LEAST_RIDGE)
    misfit = work.energy
    for k in range(K - 1, -1, -1):
        sources.powers[k] = 0
        for column in range(work.columns):
            z = work.cross[k, column]
            misfit -= power(z)
            for later in range(k + 1, K):
                z -= gram[later, k].conjugate() * S[later, column]
            S[k, column] = scaled(z, gram[k, k].real)
            sources.powers[k] += power(S[k, column])
    sources.misfit = max(misfit, 0.0) if misfit < math.inf else math.inf


@kernel
def linearise(model: Record, work: Record, K: int) -> None:
    """Set the gradient and the curvature of the latest fit, of K sources."""
    m, S = model.sky.unknowns, work.amplitude
    for k in range(K):
        for i in range(m * k, m * k + m):
            _eliminate(model, work, K + i, K, 0.0)
            work.gradient[i] = 0
            for column in range(work.columns):
                work.gradient[i] -= (S[k, column].conjugate() * work.cross[K + i, column]).real
        for other in range(k + 1):
            shared = 0j
            for column in range(work.columns):
                shared += S[k, column].conjugate() * S[other, column]
            for i in range(m * k, m * k + m):
                for j in range(m * other, min(m * other + m, i + 1)):
                    work.curvature[i, j] = (work.gram[K + i, K + j] * shared).real


@kernel
def measure_losses(work: Record, sources: Record) -> None:
    """Set how much the latest fit's misfit would rise without each source, with none moved."""
    for k in range(sources.size):
        work.losses[k] = sources.powers[k] / _invert_column(work, k, sources.size)


@kernel
def least_free_loss(model: Record, work: Record, sources: Record) -> float:
    """The least that the latest fit's misfit would rise without a source, if all could move.

    To first order, that is the source's power over the variance of its amplitude at unit noise.
    """
    K, m, S, least = sources.size, model.sky.unknowns, work.amplitude, math.inf
    linearise(model, work, K)
    factorise(work.curvature, m * K)
    for k in range(K):
        variance = _invert_column(work, k, K)
        for i in range(m * K):  # how a step of unknown i would pass for more of source k
            leak = shared = 0j
            for j in range(k, K):
                leak += work.column[j] * work.gram[K + i, j]
            for column in range(work.columns):
                shared += S[k, column] * S[i // m, column].conjugate()
            work.step[i] = work.gradient[i] = (leak * shared).real
        substitute(work.curvature, work.step, m * K)
        for i in range(m * K):
            variance += work.step[i] * work.gradient[i] / sources.powers[k]
        loss = sources.powers[k] / variance
        least = min(least, loss) if loss > 0 else 0.0
    return least


@kernel
def _invert_column(work: Record, k: int, K: int) -> float:
    """Put column k of the inverse of the Cholesky factor in `work.column`, and give (AᴴA)⁻¹ₖₖ."""
    gram, column, total = work.gram, work.column, 0.0
    for i in range(k, K):
        z = 1 + 0j if i == k else 0j
        for j in range(k, i):
            z -= gram[i, j] * column[j]
        column[i] = scaled(z, gram[i, i].real)
        total += power(column[i])
    return total


@kernel
def beam_power(work: Record, k: int) -> float:
    """What source k of the latest fit would explain alone: ‖aᴴY‖²/‖a‖²."""
    gram, own, total = work.gram, 1 / work.gram[k, k].real, 0.0
    norm = own * own
    for j in range(k):
        norm += power(gram[k, j])
    for column in range(work.columns):
        z = scaled(work.cross[k, column], own)
        for j in range(k):
            z += gram[k, j] * work.cross[j, column]
        total += power(z)
    return total / norm


@kernel
def residual_dof(work: Record, K: int, columns: int) -> float:
    """How many complex numbers K sources leave of so many columns."""
    return (work.sensors - K) * columns - K * work.unknowns / 2


@kernel
def strength(sources: Record) -> float:
    """‖S‖²."""
    total = 0.0
    for k in range(sources.size):
        total += sources.powers[k]
    return total


@kernel
def power(z: complex) -> float:
    """|z|²."""
    return z.real * z.real + z.imag * z.imag


@kernel
def scaled(z: complex, factor: float) -> complex:
    """factor·z, which Numba would take as a product of two complex numbers."""
    return complex(factor * z.real, factor * z.imag)


@kernel
def _eliminate(model: Record, work: Record, i: int, K: int, ridge: float) -> None:
    """Row i of `gram` and `cross`. The factor's diagonal is kept as its reciprocal."""
    gram, cross, N = work.gram, work.cross, model.sensors
    for j in range(i + 1):
        z = _inner(work.B[i], work.B[j], N)
        for k in range(min(j, K)):
            z -= gram[i, k] * gram[j, k].conjugate()
        if j == i < K:
            z = complex(1 / math.sqrt(max(z.real, 0.0) + ridge))
        elif j < K:
            z = scaled(z, gram[j, j].real)
        gram[i, j] = z
    for column in range(work.columns):
        z = _inner(work.B[i], work.Y[column], N)
        for k in range(min(i, K)):
            z -= gram[i, k] * cross[k, column]
        cross[i, column] = scaled(z, gram[i, i].real) if i < K else z


@kernel
def _inner(a: Record, b: Record, size: int) -> complex:
    real = imaginary = 0.0
    for n in range(size):
        real += a[0, n] * b[0, n] + a[1, n] * b[1, n]
        imaginary += a[0, n] * b[1, n] - a[1, n] * b[0, n]
    return complex(real, imaginary)


# Levenberg-Marquardt descent of the misfit, inside the field of view.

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
