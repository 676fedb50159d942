"""The count for any method: solve for each number of sources in turn."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from jade_torch.batching import choose, iterate
from jade_torch.counting.penalty import FLOOR, penalty
from jade_torch.model.array import Array
from jade_torch.results.sources import Observation, Sources, no_sources, padded

# Several equal sources may pass only together, so the count goes on past failures: always to this
# K, then for this many, and beyond while the latest K is within this cost of the leader.
_ALWAYS_TRIED, _PATIENCE, _PROMISE = 4, 2, 1.5


class _Leader(NamedTuple):
    sources: Sources
    cost: Tensor  # (B,)
    last_residual: Tensor  # (B,) of the latest K tried


def count_by_trial(
    solve: Callable[[Observation, int], Sources],
    array: Array,
    observed: Observation,
    slots: int,
    at_least: int = 0,
) -> Sources:
    """Solve for each K from `at_least` to `slots`, and keep the one of least cost."""
    nothing = no_sources(len(observed.Y), slots, observed.Y.device)
    first = max(at_least, 1)

    def step(index: int, leader: _Leader, observed: Observation) -> tuple[_Leader, Tensor]:
        K = first + index
        found = padded(solve(observed, K), slots)
        residual = found.signal_residual
        latest = residual.clamp_min(1e-12).log() + penalty(array, K, observed.looks)
        wins = (latest < leader.cost) & (leader.last_residual - residual > FLOOR) | (at_least == K)
        sources, cost = choose(wins, (found, latest), (leader.sources, leader.cost))
        hopeless = (sources.count + _PATIENCE <= K) & (K >= _ALWAYS_TRIED)
        hopeless &= ~(latest < cost + _PROMISE)
        return _Leader(sources, cost, residual), hopeless | (residual <= FLOOR)

    start = _Leader(nothing, nothing.residual.log(), nothing.residual)
    return iterate(step, start, observed, slots - first + 1)[0].sources
