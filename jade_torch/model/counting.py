"""The model order: the rule that counts sources, its limits, and what eigenvalues say."""

import math
from functools import lru_cache
from numbers import Real
from typing import NamedTuple

import numpy as np
from torch import Tensor

from jade_torch.model.array import Array
from jade_torch.model.geometry import whole_number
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
        residual_dof = sky.residual_dof(K, looks) - missing * looks + sky.num_angles / 2
        steps = -np.log(betaincinv(residual_dof.clip(1), looks, chance))
    return np.concatenate([[0], steps.cumsum()])


def penalty(array: Array, num_sources: int, looks: int = 1) -> float:
    """Return the fall in log(residual) that K sources must bring, by the default rule."""
    return float(penalties(array.sky, num_sources, looks)[-1])


def under_floor(
    manifold: Manifold, floors: tuple[float, float], Y: Tensor, fit: Fit, explained: Tensor
) -> Tensor:
    """Which (B, K) sources of a `fit` to `Y` (B, N, L) may be ghosts of the others.

    One must have `explained` (B, K) near·Σp·min(1, 1/d²), over the others at d beamwidths whose
    beams hold a share p of the power, or at most near. And it must have far times the strongest's
    power.
    """
    (near, far), sky, A = floors, manifold.sky, manifold.masked(Y, manifold.response(fit.points))
    total = energy(Y)[:, None]
    beam = power(A.mH @ Y).sum(-1) / (power(A).sum(-2) * total)
    weight = (sky.beamwidth / sky.distances(fit.points, fit.points)).square().clamp_max(1)
    beside = (weight * (1 - eye_like(weight)) * beam[:, None]).sum(-1).clamp_max(1)
    share = power(fit.amplitude).sum(-1) * power(A).sum(-2) / total
    strongest = share.amax(-1, keepdim=True).clamp_max(1)
    return (explained <= near * beside) | (share < far * strongest)


# What the user says of the count: its limits.

MOST_COUNTED = 32
# A fit in double precision resolves no more than this, in dB.
_WIDEST_RANGE = 80


class Rule(NamedTuple):
    """The arguments of `estimate` of the same names."""

    max_sources: int = MAX_COUNT
    dynamic_range: float | None = None
    false_alarm: float = FALSE_ALARM

    @classmethod
    def of(
        cls,
        num_sources: int | None,
        max_sources: int | None,
        dynamic_range: float | None,
        false_alarm: float,
    ) -> "Rule":
        """Check a user's arguments."""
        if max_sources is dynamic_range is None and false_alarm is FALSE_ALARM:
            return DEFAULT
        if max_sources is not None and num_sources is not None:
            raise ValueError("`max_sources=` limits a count: drop it, or drop `num_sources=`")
        most = MAX_COUNT if max_sources is None else whole_number(max_sources, "`max_sources=`")
        if not 1 <= most <= MOST_COUNTED:
            raise ValueError(f"`max_sources=` must be from 1 to {MOST_COUNTED}, got {most}")
        if dynamic_range is not None:
            dynamic_range = _within(dynamic_range, 0, _WIDEST_RANGE, "`dynamic_range=`, in dB,")
        false_alarm = _within(false_alarm, 1e-30, 0.5, "`false_alarm=`, a chance,")
        return cls(most, dynamic_range, false_alarm)

    def floors(self, array: Array) -> tuple[float, float]:
        """The shares of a source's power that another needs beside it, and anywhere."""
        if self.dynamic_range is not None:
            return 0.0, 10 ** (-self.dynamic_range / 10)
        # A ghost cannot explain more than a calibration leaves. Past a tenth, the fit is poor.
        scale = min(max(array.imperfections.misfit, FLOOR), 0.1) / FLOOR
        return scale * FLOOR, scale * SPURS


DEFAULT = Rule()


def _within(value: object, low: float, high: float, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) <= high:
        raise ValueError(f"{name} must be a number over {low:g} and up to {high:g}, got {value!r}")
    return float(value)


# What the eigenvalues of covariances say of the count, before any direction is sought.

# Real channels differ in noise, so a signal eigenvalue must clear the theoretical edge by this.
_MARGIN = 2.0


def signal_rank(
    eigenvalues: np.ndarray,
    num_snapshots: int,
    most: int,
    floor: float = FLOOR,
    known: np.ndarray | None = None,
) -> np.ndarray:
    """How many (...) of the falling eigenvalues (..., N), up to `most`, stand clear of the noise.

    Each must hold a share `floor` of the power. The noise is `known` (...), or that of the rest.
    """
    N = eigenvalues.shape[-1]
    ranks, tails = np.arange(1, min(most, N - 1) + 1), _tails(eigenvalues)
    noise = tails[..., ranks] / (N - ranks) if known is None else known[..., None]
    edge = (1 + np.sqrt((N - ranks + 1) / num_snapshots)) ** 2  # of the Marchenko-Pastur law
    threshold = np.maximum(_MARGIN * edge * noise, noise + floor * tails[..., :1])
    return (ranks * (eigenvalues[..., ranks - 1] > threshold)).max(-1, initial=0)


def most_countable(
    array: Array, eigenvalues: np.ndarray, looks: int, most: int, false_alarm: float = FALSE_ALARM
) -> np.ndarray:
    """The largest counts (...), up to `most`, that could cost less than no source.

    K directions explain no more than the K largest of the falling eigenvalues (..., N) do.
    """
    counts, tails = np.arange(1, most + 1), _tails(eigenvalues)
    least_cost = np.log(np.maximum(tails[..., counts] / tails[..., :1], 1e-12))
    least_cost += penalties(array.sky, most, looks, false_alarm)[1:]
    return (counts * (least_cost < 0)).max(-1, initial=0)


def _tails(eigenvalues: np.ndarray) -> np.ndarray:
    """The sums (..., N) from each eigenvalue on."""
    return eigenvalues[..., ::-1].cumsum(-1)[..., ::-1]
