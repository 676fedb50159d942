"""`triangulate`: bearings in the frame of the world, and the place where most of them cross."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri, fdtri

from jade_torch.estimation.result import Result
from jade_torch.model.directions import to_direction
from jade_torch.model.geometry import in_space
from jade_torch.tensors import on_host

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FINEST = 1e-7  # radians; exact data have bars of 0


class Bearings(NamedTuple):
    """A unit vector d misses one by ‖weights·(d − toward)‖ standard deviations."""

    toward: np.ndarray  # (..., 3); NaN where there is none
    weights: np.ndarray  # (..., 2, 3); a row of zeros for an angle that is not measured

    def turned(self, rotations: np.ndarray) -> "Bearings":
        """Rotate the bearings by matrices (..., 3, 3), from the arrays' frames to the world's."""
        inverse = rotations.swapaxes(-1, -2)
        return Bearings((self.toward[..., None, :] @ inverse)[..., 0, :], self.weights @ inverse)


class Angles(NamedTuple):
    """What an estimate says of one source: arrays (...) in degrees, as in `Result`."""

    azimuth: np.ndarray
    elevation: np.ndarray
    azimuth_std: np.ndarray
    elevation_std: np.ndarray
    correlation: np.ndarray  # of those two errors
    broadside_std: np.ndarray | None = None
    axis: ArrayLike | None = None

    @classmethod
    def strongest_of(cls, result: Result) -> "Angles":
        """Read the angles of the strongest source in each of a result's estimates."""
        parts: tuple = result.azimuth, result.elevation, result.azimuth_std, result.elevation_std
        parts += (correlation_of(result), result.broadside_std)
        first = (
            None if part is None else np.asarray(on_host(part), float)[..., 0] for part in parts
        )
        return cls._make([*first, result.axis])

    def bearings(self, extra: float = 0.0) -> Bearings:
        """Make bearings with an `extra` error in degrees, in any direction. A line gives a cone."""
        toward, (east, up) = to_direction(self.azimuth, self.elevation), _tangents(*self[:2])
        least = np.radians(extra) ** 2 + _FINEST**2
        if self.axis is not None and self.broadside_std is not None:
            axis, bar = np.asarray(self.axis), np.sqrt(np.radians(self.broadside_std) ** 2 + least)
            across = np.sqrt((1 - (toward * axis).sum(-1) ** 2).clip(0)) + bar / 2
            weight = np.nan_to_num(axis / (bar * across)[..., None])
            return Bearings(toward, np.stack([weight, 0 * weight], -2))
        # Near the zenith the azimuth's bar is capped, and says less than the elevation's.
        upward, sideways = np.radians(self.elevation_std), np.radians(self.azimuth_std)
        sideways = np.where(sideways >= np.pi / 2, upward, 0) + sideways * up[..., 2]
        first, second = (np.sqrt(bar**2 + least) for bar in (sideways, upward))
        shared = np.nan_to_num(self.correlation * sideways * upward / (first * second))
        shared = shared.clip(-0.9999, 0.9999)[..., None]
        across = np.nan_to_num(east / first[..., None])
        along = np.nan_to_num(up / second[..., None] - shared * across) / np.sqrt(1 - shared**2)
        return Bearings(toward, np.stack([across, along], -2))


def correlation_of(result: Result) -> np.ndarray:
    """Return the correlation (..., K) of the two angles' errors; 0 where that means nothing."""
    angles = on_host(result.azimuth), on_host(result.elevation)
    if result.direction_covariance is None:
        return np.zeros(np.shape(angles[0]))
    tangents = np.stack(_tangents(*angles), -2)
    C = tangents @ on_host(result.direction_covariance) @ tangents.swapaxes(-1, -2)
    return np.nan_to_num(C[..., 0, 1] / np.sqrt(abs(C[..., 0, 0] * C[..., 1, 1]) + 1e-60)).clip(
        -1, 1
    )


