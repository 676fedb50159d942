"""Run a method on tensors: estimator → search → amplitudes and error bars → count → prior.

All is in PyTorch, so that it stays on the device and never waits for it.

The count and the flags stay those of the best fit, since their tests assume one.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from jade_torch.batching import alike, choose, in_order, iterate, take
from jade_torch.estimation.methods import Method
from jade_torch.model.array import Array
from jade_torch.model.bound import source_covariances, student_factor
from jade_torch.model.counting import FAINT, MARGIN, penalties, under_floor
from jade_torch.model.likelihood import fit_at, losses
from jade_torch.model.linalg import energy, load_diagonal, power
from jade_torch.model.manifold import Manifold, manifold_of
from jade_torch.model.sources import (
    Located,
    Observation,
    Sources,
    no_sources,
    on_device,
    padded,
    sources_at,
)
from jade_torch.model.status import Status
from jade_torch.search import ml
from jade_torch.search.records import Effort
from jade_torch.tensors import constant


def fitted(array: Array, observed: Observation, located: Located, marks_weak: bool) -> Sources:
    """The sources at the `located` directions, which alone keep their gradient.

    `observed.Y` has ‖Y‖² = N. A source is weak where it would fail the count's test as the last
    one added, with none moved.
    """
    sky, looks, Y = array.sky, observed.looks, observed.Y.detach().to(torch.complex128)
    manifold, points = manifold_for(array, observed), sky.clip(located.points.double())
    status = located.status.where(points.isfinite().flatten(1).all(-1), Status.NUMERICAL_FAILURE)
    K, signal = points.shape[1], Y[..., : observed.signal_columns]
    fit, total = fit_at(manifold, signal, points.detach()), energy(signal)
    misfit, weak = fit.misfit.clamp_min(0), points[..., 0] > torch.inf
    if marks_weak:
        loss, left = losses(fit) / total[:, None], misfit / total
        with_it = cost_of(array, observed, left, K)[:, None]
        without = [cost_of(array, observed, left + each, K - 1) for each in loss.unbind(-1)]
        weak = under_floor(manifold, observed.rule.floors(array), signal, fit, loss)
        weak |= torch.stack(without, -1) < with_it
    fit = fit if signal.shape == Y.shape else fit_at(manifold, Y, points.detach())

    degrees = (sky.residual_dof(K, looks) - _missing(observed).double()).clamp_min(0.5)
    measured = misfit / degrees
    noise = measured * student_factor(degrees) if Y.shape[-1] == 1 else measured
    if observed.noise is not None:  # it holds, unless the array misfits
        stated = observed.noise / looks
        noise = stated.where(measured < stated * (1 + 3 / degrees**0.5 + 3 / degrees), noise)
    of_tangents = source_covariances(fit) * noise[:, None, None, None]
    # Many columns share no phase.
    strength = power(fit.amplitude).sum(-1)
    amplitude = fit.amplitude[..., 0] if Y.shape[-1] == 1 else strength.sqrt().to(Y.dtype)
    return sources_at(
        array,
        observed,
        *strongest_first(array, points, of_tangents, amplitude / manifold.gain, weak),
        count=torch.full_like(status, K),
        status=status,
        residual=(fit.misfit / array.num_sensors).clamp(0, 1),
        signal_residual=(misfit / total).clamp(0, 1),
        ambiguous=located.ambiguous,
        truncated=torch.zeros_like(located.ambiguous),
    )


def strongest_first(
    array: Array, points: Tensor, of_tangents: Tensor, amplitude: Tensor, *others: Tensor
) -> list[Tensor]:
    """Unit vectors, their covariances, amplitudes and any `others` (B, K), in a result's order."""
    of_tangents = load_diagonal(of_tangents.detach(), array.imperfections.bias**2)
    order = power(amplitude).argsort(descending=True, stable=True)
    parts = *array.sky.reported(points, of_tangents), amplitude.detach(), *others
    return [
        part.take_along_dim(order.view(*order.shape, *[1] * (part.dim() - 2)), 1) for part in parts
    ]


def cost_of(array: Array, observed: Observation, residual: Tensor, K: int) -> Tensor:
    """What the count minimises (B,), for K sources that leave this share of the power."""
    N, rule, missing = array.num_sensors, observed.rule, _missing(observed)
    asked = [
        penalties(array.sky, K, observed.looks, rule.false_alarm, observed.noise is not None, n)[-1]
        for n in range(1 if observed.mask is None else N)
    ]
    penalty = constant((*map(float, asked), 0.0), residual)[missing]
    if observed.noise is None:
        return residual.clamp_min(1e-10).log() + penalty
    return residual * N / ((N - missing) * observed.noise) + penalty


