"""Where rays cross: which of them agree on a place, and then that place and its covariance.

Everything is done for B fixes at once, each from R arrays that hear C sources, at S trial places.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, fdtri

from jade_torch.toolkit.locating.bearings import Rays

STARTS = 120  # pairs of rays
_VOTERS = 300  # arrays, which are enough to choose among the starts
_STEPS = 8
_GATE = 16.0  # the squared miss, in standard deviations, beyond which a bearing is an echo's
# Bars leave out errors of mounting and of calibration, so a bearing this near always counts.
_ALWAYS = np.radians(5)
_MANY, _WIDEST = 5, np.radians(45)
_DECISIVE = 6.0  # twice the logarithm of the odds by which a place must beat its rivals
# Bearings are parallel if the sine between them is under the first, and the range is under the
# second in its standard deviations.
_PARALLEL, _DECIDED = 0.1, 3.0
_SLIGHT = 1e-5  # the influence of an elevation that is to settle only what the azimuths leave open
_95 = chdtri(2, 0.05)


class Crossing(NamedTuple):
    """The fields of a `Fix`."""

    position: np.ndarray  # (B, 3)
    covariance: np.ndarray  # (B, 3, 3)
    source: np.ndarray  # (B, R) which of its sources each array has there, or −1
    has_mirror: np.ndarray  # (B,) whether the lines' other sides cross as well


class _View(NamedTuple):
    """S places, as each array sees them."""

    misses: np.ndarray  # (B, S, R, C, 2) in standard deviations
    slopes: np.ndarray  # (B, S, R, C, 2, 3) of those, along the place
    is_ahead: np.ndarray  # (B, S, R, C) whether a miss means anything
    is_behind: np.ndarray  # (B, S, R, C) whether it is on the side that a line does not report
    offsets: np.ndarray  # (B, S, R, 3) from the arrays

    @property
    def squared(self) -> np.ndarray:
        return np.where(self.is_ahead[..., None], np.square(self.misses), np.inf)


def cross(rays: Rays, origins: np.ndarray, mounts: np.ndarray, mounting: float) -> Crossing:
    """Find where `rays` cross, which were taken at `origins` (R, 3) about their mean.

    Arrays with the same number in `mounts` (R,), from 0, share an error of `mounting` radians.
    """
    found = _crossing(rays, origins, mounts, mounting, _GATE)
    # Three bearings that are all coarser than their bars look like two and an echo.
    if len(rows := np.flatnonzero(np.isnan(found.position[:, 0]))):
        coarse = _crossing(rays.pick(rows), origins, mounts, mounting, _GATE**2)
        for whole, part in zip(found, coarse, strict=True):
            whole[rows] = part
    return found


def _crossing(
    rays: Rays, origins: np.ndarray, mounts: np.ndarray, mounting: float, gate: float
) -> Crossing:
    heard = np.flatnonzero(rays.is_heard.any((0, 2)))
    voters = heard[:: len(heard) // _VOTERS + 1] if len(heard) else np.arange(2)
    place, widening, is_decided, has_mirror, spread = _choose(
        rays.pick(np.s_[:, voters]), origins[voters], gate
    )
    gates = _gates(rays, gate, widening)
    for _ in range(2):  # the bearings that agree may change once the place has settled
        _, source, agree = _tally(rays, _view(rays, origins, place), gates)
        source, agree = source[:, 0], agree[:, 0]
        chosen = rays.pick((*np.indices(source.shape)[..., None], source.clip(0)[..., None]))
        chosen = chosen.only(source[..., None] >= 0)
        place, covariance = _fit(chosen, origins, place, agree[:, :, None])
    has_range = _has_range(origins, place, covariance, source >= 0)
    # Two azimuths always cross, so elevations that pass each other are all that can show a ghost.
    is_passing = (chosen.weights[:, :, 0, 1].any(-1) & ~agree[..., 1]).any(-1)
    crosses = is_decided & has_range & ((source >= 0).sum(-1) > 1 + is_passing)
    position, covariance = np.full((len(place), 3), np.nan), np.full((len(place), 3, 3), np.nan)
    if crosses.any():
        fit = chosen.pick(crosses), origins, place[crosses], agree[crosses, :, None]
        position[crosses, None], covariance[crosses] = _fit(*fit, mounts, mounting)
    source = np.where(crosses[:, None], source, -1)
    return Crossing(position, covariance + spread, source, has_mirror & crosses)


# Which rays agree.


def _choose(rays: Rays, origins: np.ndarray, gate: float) -> tuple[np.ndarray, ...]:
    """Find the best place (B, 1, 3).

    Also say by how much (B,) the bearings miss more than their bars, whether the place has no
    rival, whether its mirror image is as good, and how (B, 3, 3) other pairings would move it.
    """
    places, gates = _starts(rays, origins), _gates(rays, gate, np.zeros(len(rays.toward)))
    for _ in range(_STEPS):  # Cauchy's weights let each start settle among the rays that it suits
        view = _view(rays, origins, places)
        cost = np.log1p(view.squared / gates).sum(-1)
        is_nearest = cost == cost.min(-1, keepdims=True)
        weight = _GATE / (gates + view.squared) * is_nearest[..., None]
        places = places + _step(rays, view, weight, places)[0]
    view = _view(rays, origins, places)
    cost = np.log1p((view.squared / gates).clip(0, _GATE)).sum(-1).min(-1).sum(-1)
    # Where most bearings miss by more than their bars, the gates widen; far only if they are many.
    misses = np.sort(_at(view.squared[..., 0], cost.argmin(-1)).min(-1))
    count = rays.is_heard.any(-1).sum(-1)
    # A place fits two exactly, so this is the median of the others, over that of a normal error.
    typical = _at(misses, (count // 2 + 1).clip(max=count - 1)) / chdtri(1, 0.5)
    widening = np.where(count < _MANY, _GATE, np.inf).clip(max=typical)

    cost, source, _ = _tally(rays, view, _gates(rays, gate, widening))
    is_behind = np.take_along_axis(view.is_behind, source.clip(0)[..., None], -1)[..., 0]
    is_behind &= source >= 0
    # Of places that are as good, that on the lines' reported sides stands.
    is_close = cost < cost.min(-1, keepdims=True) + _DECISIVE
    best = np.where(is_close, cost + _DECISIVE * is_behind.any(-1), np.inf).argmin(-1)
    own, sides = _at(source, best)[:, None], _at(is_behind, best)[:, None]
    used, shared = (own >= 0).sum(-1), ((source == own) & (own >= 0)).sum(-1)
    is_flipped = 2 * (is_behind != sides).sum(-1) >= used
    # Where the same arrays hear other sources cross, that is a second talker, and no rival.
    is_another = (2 * shared < used) & (2 * ((source >= 0) & (own >= 0)).sum(-1) > used)
    is_rival = is_close & (2 * shared <= used) & ~is_another & ~(is_behind.any(-1) & ~sides.any(-1))
    has_mirror = (is_close & is_flipped & (2 * shared > used)).any(-1)
    # A place that keeps half the rays and changes the others counts by its odds, and only once.
    repeats = (source[:, :, None] == source[:, None]).all(-1).sum(-1)
    odds = np.exp((cost.min(-1, keepdims=True) - cost) / 2) / repeats
    odds *= (2 * shared >= used) & ~is_flipped | (source == own).all(-1)
    place = _at(places, best)[:, None]
    moves = (places - place) * (source != own).any(-1, keepdims=True) * [1, 1, 0]
    spread = np.einsum("bs,bsi,bsj->bij", odds / odds.sum(-1, keepdims=True), moves, moves)
    return place, widening, ~is_rival.any(-1), has_mirror, spread


def _gates(rays: Rays, gate: float, widening: np.ndarray) -> np.ndarray:
    """Return the squared misses (B, 1, R, C, 2) up to which each angle agrees with a place."""
    precision = np.square(rays.weights).sum(-1)
    least = np.stack([0 * rays.leeway + _ALWAYS, rays.leeway.clip(_ALWAYS)], -1)
    widened = np.minimum(
        _GATE * widening.clip(max=1e30)[:, None, None, None], precision * _WIDEST**2
    )
    return np.maximum(precision * least**2, widened.clip(gate))[:, None]


def _tally(rays: Rays, view: _View, gates: np.ndarray) -> tuple[np.ndarray, ...]:
    """Score places (B, S), with each array's source there (B, S, R) and its angles that agree.

    An angle costs its squared miss, up to that of an echo. An array with no source there has −1.
    """
    is_measured = np.asarray(rays.weights[:, None].any(-1))
    scaled = np.where(is_measured, _GATE * view.squared / gates, 0)
    none = _GATE * is_measured.sum(-1).max(-1)
    cost = scaled.clip(max=_GATE).sum(-1) + rays.handicap[:, None]
    cost = np.where((scaled[..., 0] <= _GATE) & view.is_ahead, cost, np.inf)
    source, least = cost.argmin(-1), cost.min(-1)
    agree = np.take_along_axis((scaled <= _GATE) & is_measured, source[..., None, None], 3)
    is_used = least <= none
    agree = agree[..., 0, :] & is_used[..., None]
    return np.minimum(least, none).sum(-1), np.where(is_used, source, -1), agree


def _starts(rays: Rays, origins: np.ndarray) -> np.ndarray:
    """Return where (B, S, 3) some pairs of rays come nearest, on either side of each line."""
    (B, R, C), sides = rays.handicap.shape, 1 + rays.front.any()
    toward = np.stack([rays.toward, rays.toward - 2 * rays.front][:sides], 3).reshape(B, -1, 3)
    array = np.arange(R).repeat(C * sides)
    first, second = np.nonzero(array[:, None] < array) if len(array) < STARTS else (array, array)
    if len(first) >= STARTS or not len(first):
        is_heard = toward.any(-1)
        draws = np.random.default_rng(0).random((2, 1, STARTS)) * is_heard.sum(-1)[:, None]
        order = np.argsort(~is_heard, kind="stable")
        first, second = (np.take_along_axis(order, each.astype(int), 1) for each in draws)
    rows = np.arange(B)[:, None]
    p, q = toward[rows, first], toward[rows, second]
    start, end = origins[array[first]], origins[array[second]]
    cosine, ahead, other = (p * q).sum(-1), (p * (end - start)).sum(-1), (q * (end - start)).sum(-1)
    runs = np.abs([ahead - cosine * other, cosine * ahead - other]) / (1 - cosine**2).clip(1e-12)
    return (start + runs[0, ..., None] * p + end + runs[1, ..., None] * q) / 2


def _view(rays: Rays, origins: np.ndarray, places: np.ndarray) -> _View:
    offsets = places[:, :, None] - origins
    distance = np.linalg.norm(offsets, axis=-1).clip(1e-12)[..., None, None]
    toward = offsets[:, :, :, None] / distance
    heard, weights, pole, front, is_one_sided, *_ = (part[:, None] for part in rays)
    misses = _dot(weights, (toward - heard)[..., None, :])
    # An azimuth must not seem to fit better as its source rises.
    level = toward - _dot(toward, pole)[..., None] * pole
    outward = level / _dot(level, level).clip(0.01)[..., None]
    radial = np.stack(np.broadcast_arrays(outward, toward), -2)
    across = weights - _dot(weights, toward[..., None, :])[..., None] * radial
    slopes = across / distance[..., None]
    is_behind = _dot(toward, front) < -1e-3
    is_ahead = np.where(front.any(-1), ~(is_behind & is_one_sided), _dot(toward, heard) > 0)
    return _View(misses, slopes, is_ahead, is_behind, offsets)


# The place that the chosen rays give.


def _fit(
    rays: Rays,
    origins: np.ndarray,
    place: np.ndarray,
    agree: np.ndarray,
    mounts: np.ndarray | None = None,
    mounting: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a place (B, 1, 3) to the angles that `agree` (B, R, 1, 2), and give its covariance.

    The azimuths settle the place on the map, and the elevations its height. Steep elevations have a
    say in both only if they bear each other out, and halve the ellipse. Given the `mounts`, the
    covariance is complete; without, it is only that of the bars.
    """
    agree = agree[:, None]
    apart = np.broadcast_to([1, _SLIGHT], agree.shape)
    together = np.where(rays.is_steep[:, None, ..., None], 1.0, apart)
    fits = [_settled(rays, origins, place, agree * 1.0, each) for each in (apart, together)]
    misfits = [(np.square(view.misses) * agree * together).sum((1, 2, 3, 4)) for _, _, view in fits]
    areas = [np.linalg.det(covariance[:, :2, :2]) for _, covariance, _ in fits]
    steep = (agree[..., 1] & rays.is_steep[:, None]).sum((1, 2, 3))
    is_joint = (
        (4 * areas[1] < areas[0])
        & (misfits[1] < chdtri(agree.sum((1, 2, 3, 4)).clip(4) - 3, 1e-4))
        & (steep > 0)
    )
    influence = np.where(is_joint[:, None, None, None, None], together, apart)
    place = np.where(is_joint[:, None, None], fits[1][0], fits[0][0])
    if mounts is None:
        return place, np.where(is_joint[:, None, None], fits[1][1], fits[0][1])

    view = _view(rays, origins, place)
    precision = agree / _scatter(view, agree)[:, None, None, None]
    weight = precision * _no_nearer_than_known(rays, view, agree)
    _, inverse, covariance = _step(rays, view, weight, place, influence)
    covariance = _stretched(rays, origins, place, covariance[:, 0], precision * influence)
    if not mounting:
        return place, covariance
    # A mount that is turned about either of its axes moves all its bearings at once.
    across = np.cross([0, 0, 1], rays.toward)
    tilt = np.cross(rays.toward, across) / np.linalg.norm(across, axis=-1, keepdims=True).clip(1e-9)
    for way in (across, tilt):
        pull = (weight * influence)[:, 0] * _dot(rays.weights, way[..., None, :])
        pull = np.einsum("brca,brcai->rbi", pull, view.slopes[:, 0])
        np.add.at(totals := np.zeros((mounts.max() + 2, *pull.shape[1:])), mounts, pull)
        shifts = mounting * np.einsum("bij,gbj->gbi", inverse[:, 0], totals[:-1])
        covariance = covariance + np.einsum("gbi,gbj->bij", shifts, shifts)
        # The place moves on an arc, which leaves the straight line by about this.
        bend = 2 * mounting**2 * np.square(shifts[..., :2]).sum((0, 2))
        covariance = covariance + bend[:, None, None] * np.diag([1, 1, 0])
    return place, covariance


