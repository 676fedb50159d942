"""The count of single snapshots, with the search's work shared among the values of K."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.batching import iterate, on_rows
from jade_torch.counting.penalty import FLOOR, MARGIN, best_count, costs
from jade_torch.focus.shortlist import FEW_SOURCES, is_roomy
from jade_torch.model.array import Array
from jade_torch.model.likelihood import Fit
from jade_torch.model.linalg import energy
from jade_torch.model.manifold import Manifold
from jade_torch.model.sky.base import Sky
from jade_torch.search.descent import ROUGH, Seen, descend
from jade_torch.search.greedy import with_one_more
from jade_torch.search.restarts import RIDGE, WAVES, restart

_GREEDY_DEPTH = 3
# The greedy count stands if it leaves under this share of the power; thrice that for one source.
_EXPLAINED = 0.01
# After each wave, the search goes on if a larger K has come within this cost of the winner.
_PROMISE = (2.2, 1.7, 1.2, 0.0)
# The strongest peak of noise earns about half of the penalty on a source. So many are tried.
_NOISE_FALLS_SHORT, _PAST = 0.3, 2
_DEEPEST_START = 6  # with its spare clusters, that covers every count


class _Table(NamedTuple):
    """The best fit so far of each number of sources."""

    points: Tensor  # (B, slots, slots, D): row K − 1 holds K directions
    residual: Tensor  # (B, slots + 1): the share left by 0, 1, … sources; infinite if untried


def count_by_search(manifold: Manifold, seen: Seen, slots: int) -> tuple[Tensor, Tensor]:
    """Each snapshot's count (B,), and rough directions (B, slots, D) of that many sources."""
    B, zero = len(seen.Y), seen.Y.real.new_zeros
    residual = torch.cat([zero(B, 1) + 1, zero(B, slots) + torch.inf], -1)
    blank = _Table(zero(B, slots, slots, manifold.sky.dimensions), residual)
    has_room = is_roomy(manifold.array, FEW_SOURCES)
    table = _greedy_path(manifold, seen, blank, slots if has_room else min(_GREEDY_DEPTH, slots))
    depth = _restart_depth(manifold, table, has_room).clamp_max(slots)
    for most in set(depth.tolist()) - {0}:
        table = on_rows(depth == most, partial(_restarts, manifold, most), table, seen)
    count = best_count(manifold.array, table.residual)
    return count, _points(table, count)


def _restart_depth(manifold: Manifold, table: _Table, has_room: bool) -> Tensor:
    """How many sources (B,) restarts should look for; 0 where the greedy path's count stands."""
    count = best_count(manifold.array, table.residual)
    left = table.residual.gather(1, count[:, None])[:, 0]
    is_unexplained = left > _EXPLAINED * torch.where(count == 1, 3, 1)
    if not has_room:
        return _DEEPEST_START * is_unexplained
    # Before many sensors, the greedy path goes wrong only among many sources, or close ones.
    are_many = (count > FEW_SOURCES) | ~_has_met_noise(manifold.array, table.residual)
    are_close = _has_close_pair(manifold.sky, _points(table, count), count)
    return torch.where(are_many & is_unexplained, _DEEPEST_START, count * (are_close & (count > 2)))


def _points(table: _Table, count: Tensor) -> Tensor:
    return table.points[torch.arange(len(count), device=count.device), (count - 1).clamp_min(0)]


def _has_close_pair(sky: Sky, points: Tensor, count: Tensor) -> Tensor:
    """Whether (B,) two of the first `count` of `points` (B, slots, D) share a beam."""
    slot = torch.arange(points.shape[1], device=count.device)
    is_pair = (slot[:, None] < slot) & (slot < count[:, None, None])
    return ((sky.distances(points, points) < sky.beamwidth) & is_pair).any((1, 2))


def _greedy_path(manifold: Manifold, seen: Seen, table: _Table, depth: int) -> _Table:
    """Add sources one by one, while enough is left for another."""

    def step(index: int, table: _Table, seen: Seen) -> tuple[_Table, Tensor]:
        points = with_one_more(manifold, seen, table.points[:, max(index - 1, 0), :index])
        fit, _ = descend(manifold, seen, points, 4 if index else 2, ROUGH, RIDGE)
        table = _record(table, fit, seen.Y.shape[1])
        before, after = table.residual[:, index], table.residual[:, index + 1]
        is_spent = (after <= FLOOR) | (before <= 2 * FLOOR)
        is_spent &= (before - after <= FLOOR) | (before - after > MARGIN * FLOOR)
        if depth > _GREEDY_DEPTH:
            has_looked_past = best_count(manifold.array, table.residual) + _PAST <= index + 1
            is_spent |= has_looked_past & _has_met_noise(manifold.array, table.residual)
        return table, is_spent

    return iterate(step, table, seen, depth)[0]


def _has_met_noise(array: Array, residual: Tensor) -> Tensor:
    """Whether (B,) the sources just past the count explain no more than noise would, if anything.

    Several equal sources may pass only together, but each then comes near its penalty.
    """
    count = best_count(array, residual)[:, None]
    ends = torch.cat([count, (count + _PAST).clamp_max(residual.shape[1] - 1)], -1)
    cost, penalties = costs(array, residual), costs(array, torch.ones_like(residual))
    short, asked = (each.gather(1, ends).diff()[:, 0] for each in (cost, penalties))
    return (short > _NOISE_FALLS_SHORT * asked) | (-residual.gather(1, ends).diff()[:, 0] < FLOOR)


def _restarts(
    manifold: Manifold, most: int, points: Tensor, residual: Tensor, seen: Seen
) -> _Table:
    """Each start passes through every K, from over `most` down, as it drops its sources."""
    table = _Table(points, residual)
    array, slots, N = manifold.array, table.points.shape[1], seen.Y.shape[1]

    def step(index: int, table: _Table, seen: Seen) -> tuple[_Table, Tensor]:
        before, noise = best_count(array, table.residual), table.residual.amin(-1)
        for fit, points in restart(manifold, seen, WAVES[index], most, noise):
            if points.shape[1] <= slots:
                table = _record(table, fit, N)
        count, cost = best_count(array, table.residual)[:, None], costs(array, table.residual)
        # Noise, too, gives a source or two that nearly pass. It seldom gives many.
        many_more = torch.arange(slots + 1, device=count.device) > count.clamp_min(2) + 1
        behind = cost.where(many_more, torch.inf).amin(-1) - cost.gather(1, count)[:, 0]
        count, left = count[:, 0], table.residual.gather(1, count)[:, 0]
        promising = (behind < _PROMISE[index]) & (left > 2 * FLOOR)
        # A large count may be a smaller one that no start has reached yet.
        return table, ~(promising | ((count != before) & (count > 3)))

    return iterate(step, table, seen, len(_PROMISE))[0]


def _record(table: _Table, fit: Fit, num_sensors: int) -> _Table:
    """Enter the best of each snapshot's fits, which are consecutive rows of `fit`."""
    B, K = len(table.points), fit.points.shape[1]
    left = (fit.misfit - RIDGE * energy(fit.amplitude)).view(B, -1).nan_to_num(torch.inf)
    least, index = (left / num_sensors).min(-1)
    points = fit.points.unflatten(0, (B, -1))[torch.arange(B, device=index.device), index]
    better = least < table.residual[:, K]
    table.points[:, K - 1, :K] = points.where(better[:, None, None], table.points[:, K - 1, :K])
    table.residual[:, K] = least.where(better, table.residual[:, K])
    return table
