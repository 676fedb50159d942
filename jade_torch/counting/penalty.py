"""The rule that counts: minimise log(residual) + penalty(K)."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jade_torch.model.array import Array

MAX_COUNT = 8
FALSE_ALARM = 1e-3  # the chance that noise adds a source
# Real arrays misfit their model, so a source must explain at least this share of the power.
FLOOR = 0.004
# The penalty is about twice what the strongest peak of noise earns. Misfit gets the same margin.
MARGIN = 2.0


def costs(array: Array, residual: Tensor, looks: int = 1) -> Tensor:
    """The cost (B, K + 1) of 0, 1, … K sources, which leave these shares of the power."""
    penalties = [penalty(array, K, looks) for K in range(residual.shape[-1])]
    return residual.clamp_min(1e-12).log() + residual.new_tensor(penalties)


def best_count(array: Array, residual: Tensor, looks: int = 1, floor: float = FLOOR) -> Tensor:
    """The count (B,) of least cost, among those whose last source explains over the `floor`.

    A next source that falls under the floor shows the size of this array's misfit, so the last
    must also stand clear of that.
    """
    explained = -residual.cummin(-1).values.diff(dim=-1)
    misfit = pad(explained.where(explained <= floor, 0)[:, 1:], (0, 1))
    barred = pad(explained <= (MARGIN * misfit).clamp_min(floor), (1, 0))
    return costs(array, residual, looks).masked_fill(barred, torch.inf).argmin(-1)


@lru_cache(maxsize=256)
def penalty(array: Array, num_sources: int, looks: int = 1) -> float:
    """The fall in log(residual) that K sources must bring to pass for real.

    The share of pure noise that one more fixed direction explains follows a beta law. The search
    over the sky tries about as many independent directions as the beam map has peaks that high.
    """
    from scipy.special import betaincinv

    tries, K = array.sky.peaks(-math.log(FALSE_ALARM)), range(1, num_sources + 1)
    # The newest source's own moves are paid for by the tries.
    freedom = np.maximum([array.sky.freedom(k, looks) + array.sky.num_angles / 2 for k in K], 1)
    return float(-np.log(betaincinv(freedom, looks, FALSE_ALARM / tries)).sum())
