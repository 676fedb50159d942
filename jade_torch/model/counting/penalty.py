"""The rule that counts: minimise log(residual) + penalty(K), among sources that clear a floor."""

import math
from functools import lru_cache

import numpy as np
from torch import Tensor

from jade_torch.model.array import Array
from jade_torch.model.likelihood import Fit
from jade_torch.model.linalg import energy, eye_like, power
from jade_torch.model.manifold import Manifold
from jade_torch.model.sky.base import Sky

MAX_COUNT = 8
FALSE_ALARM = 1e-3  # the chance that noise adds a source
# Real arrays misfit their model by about this share of a source's power, mostly beside it.
FLOOR = 0.004
# Errors that repeat along an array leave spurs anywhere, which look exactly like sources.
SPURS = 10**-3.5
# The penalty is about twice what the strongest peak of noise earns. Misfit gets the same margin.
MARGIN = 2.0
# A source no stronger than misfit pays this share more, so that clean scenes gain no false ones.
FAINT = 0.2


@lru_cache(maxsize=256)
def penalties(
    sky: Sky,
    most: int,
    looks: int = 1,
    false_alarm: float = FALSE_ALARM,
    knows_noise: bool = False,
    missing: int = 0,
) -> np.ndarray:
    """The falls in log(residual), (most + 1,), that 0, 1, … sources must bring to pass for real.

    The share of pure noise that one more fixed direction explains follows a beta law. The search
    over the sky tries about as many independent directions as the beam map has peaks that high.
    If it `knows_noise`, the law is a gamma, and the fall is in residual over noise.
    """
    from scipy.special import betaincinv, gammainccinv

    # Even a lenient test is passed only by peaks as high as the default's.
    tries = sky.peaks(-math.log(min(false_alarm, FALSE_ALARM)))
    chance, K = false_alarm / tries, np.arange(1, most + 1)
    if knows_noise:
        steps = np.full(most, gammainccinv(looks, chance) / ((len(sky.sensors) - missing) * looks))
    else:  # the newest source's own angles are paid for by the tries
        freedom = sky.freedom(K, looks) - missing * looks + sky.num_angles / 2
        steps = -np.log(betaincinv(freedom.clip(1), looks, chance))
    return np.concatenate([[0], steps.cumsum()])


def penalty(array: Array, num_sources: int, looks: int = 1) -> float:
    """That of K sources, by the default rule."""
    return float(penalties(array.sky, num_sources, looks)[-1])


def under_floor(
    manifold: Manifold, floors: tuple[float, float], Y: Tensor, fit: Fit, explained: Tensor
) -> Tensor:
    """Which (B, K) sources of a `fit` to `Y` (B, N, L) may be ghosts of the others.

    One must have `explained` (B, K) near·Σp·min(1, 1/d²), over the others at d beamwidths whose
    beams hold a share p of the power, or at most near. And it must have far times the strongest's
    power.
    """
    (near, far), sky, A = floors, manifold.sky, manifold.heard_in(Y, manifold.response(fit.points))
    total = energy(Y)[:, None]
    beam = power(A.mH @ Y).sum(-1) / (power(A).sum(-2) * total)
    weight = (sky.beamwidth / sky.distances(fit.points, fit.points)).square().clamp_max(1)
    beside = (weight * (1 - eye_like(weight)) * beam[:, None]).sum(-1).clamp_max(1)
    share = power(fit.amplitude).sum(-1) * power(A).sum(-2) / total
    strongest = share.amax(-1, keepdim=True).clamp_max(1)
    return (explained <= near * beside) | (share < far * strongest)
