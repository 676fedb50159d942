"""Estimates for which the number of sources is not given."""

from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.batching import choose, iterate, take
from jade_torch.estimation.census import census
from jade_torch.estimation.methods import Method
from jade_torch.estimation.penalty import FLOOR, penalty
from jade_torch.estimation.sources import Observation, Sources, find_sources, no_sources
from jade_torch.model.manifold import manifold_of

# Several equal sources may pass only together, so the count goes on past failures: always to this
# K, then for this many, and beyond while the latest K is within this cost of the leader.
_ALWAYS_TRIED, _PATIENCE, _PROMISE = 4, 2, 1.5


class _Leader(NamedTuple):
    sources: Sources
    cost: Tensor  # (B,)
    last_residual: Tensor  # (B,) of the latest K tried


def count_by_search(method: Method, observed: Observation, slots: int) -> Sources:
    """Count single snapshots with the search, then solve each once, for its own K."""
    manifold = manifold_of(method.array, torch.complex128, observed.Y.device)
    counts, rough = census(manifold, observed.seen, slots)
    sources = no_sources(len(counts), slots, counts.device)
    for K in set(counts.tolist()) - {0}:
        rows = (counts == K).nonzero()[:, 0]
        found = find_sources(method, take(observed, rows), K, hint=rough[rows, :K], counted=True)
        for whole, part in zip(sources, padded(found, slots), strict=True):
            whole[rows] = part
    return sources


def count_by_trial(method: Method, observed: Observation, slots: int, at_least: int = 0) -> Sources:
    """Solve for each K from `at_least` to `slots`, and keep the one of least cost."""
    nothing = no_sources(len(observed.Y), slots, observed.Y.device)
    first = max(at_least, 1)

    def step(index: int, leader: _Leader, observed: Observation) -> tuple[_Leader, Tensor]:
        K = first + index
        found = padded(find_sources(method, observed, K, counted=True), slots)
        residual = found.signal_residual
        latest = residual.clamp_min(1e-12).log() + penalty(method.array, K, observed.looks)
        wins = (latest < leader.cost) & (leader.last_residual - residual > FLOOR) | (at_least == K)
        sources, cost = choose(wins, (found, latest), (leader.sources, leader.cost))
        hopeless = (sources.count + _PATIENCE <= K) & (K >= _ALWAYS_TRIED)
        hopeless &= ~(latest < cost + _PROMISE)
        return _Leader(sources, cost, residual), hopeless | (residual <= FLOOR)

    start = _Leader(nothing, nothing.residual.log(), nothing.residual)
    return iterate(step, start, observed, slots - first + 1)[0].sources


def padded(sources: Sources, slots: int) -> Sources:
    """`sources`, with unused slots up to `slots`."""
    spare = no_sources(len(sources.uv), slots - sources.uv.shape[1], sources.uv.device)
    return sources._replace(
        uv=torch.cat([sources.uv, spare.uv], 1),
        covariance=torch.cat([sources.covariance, spare.covariance], 1),
        amplitude=torch.cat([sources.amplitude, spare.amplitude], 1),
        weak=torch.cat([sources.weak, spare.weak], 1),
    )
