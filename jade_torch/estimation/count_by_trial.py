"""The count for any method: solve for each number of sources in turn."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.batching import choose, iterate
from jade_torch.estimation.fitting import cost_of, manifold_for
from jade_torch.model.array import Array
from jade_torch.model.counting.penalty import FAINT, MARGIN, under_floor
from jade_torch.model.likelihood import fit_at, losses
from jade_torch.model.linalg import energy
from jade_torch.model.sources import Observation, Sources, no_sources, padded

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