def manifold_for(array: Array, observed: Observation) -> Manifold:
    """In double precision, and with the gaps of its mask."""
    manifold = manifold_of(array, torch.complex128, observed.Y.device)
    return manifold if observed.mask is None else manifold.with_gaps()


def _missing(observed: Observation) -> Tensor:
    if observed.mask is None:
        return torch.zeros(len(observed.Y), dtype=torch.long, device=observed.Y.device)
    return (~observed.mask).sum(-1)


# The count for any method: solve for each number of sources in turn.

# Several equal sources may pass only together, so the count goes on past failures: always to this
# K, then for this many, and beyond while the latest K is within this cost of the leader.
_ALWAYS_TRIED, _PATIENCE, _PROMISE = 4, 2, 1.5


class _Trial(NamedTuple):
    sources: Sources
    cost: Tensor  # (B,); infinite if a source is under the floor


class _Standing(NamedTuple):
    leader: _Trial
    latest: _Trial
    explained: Tensor  # (B,) by the latest source
    least: Tensor  # (B,) cost, whatever the limits
    unlimited: Tensor  # (B,) the count that has it


def count_by_trial(
    solve: Callable[[Observation, int], Sources],
    array: Array,
    observed: Observation,
    slots: int,
    most: int,
    at_least: int = 0,
) -> Sources:
    """Solve for each K from `at_least` to `most`, and keep the one of least cost that has slots."""
    near, far = observed.rule.floors(array)
    first, most = max(at_least, 1), min(most, slots + 1)
    nothing = no_sources(len(observed.Y), slots + 1, observed.Y.device)

    def step(index: int, last: _Standing, observed: Observation) -> tuple[_Standing, Tensor]:
        K, before = first + index, last.latest.sources
        found = padded(solve(observed, K), slots + 1)
        residual, cost = found.signal_residual, cost_of(array, observed, found.signal_residual, K)
        explained = before.signal_residual - residual
        if at_least == K:
            forced = _Trial(found, cost)
            return _Standing(forced, forced, explained + 1, cost, found.count), residual <= far
        is_barred = _is_barred(array, observed, before, found, K, explained)
        doubt = FAINT * (cost - cost_of(array, observed, residual, K - 1)) * (explained <= near)
        latest = _Trial(found, (cost + doubt).masked_fill(is_barred, torch.inf))

        # A next source that explains little shows the size of this array's misfit.
        is_misfit = (explained <= near) & (last.explained <= MARGIN * explained)
        leader = choose(
            (last.latest.cost < last.leader.cost) & ~is_misfit, last.latest, last.leader
        )
        if slots < K:  # more are there, so as many as can be are taken
            is_more = (latest.cost < leader.cost) & (explained > near)
            leader = choose(is_more, last.latest, leader)
            latest = latest._replace(cost=cost + torch.inf)
        is_behind = ~(latest.cost < leader.cost)
        hopeless = (leader.sources.count + _PATIENCE <= K) & (K >= _ALWAYS_TRIED)
        hopeless &= ~(cost < leader.cost + _PROMISE) | is_barred
        is_spent = (residual <= near) & is_behind | (residual <= far) & (at_least > 0)
        least = choose(cost < last.least, (cost, found.count), (last.least, last.unlimited))
        return _Standing(leader, latest, explained, *least), hopeless | is_spent

    start = _Trial(nothing, cost_of(array, observed, nothing.residual, 0))
    standing = _Standing(start, start, nothing.residual, start.cost, nothing.count)
    leader, latest, *_, unlimited = iterate(step, standing, observed, most - first + 1)[0]
    found = choose(latest.cost < leader.cost, latest, leader).sources
    return padded(found, slots)._replace(truncated=unlimited > found.count)


def _is_barred(
    array: Array, observed: Observation, before: Sources, found: Sources, K: int, gain: Tensor
) -> Tensor:
    """Whether (B,) any of K sources is under the floor. Together they `gain` on those `before`."""
    sky, Y = array.sky, observed.Y[..., : observed.signal_columns].detach().to(torch.complex128)
    manifold, points = manifold_for(array, observed), sky.cosines(found.direction.detach())
    fit = fit_at(manifold, Y, points[:, :K])
    apart = sky.distances(fit.points, sky.cosines(before.direction.detach()))
    newest = apart.nan_to_num(torch.inf).amin(-1).argmax(-1, keepdim=True)
    explained = (losses(fit) / energy(Y)[:, None]).scatter(1, newest, gain[:, None])
    return under_floor(manifold, observed.rule.floors(array), Y, fit, explained).any(-1)


# Run a method on tensors: observation → estimator → search → amplitudes, error bars and doubts.