def _tangents(azimuth: np.ndarray, elevation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit vectors (..., 3) along which each angle grows."""
    return to_direction(azimuth + 90, 0 * elevation), to_direction(azimuth, elevation + 90)


# The place where most bearings cross, for B sets of R bearings at once.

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
    """Find where `bearings` (B, R) cross, which were taken at `origins` (R, 3) about their mean."""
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
    residual_dof = (used[:, 0] * angles).sum(-1) - np.where(_lacks_height(angles), 2, 3)
    is_scattered = (residual_dof > 0) & (misfit > chdtri(residual_dof.clip(1), 0.01))
    # A scale from few misses is itself unsure, so the 95% ellipse is that of Fisher's F.
    doubt = 2 * fdtri(2, residual_dof.clip(1), 0.95) / chdtri(2, 0.05)
    return np.where(is_scattered, doubt * misfit / residual_dof.clip(1), 1)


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


# `triangulate`, and what it returns.

_AT_ONCE = 2**17  # places times bearings
MOST_BEARINGS = 100_000


@dataclass(frozen=True, eq=False)
class Fix:
    """Where R bearings cross, for each estimate of a leading shape (...), in NumPy.

    Attributes:
        position: (..., 3) in the origins' frame and unit; NaN where the bearings do not cross.
        covariance: (..., 3, 3), of that.
        used: (..., R) which bearings it rests on; none where there is no position.
        origins, directions: (R, 3) and (..., R, 3), the bearings in the world's frame.
    """

    position: np.ndarray
    covariance: np.ndarray
    used: np.ndarray
    origins: np.ndarray = field(repr=False)
    directions: np.ndarray = field(repr=False)

    @property
    def crossed(self) -> np.ndarray:
        """Whether (...) the bearings cross: not if parallel, parting, or as well in two places."""
        return np.asarray(self.used.any(-1))

    def plot(self) -> "Figure":
        """The arrays and the positions with their 95% ellipses, on a plan."""
        from jade_torch.plots.plan import draw_plan

        return draw_plan(**vars(self))


def triangulate(
    results: Iterable[Result],
    origins: ArrayLike,
    rotations: ArrayLike | None = None,
    *,
    bearing_error: float = 0.0,
) -> Fix:
    """Cross the bearings of the strongest source in each of R results.

    Each is weighed by its covariance, and one that misses the place of the others is left out, as
    an echo's. A line of sensors gives a cone, and only its reported side counts.

    Args:
        results: of one leading shape (...), from R arrays or from one at R places.
        origins: (R, 2) or (R, 3), where each was.
        rotations: (R, 3, 3), from each array's frame to the world's. By default the two are one.
        bearing_error: in degrees, what mounting, calibration and echoes add to each error bar.

    >>> import jade_torch as jt
    >>> array = jt.Array.uca(8, radius=0.5)
    >>> results = [jt.estimate(array.steering(azimuth, 45), array) for azimuth in (60, 120)]
    >>> triangulate(results, [[0, 0], [10, 0]]).position.round(2)
    array([ 5.  ,  8.66, 10.  ])
    """
    is_single = isinstance(results, Result) and not results.count.shape
    each = list(results) if isinstance(results, Iterable) and not is_single else []
    if not each or not all(isinstance(result, Result) for result in each):
        raise ValueError("expected a Result from each array, in a list")
    return fix_from([*map(Angles.strongest_of, each)], origins, rotations, bearing_error)


def fix_from(
    angles: Sequence[Angles], origins: ArrayLike, rotations: ArrayLike | None, bearing_error: float
) -> Fix:
    """Triangulate from the angles that have been read from the results."""
    R, shapes = len(angles), {np.shape(each.azimuth) for each in angles}
    if not 2 <= R <= MOST_BEARINGS:
        raise ValueError(f"a position takes from 2 to {MOST_BEARINGS:,} bearings, got {R}")
    if len(shapes) > 1:
        raise ValueError(
            f"expected as many estimates from each array, got the shapes {sorted(shapes)}"
        )
    if not 0 <= bearing_error <= 90:
        raise ValueError(f"`bearing_error=` is from 0 to 90 degrees, got {bearing_error}")
    places, turns = _poses(origins, rotations, R)
    shape, centre = shapes.pop(), places.mean(0)
    toward, weights = zip(*(each.bearings(bearing_error) for each in angles), strict=True)
    own = np.stack(toward, -2).reshape(-1, R, 3), np.stack(weights, -3).reshape(-1, R, 2, 3)
    world = Bearings(*own).turned(turns)
    size = max(_AT_ONCE // (R * min(R * R, STARTS)), 1)
    batches = (slice(first, first + size) for first in range(0, len(world.toward) or 1, size))
    crossings = [cross(Bearings(*(part[b] for part in world)), places - centre) for b in batches]
    flat = *map(np.concatenate, zip(*crossings, strict=True)), world.toward
    position, covariance, used, directions = (part.reshape(shape + part.shape[1:]) for part in flat)
    return Fix(position + centre, covariance, used, places, directions)


def _poses(
    origins: ArrayLike, rotations: ArrayLike | None, R: int
) -> tuple[np.ndarray, np.ndarray]:
    places = np.asarray(on_host(origins), float)
    if places.shape not in ((R, 2), (R, 3)) or not np.isfinite(places).all():
        raise ValueError(
            f"expected finite origins ({R}, 2) or ({R}, 3), got the shape {places.shape}"
        )
    turns = np.asarray([np.eye(3)] * R if rotations is None else on_host(rotations), float)
    if turns.shape != (R, 3, 3) or not np.allclose(
        turns @ turns.swapaxes(1, 2), np.eye(3), 0, 0.01
    ):
        raise ValueError(
            f"expected {R} rotation matrices, of shape ({R}, 3, 3), as scipy's Rotation.as_matrix "
            f"gives; got the shape {turns.shape}"
        )
    return in_space(places), turns
