"""The rule that counts: minimise log(residual) + penalty(K)."""

import math
from functools import lru_cache

import numpy as np

from jade_torch.model.array import Array

MAX_COUNT = 8
FALSE_ALARM = 1e-3  # the chance that noise adds a source
# Real arrays misfit their model, so a source must explain at least this share of the power.
FLOOR = 0.004
# The penalty is about twice what the strongest peak of noise earns. Misfit gets the same margin.
MARGIN = 2.0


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
