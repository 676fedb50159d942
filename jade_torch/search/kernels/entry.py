"""From one snapshot to its sources: start, search, count, doubts, error bars and the report."""

import math

from jade_torch.model.status import Status
from jade_torch.search.kernels.basins import attempt, is_within_noise, prior, rank, widen
from jade_torch.search.kernels.count import best_count, count, eliminate_backward, fewest_beyond
from jade_torch.search.kernels.fit import (
    copy,
    descend,
    fit,
    residual_dof,
)
from jade_torch.search.kernels.jit import kernel
from jade_torch.search.kernels.report import report
from jade_torch.search.kernels.sky import (
    at,
    clip,
    dot,
    put,
)
from jade_torch.search.records import Effort, Record

_OK, _LIMIT, _NOT_FINITE, _ALL_ZERO, _FAILURE, _NO_SOURCE, _TOO_FEW = map(int, Status)
_AS_GIVEN, _, _GLOBAL = map(int, Effort)


def solve_rows(
    models: Record,
    grid: Record,
    work: Record,
    tasks: Record,
    Y: Record,
    frequency: Record,
    noise: Record,
    mask: Record,
    starts: Record,
    sources: Record,
    verdicts: Record,
    first: int,
    last: int,
) -> None:
    """Solve the rows from `first` up to `last`. This is the function that Python calls."""
    for b in range(first, last):
        work[0].frequency = frequency[b] if len(frequency) else 1.0
        work[0].noise = noise[b] if len(noise) else 0.0
        missing = 0
        for n in range(Y.shape[1]):
            work[0].present[n] = not len(mask) or mask[b, n]
            missing += not work[0].present[n]
        work[0].sensors = Y.shape[1] - missing
        _solve(models, grid, work[0], tasks[missing], Y[b], starts[b], sources[b], verdicts[b])


@kernel
def _solve(
    models: Record,
    grid: Record,
    work: Record,
    task: Record,
    Y: Record,
    starts: Record,
    sources: Record,
    verdict: Record,
) -> None:
    """Fill the `sources` (slots,) and the `verdict` of `Y` (N, L), given `starts` (S, k, 3)."""
    model, scale = models[0], _load(work, Y)
    has_enough = task.reach >= (1 if task.counts else task.sources)
    _blank(sources, verdict, scale if has_enough else math.nan)
    verdict.status = verdict.status if has_enough else _TOO_FEW
    if verdict.status != _NO_SOURCE:
        return
    _use_columns(model, work, Y.shape[1])
    work.unknowns, work.hits = model.sky.unknowns, 0
    work.noise = max(work.noise / scale / scale, 1e-300) if work.noise else 0.0
    _search(models, grid, work, task, starts, verdict)
    if verdict.status <= _LIMIT:
        _assess(model, work, task, sources, verdict, scale)


@kernel
def _search(
    models: Record, grid: Record, work: Record, task: Record, starts: Record, verdict: Record
) -> None:
    """Leave the directions in `work.best`, and say in the `verdict` how the search ended."""
    model, best, first = models[0], work.best, work.current
    K, is_global = task.sources, task.effort == _GLOBAL
    if task.counts:
        first.size = 0
        if len(starts) and not is_global:
            _start_at(model.sky, first, starts[0])
        counted = count(model, work, grid, task, is_global)
        # Where the slots are too few, other basins would fit only what is left out.
        K, is_global = min(counted, K), is_global and counted <= K
        verdict.truncated = best_count(work, task, task.reach, False) > K
        if not K:
            return
    # The last start is the count's, or else greedy's own.
    for start in range(len(starts) + (task.counts or is_global or not len(starts))):
        first.size = 0
        if start < len(starts):
            _start_at(model.sky, first, starts[start])
        elif task.counts:
            copy(first, work.table[K])
        if task.effort == _AS_GIVEN:
            rank(model, work, first)
        else:
            attempt(model, work, grid, K, K)

    verdict.status, ridge = _OK, 0.0
    if is_global:
        verdict.ambiguous = widen(model, work, grid, task)
    if task.effort == _GLOBAL:
        ridge = prior(work, best)
    if is_global and not model.sky.is_whole:
        descend(model, work, best, 20, 1e-4, 0.0)
        fewest = fewest_beyond(model, models[1], work, task)
        verdict.ambiguous |= fewest > 0
        if task.counts and 0 < fewest < K:
            K, best.size = fewest, 0
            _start_at(model.sky, best, work.table[K].points[:K])
    # The more columns, the smaller a share of the misfit is a step of one deviation.
    tolerance = 1e-6 / work.columns
    if task.effort != _AS_GIVEN and not descend(model, work, best, 60, tolerance, ridge):
        verdict.status = _LIMIT
    if best.size < K:  # a start that was to be taken as it is was not finite
        verdict.status, verdict.residual = _FAILURE, math.nan