def locate(method: Method, observed: Observation, K: int) -> Located:
    """The directions of K sources in `observed.Y` (B, N, L), which has ‖Y‖² = N."""
    array = method.array
    if method.effort is None:
        assert method.estimator is not None
        points, status = method.estimator(observed, K)
        # Without a search, all that is known of rivals is whether a grating lobe is in view.
        return Located(points, status, array.sky.has_alias(points.detach()).any(-1))
    # A solver sees one snapshot, whatever it is given, and only many can hold more sources.
    if method.estimator is None or array.max_sources < K:
        return ml.locate(array, observed, K, method.effort)
    points, status = method.estimator(observed, K)
    starts = _together(points[:, None].double(), observed.starts)
    found = ml.locate(array, observed._replace(starts=starts), K, method.effort)
    return found._replace(status=_worse(found.status, status))


def assess(method: Method, observed: Observation, located: Located, marks_weak: bool) -> Sources:
    """Complete the `located` directions with all else that a result says of them."""
    if method.effort is None:
        return fitted(method.array, observed, located, marks_weak)
    given, K = observed._replace(starts=located.points[:, None]), located.points.shape[1]
    found = on_device(
        ml.search(method.array, given, K, Effort.AS_GIVEN, marks_weak=marks_weak), observed.Y.device
    )
    status = _worse(located.status, found.status)
    return found._replace(status=status, ambiguous=found.ambiguous | located.ambiguous)


def find_sources(method: Method, observed: Observation, K: int | None, slots: int) -> Sources:
    """Locate and assess K sources, or count up to `slots` of them."""

    def solve(observed: Observation, count: int) -> Sources:
        return assess(method, observed, locate(method, observed, count), marks_weak=K is not None)

    if method.estimator is None and method.effort is not None:
        asked = {"counts": K is None, "marks_weak": K is not None}
        found = ml.search(method.array, observed, slots, method.effort, **asked)
        return on_device(found, observed.Y.device)
    if K is not None:
        return solve(observed, K)
    if method.effort is None:
        return count_by_trial(solve, method.array, observed, slots, method.array.max_sources)
    # The search counts, and each snapshot is then solved once, for its own K.
    counted = on_device(ml.search(method.array, observed, slots, counts=True), observed.Y.device)
    parts = []
    for count, rows in alike(counted.count.tolist()):
        found = take(counted, rows)
        if count:
            starts = method.array.sky.cosines(found.direction[:, None, :count])
            solved = padded(solve(take(observed, rows)._replace(starts=starts), count), slots)
            found = solved._replace(truncated=found.truncated)
        parts.append((rows, found))
    return in_order(parts)


def _together(starts: Tensor, others: Tensor | None) -> Tensor:
    """Two sets of starts (B, S, k, D) as one, with NaN where one has fewer sources."""
    sets = [starts] if others is None else [starts, others]
    most = max(each.shape[2] for each in sets)
    return torch.cat(
        [pad(each, (0, 0, 0, most - each.shape[2]), value=torch.nan) for each in sets], 1
    )


def _worse(status: Tensor, other: Tensor) -> Tensor:
    """`status`, unless the `other` stage failed."""
    return status.where(other != Status.NUMERICAL_FAILURE, other)


# The last word of a solver that has a prior, on the sources that were found in single snapshots.


def revised(method: Method, observed: Observation, found: Sources, K: int | None) -> Sources:
    """`found`, with the directions, error bars and amplitudes of the trained layers."""
    if K is not None:
        return _revised(method, observed, found, K)
    groups = alike(found.count.tolist())
    return in_order([(r, _revised(method, *take((observed, found), r), n)) for n, r in groups])


def _revised(method: Method, observed: Observation, found: Sources, K: int) -> Sources:
    solver, sky, searched = method.solver, method.array.sky, method.effort is not None
    assert solver is not None
    assert solver.correction is not None
    # The search's lone source is at the bound, and has no other to learn from.
    if not 1 + searched <= K <= solver.max_sources:
        return found
    manifold, y = manifold_for(method.array, observed), observed.Y
    is_found = found.direction[:, :K].isfinite().flatten(1).all(-1)
    points: Tensor = sky.cosines(found.direction[:, :K].nan_to_num())
    status = found.status
    if searched:
        points = solver.polish(manifold, y, points)
        failed = is_found & points.isnan().flatten(1).any(-1)
        status = status.masked_fill(failed, Status.NUMERICAL_FAILURE)
    points, bars, amplitude = solver.correction(manifold, y, points.nan_to_num())
    toward, bars, amplitude = strongest_first(method.array, points, bars, amplitude / manifold.gain)
    kept = "count", "residual", "signal_residual", "ambiguous", "truncated"
    overall = {name: getattr(found, name) for name in kept} | {"status": status}
    new = sources_at(method.array, observed, toward, bars, amplitude, found.weak[:, :K], **overall)
    return choose(is_found, padded(new, found.weak.shape[1]), found)
