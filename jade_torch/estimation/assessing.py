"""From directions to sources, on the device: amplitudes, error bars, flags and the count."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.batching import alike, choose, in_order, iterate, take
from jade_torch.model.array import Array
from jade_torch.model.bound import noise_for_bars, source_covariances
from jade_torch.model.counting import FAINT, MARGIN, penalties, under_floor
from jade_torch.model.likelihood import fit_at, losses
from jade_torch.model.linalg import energy, load_diagonal, power
from jade_torch.model.manifold import Manifold, manifold_of
from jade_torch.model.sky.lobes import ALIAS, MAIN_LOBE
from jade_torch.model.sources import (
    Located,
    Observation,
    Sources,
    no_sources,
    padded,
    sources_at,
)
from jade_torch.model.status import Status
from jade_torch.solver.ialm import Solver
from jade_torch.tensors import constant

_OFF_GRID = 0.1  # the correlation that a lobe may lose between the points of the grid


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
    stated = None if observed.noise is None else observed.noise / looks
    noise = noise_for_bars(misfit / degrees, degrees, stated, is_few=Y.shape[-1] == 1)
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


def has_alias(array: Array, points: Tensor, mask: Tensor | None) -> Tensor:
    """Tell which rows (B,) have a source (B, K, D) with a grating lobe in view.

    A `mask` (B, N) can open lobes that the whole array lacks. Those are sought on the grid, beyond
    the main lobe of the sensors that are present.
    """
    sky = array.sky
    aliased = sky.has_alias(points).any(-1)
    if mask is None:
        return aliased
    manifold = manifold_of(array, torch.complex64, points.device)
    grid, weight, points = manifold.grid, mask.float(), points.float()
    A = manifold.response(points).mT * weight[:, None]
    norms = power(A).sum(-1, keepdim=True) * (weight @ power(grid.atoms))[:, None]
    is_alike = power(A.conj() @ grid.atoms) > (ALIAS - _OFF_GRID) ** 2 * norms

    positions, share = (
        manifold.positions[: array.num_sensors],
        weight / weight.sum(-1, keepdim=True),
    )
    own, others = (
        2 * math.pi * sky.toward(p, positions.shape[1]) @ positions.mT
        for p in (points, grid.points)
    )
    weighted = own * share[:, None]
    mean = weighted.sum(-1, keepdim=True) - (share @ others.mT)[:, None]
    square = (weighted * own).sum(-1, keepdim=True) - 2 * weighted @ others.mT
    phase_variance = square + (share @ others.mT.square())[:, None] - mean.square()
    return aliased | (is_alike & (phase_variance > MAIN_LOBE)).flatten(1).any(-1) & ~mask.all(-1)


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
    """Return the array's response in double precision, with gaps if `observed` has a mask."""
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


# The last word of a solver that has a prior, on the sources that were found in single snapshots.


def revised(
    solver: Solver, observed: Observation, found: Sources, K: int | None, searched: bool
) -> Sources:
    """Give `found` the directions, error bars and amplitudes of the solver's correction.

    The count and the flags stay those of the best fit, since their tests assume one.
    """
    if K is None:
        groups = alike(found.count.tolist())
        return in_order(
            [(r, revised(solver, *take((observed, found), r), n, searched)) for n, r in groups]
        )
    array, sky = solver.array, solver.array.sky
    assert solver.correction is not None
    # The search's lone source is at the bound, and has no other to learn from.
    if not 1 + searched <= K <= solver.max_sources:
        return found
    manifold, y = manifold_for(array, observed), observed.Y
    is_found = found.direction[:, :K].isfinite().flatten(1).all(-1)
    points: Tensor = sky.cosines(found.direction[:, :K].nan_to_num())
    status = found.status
    if searched:
        points = solver.polish(manifold, y, points)
        failed = is_found & points.isnan().flatten(1).any(-1)
        status = status.masked_fill(failed, Status.NUMERICAL_FAILURE)
    points, bars, amplitude = solver.correction(manifold, y, points.nan_to_num(), observed.noise)
    toward, bars, amplitude = strongest_first(array, points, bars, amplitude / manifold.gain)
    kept = "count", "residual", "signal_residual", "ambiguous", "truncated"
    overall = {name: getattr(found, name) for name in kept} | {"status": status}
    new = sources_at(array, observed, toward, bars, amplitude, found.weak[:, :K], **overall)
    return choose(is_found, padded(new, found.weak.shape[1]), found)