@kernel
def _assess(
    model: Record, work: Record, task: Record, sources: Record, verdict: Record, scale: float
) -> None:
    """Measure the noise that `work.best` leaves, and report its sources."""
    best, K, columns = work.best, work.best.size, work.columns
    _use_columns(model, work, task.signal_columns)
    fit(model, work, best, 0.0)
    for k in range(K):
        work.weak[k] = False
    if task.marks_weak and eliminate_backward(model, work, task):
        fit(model, work, best, 0.0)
    verdict.signal_residual = min(best.misfit / work.energy, 1.0)
    degrees = max(residual_dof(work, K, task.looks), 0.5)
    noise, known = best.misfit / degrees, work.noise / task.looks
    if is_within_noise(best.misfit, known, degrees):  # or the array misfits
        noise = known
    elif columns == 1:  # as in `bound.student_factor`
        noise *= 1 + 1 / degrees
    if work.columns < columns:
        _use_columns(model, work, columns)
        fit(model, work, best, 0.0)
    if best.misfit < math.inf:
        verdict.count, verdict.residual = K, min(best.misfit / work.energy, 1.0)
        report(model, work, sources, noise, scale)
    else:
        verdict.status, verdict.residual = _FAILURE, math.nan


@kernel
def _start_at(sky: Record, sources: Record, points: Record) -> None:
    """Add those of `points` (k, 3) that are finite."""
    for k in range(len(points)):
        p = at(points, k)
        if dot(p, p) < math.inf:
            put(sources.points, sources.size, clip(sky, p))
            sources.size += 1


@kernel
def _load(work: Record, Y: Record) -> float:
    """Copy `Y` in, with ‖Y‖² = N. Gives its scale: 0 if it is all zero, and NaN if not finite."""
    (N, L), peak = Y.shape, 0.0
    for n in range(N):
        for column in range(L):
            z = Y[n, column]
            if not (abs(z.real) < math.inf and abs(z.imag) < math.inf):
                return math.nan
            work.Y[column, 0, n], work.Y[column, 1, n] = z.real, z.imag
            peak = max(peak, abs(z.real), abs(z.imag))
    if not peak:
        return 0.0
    # Dividing by the peak first keeps the squares from overflowing.
    _divide(work.Y, N, L, peak)
    rms = math.sqrt(_energy(work.Y, N, L) / work.sensors)
    _divide(work.Y, N, L, rms)
    return peak * rms


@kernel
def _divide(Y: Record, N: int, L: int, divisor: float) -> None:
    for column in range(L):
        for n in range(N):
            Y[column, 0, n] /= divisor
            Y[column, 1, n] /= divisor


@kernel
def _energy(Y: Record, N: int, L: int) -> float:
    total = 0.0
    for column in range(L):
        for n in range(N):
            total += Y[column, 0, n] ** 2 + Y[column, 1, n] ** 2
    return total


@kernel
def _use_columns(model: Record, work: Record, columns: int) -> None:
    work.columns, work.energy = columns, _energy(work.Y, model.sensors, columns)


@kernel
def _blank(sources: Record, verdict: Record, scale: float) -> None:
    verdict.status = _NO_SOURCE if scale > 0 else _ALL_ZERO if scale == 0 else _NOT_FINITE
    verdict.count, verdict.ambiguous, verdict.truncated = 0, False, False
    verdict.residual = verdict.signal_residual = 1.0 if scale > 0 else math.nan
    for slot in range(len(sources)):
        source = sources[slot]
        source.amplitude, source.weak = complex(math.nan, math.nan), False
        source.nearness_variance = math.nan
        for i in range(3):
            source.point[i] = source.direction[i] = math.nan
            put(source.covariance, i, (math.nan, math.nan, math.nan))
