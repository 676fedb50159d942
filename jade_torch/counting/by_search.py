"""The count of single snapshots, with the search's work shared among the values of K."""

from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.batching import iterate, on_rows
from jade_torch.counting.penalty import FLOOR, best_count, costs
from jade_torch.model.likelihood import Fit
from jade_torch.model.linalg import energy
from jade_torch.model.manifold import Manifold
from jade_torch.search.descent import ROUGH, Seen, descend
from jade_torch.search.greedy import with_one_more
from jade_torch.search.restarts import RIDGE, WAVES, restart

_GREEDY_DEPTH = 3
# The greedy count stands if it leaves under this share of the power; thrice that for one source.
_EXPLAINED = 0.01
# After each wave, the search goes on if a larger K has come within this cost of the winner.
_PROMISE = (2.2, 1.7, 1.2, 0.0)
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
    table = _greedy_path(manifold, seen, blank)
    count = best_count(manifold.array, table.residual)
    left = table.residual.gather(1, count[:, None])[:, 0]
    unsure = left > _EXPLAINED * torch.where(count == 1, 3, 1)
    if unsure.any():
        table = on_rows(
            unsure, lambda *args: _restarts(manifold, args[2], _Table(*args[:2])), table, seen
        )
        count = best_count(manifold.array, table.residual)
    return count, table.points[torch.arange(B, device=count.device), (count - 1).clamp_min(0)]


def _greedy_path(manifold: Manifold, seen: Seen, table: _Table) -> _Table:
    """Add sources one by one, while enough is left for another."""

    def step(index: int, table: _Table, seen: Seen) -> tuple[_Table, Tensor]:
        points = with_one_more(manifold, seen, table.points[:, max(index - 1, 0), :index])
        fit, _ = descend(manifold, seen, points, 4 if index else 2, ROUGH, RIDGE)
        table = _record(table, fit, seen.Y.shape[1])
        before, after = table.residual[:, index], table.residual[:, index + 1]
        return table, (after <= FLOOR) | (before <= 2 * FLOOR)

    return iterate(step, table, seen, min(_GREEDY_DEPTH, table.points.shape[1]))[0]


def _restarts(manifold: Manifold, seen: Seen, table: _Table) -> _Table:
    """Each start passes through every K as it drops its sources."""
    array, slots, N = manifold.array, table.points.shape[1], seen.Y.shape[1]

    def step(index: int, table: _Table, seen: Seen) -> tuple[_Table, Tensor]:
        before, noise = best_count(array, table.residual), table.residual.amin(-1)
        for fit, points in restart(manifold, seen, WAVES[index], min(slots, _DEEPEST_START), noise):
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