def _settled(
    rays: Rays, origins: np.ndarray, place: np.ndarray, weight: np.ndarray, influence: np.ndarray
) -> tuple[np.ndarray, np.ndarray, _View]:
    for _ in range(_STEPS):
        view = _view(rays, origins, place)
        step, _, covariance = _step(rays, view, weight, place, influence)
        place = place + step
    return place, covariance[:, 0], view


def _step(
    rays: Rays, view: _View, weight: np.ndarray, places: np.ndarray, influence: np.ndarray | int = 1
) -> tuple[np.ndarray, ...]:
    """Take Gauss-Newton's step (B, S, 3); give the inverse curvature and the covariance too.

    An angle's `weight` (B, S, R, C, 2) is its precision, of which the fit uses a share `influence`.
    """
    slopes = view.slopes.reshape(*places.shape[:2], -1, 3)
    used, noise = ((weight * influence**n).reshape(*slopes.shape[:3], 1) * slopes for n in (1, 2))
    gradient = (used * view.misses.reshape(*slopes.shape[:3], 1)).sum(2)
    # Where no array measures both angles, a source is taken to be about as high as they are.
    reach = np.linalg.norm(view.offsets, axis=-1).mean(-1).clip(1e-12)
    prior = ~(weight[..., 1] * rays.weights[:, None, ..., 1, :].any(-1)).any((2, 3)) / reach**2
    gradient[..., 2] += prior * places[..., 2]
    curvature, spread = (each.swapaxes(-1, -2) @ slopes for each in (used, noise))
    load = 1e-9 / reach**2 + 1e-14 * np.trace(curvature, axis1=-2, axis2=-1)
    load = load[..., None, None] * np.eye(3) + prior[..., None, None] * np.diag([0, 0, 1])
    inverse = np.linalg.inv(curvature + load)
    step = -(inverse @ gradient[..., None])[..., 0]
    excess = 2 * np.linalg.norm(step, axis=-1) / reach
    return step / excess.clip(1)[..., None], inverse, inverse @ (spread + load) @ inverse


