"""How many sources: fit K = 0, 1, 2, … and minimise log(residual) + penalty(K)."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jade_torch.batching import choose, iterate
from jade_torch.estimation.methods import Method
from jade_torch.estimation.sources import Observation, Sources, find_sources, no_sources
from jade_torch.model.array import Array, centred_positions

MAX_COUNT = 8
FALSE_ALARM = 1e-3  # the chance that noise adds a source
# Real arrays misfit their model, so a source must explain at least this share of the power.
FLOOR = 0.004
# Several equal sources may pass only together, so the search goes on past failures.
_ALWAYS_TRIED, _PATIENCE = 4, 2


class _Leader(NamedTuple):
    sources: Sources
    cost: Tensor  # (B,)
    last_residual: Tensor  # (B,) of the latest K tried


def count_sources(
    method: Method, array: Array, observed: Observation, slots: int, at_least: int = 0
) -> Sources:
    """Find from `at_least` to `slots` sources in each observation."""
    nothing = no_sources(len(observed.Y), slots, observed.Y.device)
    first = max(at_least, 1)

    def step(index: int, leader: _Leader, observed: Observation) -> tuple[_Leader, Tensor]:
        K = first + index
        found = _padded(find_sources(method, array, observed, K), slots)
        residual = found.signal_residual
        cost = residual.clamp_min(1e-12).log() + penalty(array, K, observed.looks)
        wins = (cost < leader.cost) & (leader.last_residual - residual > FLOOR) | (at_least == K)
        sources, cost = choose(wins, (found, cost), (leader.sources, leader.cost))
        hopeless = (sources.count + _PATIENCE <= K) & (K >= _ALWAYS_TRIED)
        return _Leader(sources, cost, residual), hopeless | (residual <= FLOOR)

    start = _Leader(nothing, nothing.residual.log(), nothing.residual)
    return iterate(step, start, observed, slots - first + 1)[0].sources


@lru_cache(maxsize=256)
def penalty(array: Array, num_sources: int, looks: int = 1) -> float:
    """The fall in log(residual) that K sources must bring to pass for real.

    The share of pure noise that one more fixed direction explains follows a beta law. The search
    over the sky tries about as many independent directions as the beam map has peaks that high,
    which Rice's formula gives from the spread of the sensors.
    """
    from scipy.special import betaincinv

    xy = centred_positions(array)[:, :2]
    cells = 2 * math.pi**2 * math.sqrt(np.linalg.det(xy.T @ xy / len(xy)))
    tries = 1 - 2 * math.log(FALSE_ALARM) * (cells + math.sqrt(cells))
    K = np.arange(1, num_sources + 1)
    freedom = np.maximum((array.num_sensors - K) * looks - K + 1, 1)
    return float(-np.log(betaincinv(freedom, looks, FALSE_ALARM / tries)).sum())


def _padded(sources: Sources, slots: int) -> Sources:
    spare = no_sources(len(sources.uv), slots - sources.uv.shape[1], sources.uv.device)
    return sources._replace(
        uv=torch.cat([sources.uv, spare.uv], 1),
        covariance=torch.cat([sources.covariance, spare.covariance], 1),
        amplitude=torch.cat([sources.amplitude, spare.amplitude], 1),
    )
