"""The place where most bearings cross, for B sets of R bearings at once."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, fdtri

from jade_torch.toolkit.locating.bearings import Bearings

STARTS = 60  # pairs of bearings
_STEPS = 8
_GATE = 16.0  # the squared miss, in standard deviations, beyond which a bearing is an echo's
# Bars leave out errors of mounting and of calibration, so a bearing this near always counts.
_ALWAYS = np.radians(5)
_MANY, _WIDEST = 5, np.radians(30)
_DECIDED = 3.0  # a place must be this many of its deviations away, or its bearings are parallel


class Crossing(NamedTuple):
    """The fields of a `Fix`."""

    position: np.ndarray  # (B, 3)
    covariance: np.ndarray  # (B, 3, 3)
    used: np.ndarray  # (B, R)


class _View(NamedTuple):
    """S places, as each array sees them."""

    misses: np.ndarray  # (B, S, R, 2) in standard deviations
    slopes: np.ndarray  # (B, S, R, 2, 3) of those, along the place
    squared: np.ndarray  # (B, S, R); infinite behind an array, or without a bearing
    offsets: np.ndarray  # (B, S, R, 3) from the arrays
    alignment: np.ndarray  # (B, S, R): the cosine from each bearing; 1 for a cone


def cross(bearings: Bearings, origins: np.ndarray) -> Crossing:
    """From `bearings` (B, R), taken at `origins` (R, 3) about their mean."""
    is_heard = np.isfinite(bearings.toward).all(-1) & bearings.weights.any((-1, -2))
    bearings = Bearings(np.nan_to_num(bearings.toward) * is_heard[..., None], bearings.weights)
    angles = bearings.weights.any(-1).sum(-1) * is_heard  # (B, R): how many each measures
    places, agree, best = _candidates(bearings, origins, angles)
    place, used = _at(places, best), _at(agree, best)
    for _ in range(_STEPS):
        view = _view(bearings, origins, place)
        step, covariance = _step(view, used * 1.0, place, angles)
        place = place + step
    has_range = _has_range(view, used, covariance[:, 0])
    covariance = covariance[:, 0] * _scatter(view, used, angles)[:, None, None]

    # As many others may cross elsewhere, and then nothing says which have heard an echo.
    is_rival = (agree.sum(-1) >= used.sum(-1)) & (2 * (agree & used).sum(-1) <= used.sum(-1))
    crosses = (has_range & ~is_rival.any(-1))[:, None]
    blank = np.where(crosses, 0, np.nan)
    return Crossing(place[:, 0] + blank, covariance + blank[..., None], used[:, 0] & crosses)


def _candidates(
    bearings: Bearings, origins: np.ndarray, angles: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Places (B, S, 3), the bearings that agree with each (B, S, R), and the best place (B, 1)."""
    places, heard = _starts(bearings, origins), (angles > 0).sum(-1, keepdims=True)
    precision = np.square(bearings.weights).sum((-1, -2)) / angles.clip(1)
    gate = np.maximum(_GATE, precision * _ALWAYS**2)[:, None]
    for _ in range(_STEPS):  # Cauchy's weights let each start settle among the bearings it suits
        view = _view(bearings, origins, places)
        places = places + _step(view, 1 / (1 + view.squared / gate), places, angles)[0]
    _, _, squared, _, alignment = _view(bearings, origins, places)
    best = np.log1p((squared / gate).clip(0, _GATE)).sum(-1).argmin(-1)[:, None]
    # Where most bearings miss by more than their bars, the gate widens; far only if they are many.
    typical = np.take_along_axis(np.sort(_at(squared, best)[:, 0]), (heard - 1).clip(0) // 2, -1)
    widest = np.where(heard < _MANY, _GATE**2, precision * _WIDEST**2)
    gate = np.maximum(gate, np.minimum(_GATE * typical, widest)[:, None])
    # That follows a bearing's finer angle, and would let the other miss by any amount.
    return places, squared <= np.where(alignment > np.cos(_WIDEST), gate, _GATE), best


def _scatter(view: _View, used: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The factor (B,) by which bearings scatter more than their bars, if that is beyond chance."""
    misfit = np.where(used, view.squared, 0).sum((1, 2)).clip(0, 1e12)
    freedom = (used[:, 0] * angles).sum(-1) - np.where(_lacks_height(angles), 2, 3)
    is_scattered = (freedom > 0) & (misfit > chdtri(freedom.clip(1), 0.01))
    # A scale from few misses is itself unsure, so the 95% ellipse is that of Fisher's F.
    doubt = 2 * fdtri(2, freedom.clip(1), 0.95) / chdtri(2, 0.05)
    return np.where(is_scattered, doubt * misfit / freedom.clip(1), 1)


def _has_range(view: _View, used: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Whether (B,) two bearings or more tell how far the place is from the nearest of them."""
    nearest = np.where(used, np.linalg.norm(view.offsets, axis=-1), np.inf).argmin(-1)
    sight = _at(view.offsets[:, 0], nearest)
    depth = (sight @ covariance @ sight.swapaxes(1, 2))[:, 0, 0]
    return (used.sum((1, 2)) > 1) & (_DECIDED**2 * depth < np.square(sight).sum((1, 2)) ** 2)


def _starts(bearings: Bearings, origins: np.ndarray) -> np.ndarray:
    """Where (B, S, 3) the rays of some pairs come nearest."""
    R = len(origins)
    if R * (R - 1) // 2 <= STARTS:
        first, second = np.transpose([*combinations(range(R), 2)])
    else:
        first, second = np.random.default_rng(0).integers(R, size=(2, STARTS))
    p, q = bearings.toward[:, first], bearings.toward[:, second]
    gap = origins[second] - origins[first]
    cosine, ahead, other = (p * q).sum(-1), (p * gap).sum(-1), (q * gap).sum(-1)
    sine = (1 - cosine**2).clip(1e-12)
    ends = (abs(run / sine)[..., None] for run in (ahead - cosine * other, cosine * ahead - other))
    return (origins[first] + next(ends) * p + origins[second] + next(ends) * q) / 2


def _view(bearings: Bearings, origins: np.ndarray, places: np.ndarray) -> _View:
    offsets = places[:, :, None] - origins
    distance = np.linalg.norm(offsets, axis=-1, keepdims=True).clip(1e-12)
    toward, (heard, weights) = offsets / distance, (part[:, None] for part in bearings)
    misses = (weights @ (toward - heard)[..., None])[..., 0]
    slopes = (weights - weights @ toward[..., None] * toward[..., None, :]) / distance[..., None]
    cosine, is_cone = (toward * heard).sum(-1), ~weights[..., 1, :].any(-1)
    # A bar is no guide 60° from a bearing, or behind a line.
    is_ahead = (cosine > np.where(is_cone, 0, 0.5)) & weights.any((-1, -2))
    squared = np.where(is_ahead, np.square(misses).sum(-1), np.inf)
    return _View(misses, slopes, squared, offsets, np.where(is_cone, 1, cosine))


def _step(
    view: _View, weight: np.ndarray, places: np.ndarray, angles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Newton's (B, S, 3) for these `weight`s (B, S, R), and the covariance (B, S, 3, 3)."""
    weighted = view.slopes * weight[..., None, None]
    curvature = np.einsum("bsrai,bsraj->bsij", weighted, view.slopes)
    gradient = np.einsum("bsrai,bsra->bsi", weighted, view.misses)
    # Where no array measures both angles, a source is taken to be about as high as they are.
    reach = np.linalg.norm(view.offsets, axis=-1).mean(-1).clip(1e-12)
    prior = _lacks_height(angles)[:, None] / reach**2
    curvature[..., 2, 2] += prior
    gradient[..., 2] += prior * places[..., 2]
    load = 1e-6 / reach**2 + 1e-14 * np.trace(curvature, axis1=-2, axis2=-1)
    covariance = np.linalg.inv(curvature + load[..., None, None] * np.eye(3))
    step = -(covariance @ gradient[..., None])[..., 0]
    excess = 2 * np.linalg.norm(step, axis=-1) / reach
    return step / excess.clip(1)[..., None], covariance


def _lacks_height(angles: np.ndarray) -> np.ndarray:
    return angles.max(-1) < 2


def _at(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """One (B, 1, ...) of each row's `values` (B, S, ...)."""
    return values[np.arange(len(values))[:, None], index]