def _scatter(view: _View, agree: np.ndarray) -> np.ndarray:
    """Return the factors (B, 2) by which each angle scatters more than its bars, beyond chance."""
    misfit = (np.square(view.misses) * agree).sum((1, 2, 3)).clip(0, 1e12)
    spare = agree.sum((1, 2, 3)) - [2, 1]
    is_scattered = (spare > 0) & (misfit > chdtri(spare.clip(1), 0.05))
    # A scale from few misses is itself unsure, so the 95% ellipse is that of Fisher's F.
    doubt = 2 * fdtri(2, spare.clip(2), 0.95) / _95
    return np.where(is_scattered, doubt * misfit / spare.clip(1), 1)


def _no_nearer_than_known(rays: Rays, view: _View, agree: np.ndarray) -> np.ndarray:
    """Return the share (B, 1, R, 1, 1) of each ray's precision that holds at an unsure range.

    A ray narrows to a point at its array, where coarse bearings can put the place. But the range
    along the narrowest ray is only as sure as the next one is narrow.
    """
    squared = np.square(view.offsets).sum(-1).clip(1e-24)
    precision = (np.square(rays.weights[:, None]).sum(-1) * agree)[..., 0, 0]
    doubt = np.sort(squared / precision.clip(1e-30))[..., 1:2]
    return (squared / (squared + doubt))[..., None, None]


def _stretched(
    rays: Rays, origins: np.ndarray, place: np.ndarray, covariance: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Widen a `covariance` (B, 3, 3) until its 95% ellipse spans the places that fit about as well.

    Coarse bearings leave a source's range far less sure outward than the curvature says.
    """

    def misfit(places: np.ndarray) -> np.ndarray:
        worst = np.square(rays.weights).sum(-1)[:, None]
        return (np.minimum(_view(rays, origins, places).squared, worst) * weight).sum((2, 3, 4))

    variances, axes = np.linalg.eigh(covariance[:, :2, :2])
    root = covariance[..., :2] @ axes / np.sqrt(variances.clip(1e-300))[:, None]
    turn = np.arange(12) * np.pi / 6
    ways, least = np.stack([np.cos(turn), np.sin(turn)], -1), misfit(place)
    reach = np.ones((len(place), len(ways)))
    for radius in 1.3 ** np.arange(8):
        rise = misfit(place + radius * _95**0.5 * ways @ root.swapaxes(1, 2)) - least
        if not (rise < _95).any():
            break
        reach = np.where(rise < _95, radius * np.sqrt(_95 / rise.clip(_95 / 1.3**2)), reach)
    reach = np.maximum(reach, np.roll(reach, len(ways) // 2, 1))
    more = 2 * np.einsum("bw,wi,wj->bij", reach**2 - 1, ways, ways) / len(ways)
    return covariance + root @ more @ root.swapaxes(1, 2)


def _has_range(
    origins: np.ndarray, place: np.ndarray, covariance: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """Tell which places (B,) the bearings meet at an angle, or at a range that they decide."""
    offsets = place - origins
    distance = np.linalg.norm(offsets, axis=-1).clip(1e-12)
    toward, nearest = offsets / distance[..., None], np.where(used, distance, np.inf).argmin(-1)
    sight = _at(toward, nearest)[:, None]
    sine = (np.linalg.norm(np.cross(toward, sight), axis=-1) * used).max(-1)
    depth = (sight @ covariance @ sight.swapaxes(1, 2))[:, 0, 0]
    return (sine > _PARALLEL) | (_DECIDED**2 * depth < _at(distance, nearest) ** 2)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", first, second)


def _at(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Take one (B, ...) of each row's `values` (B, S, ...)."""
    return values[np.arange(len(values)), index]
