"""The trials of a block of scenes, and their summaries with 95% confidence intervals."""

import math
import time
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from jade_torch.batching import alike
from jade_torch.benchmark.methods import Estimator, angles_of
from jade_torch.estimation import doubts
from jade_torch.model.array import Array
from jade_torch.model.bound import bound_over_snapshots
from jade_torch.model.directions import great_circle, to_angles, to_direction
from jade_torch.model.pairing import paired_costs, squared_distances
from jade_torch.model.scenes import Scenes
from jade_torch.model.sky.base import Sky
from jade_torch.tensors import on_host

LOST = 16.0  # a scene is lost when its squared error passes this many times its bound
_FEWEST_TIMINGS = 5
_VIEW_MATTERS = 0.75  # once it takes a quarter off the squared error of an estimate at the bound


class Interval(NamedTuple):
    """An estimate and its 95% confidence interval; NaN where there is nothing to measure."""

    value: float
    low: float = math.nan
    high: float = math.nan


class _Summary(NamedTuple):
    rmsae_deg: Interval
    median_deg: Interval
    lost: Interval
    resolved: Interval
    milliseconds: Interval
    efficiency: float
    bound_deg: float


class Summary(_Summary):
    """One method at one SNR: a tuple of the first seven figures, and others known only by name.

    Attributes:
        rmsae_deg, median_deg: great-circle errors, under the best pairing, with nothing left out
            but the sources that a count misses.
        lost, resolved: shares of scenes, and of pairs.
        milliseconds: for each scene.
        efficiency: the rms of error over bound, among the scenes not lost; 1 is the limit.
        bound_deg: the Cramér-Rao bound on the RMSAE; NaN where it is no bound, because the view
            would hold an estimate much nearer, the noise is not white and Gaussian, or the sources
            are more than the array identifies.
        azimuth_deg, elevation_deg: the rms error in each, if the array measures it.
        azimuth_bias_deg, elevation_bias_deg: the rms over the sources of each one's mean error.
        counted: the share of scenes with the right number of sources.
        missed, false: sources with no estimate, and estimates with no source, within half a
            beamwidth; for each scene.
        distance_error, distance_bound: for an array with a span, the rms error of 1/r as a share
            of the truth, and the bound on that.
    """

    azimuth_deg = elevation_deg = counted = missed = false = distance_error = Interval(math.nan)
    azimuth_bias_deg = elevation_bias_deg = distance_bound = math.nan


class Trials(NamedTuple):
    """Each trial's estimates (trials, K) in degrees, in the order of its true sources."""

    azimuth: np.ndarray  # NaN where a source has none, or a scene has fewer sources
    elevation: np.ndarray
    true_azimuth: np.ndarray
    true_elevation: np.ndarray
    surplus: np.ndarray  # (trials, S, 2) the angles of any that a count added


def trials_of(blocks: list[dict[str, Any]]) -> Trials:
    """Join the blocks that `run_block` returned into one set of trials."""
    truth = np.concatenate([np.array(block["truth"], float) for block in blocks])
    parts, K = [np.array(block["found"], float) for block in blocks], truth.shape[1]
    slots = max(part.shape[1] for part in parts)
    widths = ([(0, 0), (0, slots - part.shape[1]), (0, 0)] for part in parts)
    found = np.concatenate([*map(partial(np.pad, constant_values=np.nan), parts, widths)])
    return Trials(found[:, :K, 0], found[:, :K, 1], truth[..., 0], truth[..., 1], found[:, K:])


def summarise(
    blocks: list[dict[str, Any]], sky: Sky | None = None, counts: bool = False
) -> Summary:
    """Summarise the blocks that `run_block` returned."""
    errors, over_bound, resolved = (
        np.concatenate([np.array(block[key], float) for block in blocks])
        for key in ("error_deg", "over_bound", "resolved_pairs")
    )
    sizes = np.array([len(block["over_bound"]) for block in blocks])
    seconds, bound, in_view = (
        np.array([block.get(key) for block in blocks], float)
        for key in ("seconds", "bound_deg2", "in_view_deg2")
    )
    real = np.concatenate([_sources_in(block) for block in blocks])
    weights = np.add.reduceat(real, sizes.cumsum() - sizes)
    bound, in_view = (weights[weights > 0] @ each[weights > 0] for each in (bound, in_view))
    is_white = all(block.get("is_white", True) for block in blocks)
    holds = is_white and weights.any() and not in_view < _VIEW_MATTERS * bound
    judged, pairs = over_bound[(real > 0) & np.isfinite(bound)], real * (real - 1) // 2
    kept = judged[judged <= LOST]
    summary = Summary(
        rmsae_deg=_rms(errors),
        median_deg=_median(errors),
        lost=_share(len(judged) - len(kept), len(judged), len(judged)),
        resolved=_share(resolved.sum(), pairs.sum(), int((pairs > 0).sum())),
        milliseconds=_mean_time(1e3 * seconds / sizes, sizes),
        efficiency=math.sqrt(kept.mean()) if len(kept) and is_white else math.nan,
        bound_deg=math.sqrt(bound / weights.sum()) if holds else math.nan,
    )
    if sky is not None and all("found" in block for block in blocks):
        matched = np.concatenate([block["matched"] for block in blocks])
        trials = trials_of(blocks)
        vars(summary).update(
            _by_angle(trials, sky) | (_by_count(trials, matched) if counts else {})
        )
    if all("distance_error" in block for block in blocks):
        shares = np.concatenate([np.array(block["distance_error"], float) for block in blocks])
        summary.distance_error = _rms(shares[..., 0])
        summary.distance_bound = _rms(shares[..., 1]).value if is_white else math.nan
    return summary


def _sources_in(block: dict[str, Any]) -> np.ndarray:
    """Return the true number of sources (B,) in each scene."""
    if "truth" not in block:
        return np.full(len(block["error_deg"]), len(block["error_deg"][0]))
    return np.isfinite(np.array(block["truth"], float)[..., 0]).sum(-1)


def _by_angle(trials: Trials, sky: Sky) -> dict[str, Any]:
    azimuth = (trials.azimuth - trials.true_azimuth + 180) % 360 - 180
    errors = {"azimuth": azimuth, "elevation": trials.elevation - trials.true_elevation}
    figures: dict[str, Any] = {}
    for (name, error), is_convention in zip(errors.items(), sky.unmeasured, strict=True):
        if not is_convention and (found := np.isfinite(error).sum(0)).all():
            bias = math.sqrt(np.mean((np.nansum(error, 0) / found) ** 2))
            figures |= {f"{name}_deg": _rms(error), f"{name}_bias_deg": bias}
    return figures


def _by_count(trials: Trials, matched: np.ndarray) -> dict[str, Interval]:
    K = np.isfinite(trials.true_azimuth).sum(-1)
    count = np.isfinite(np.hstack([trials.azimuth, trials.surplus[..., 0]])).sum(-1)
    return {
        "counted": _share(np.sum(count == K), len(count), len(count)),
        "missed": _bootstrap_mean(K - matched),
        "false": _bootstrap_mean(count - matched),
    }


def _rms(errors: np.ndarray) -> Interval:
    """Return the rms of errors (B, K), leaving out any NaN."""
    found = np.isfinite(errors).sum(-1)
    squared = np.nansum(errors**2, -1)[found > 0] / found[found > 0]
    return Interval(*np.sqrt(_bootstrap_mean(squared)).tolist())


def _bootstrap_mean(values: np.ndarray) -> Interval:
    """Bootstrap the mean of squared errors, whose tails are too heavy for a normal interval."""
    if not len(values):
        return Interval(math.nan)
    rng = np.random.default_rng(0)
    draws = max(min(1000, 10**6 // len(values)), 1)  # at a time
    means = [rng.choice(values, (draws, len(values))).mean(-1) for _ in range(0, 1000, draws)]
    return Interval(float(values.mean()), *np.quantile(means, [0.025, 0.975]).tolist())


def _median(errors: np.ndarray) -> Interval:
    """Bound the median of errors (B, K) by order statistics, counting each scene once."""
    reach = min(0.98 / math.sqrt(len(errors)), 0.5)
    if not len(found := errors[np.isfinite(errors)]):
        return Interval(math.nan)
    return Interval(*np.quantile(found, [0.5, 0.5 - reach, 0.5 + reach]).tolist())


def _share(part: float, whole: float, trials: int) -> Interval:
    """Return part/whole with Wilson's interval, for so many independent trials."""
    if not trials:
        return Interval(math.nan)
    share = part / whole
    low, high = stats.binomtest(round(share * trials), trials).proportion_ci(method="wilson")
    return Interval(float(share), float(min(low, share)), float(max(high, share)))


def _mean_time(values: np.ndarray, sizes: np.ndarray) -> Interval:
    """Return the mean time, with Student's interval if there are enough whole blocks for one."""
    mean, whole = float(np.average(values, weights=sizes)), values[sizes == sizes.max()]
    if len(whole) < _FEWEST_TIMINGS:
        return Interval(mean)
    # Times are positive and skewed, so the interval is a ratio.
    ratio = math.exp(stats.t.ppf(0.975, len(whole) - 1) * stats.sem(np.log(whole)))
    return Interval(mean, mean / ratio, mean * ratio)


# The trials of one block of scenes.

_WORST_DEG = 180.0
_MATCH = 0.5  # beamwidths, within which an estimate has found its source


def run_block(
    name: str, estimator: Estimator, array: Array, scenes: Scenes, counts: bool, is_white: bool
) -> dict[str, Any]:
    """Time one method on one block, and score each of its scenes, in plain values."""
    sky, (B, K), is_real = array.sky.far, scenes.azimuth.shape, np.isfinite(scenes.azimuth)
    with doubts.ignoring_doubts():
        start = time.perf_counter()
        answer = estimator(scenes.snapshots.copy(), array, None if counts else K)
        seconds = time.perf_counter() - start
    # The truth as the array can tell it: on the side that it reports, or on its cone.
    truth = sky.direction(sky.cosines(torch.from_numpy(scenes.direction)))
    truth = truth.masked_fill(torch.from_numpy(~is_real[..., None]), torch.nan)
    found = _directions(name, answer, B, K, counts)
    order = _pairing(truth, found)
    found = found.take_along_dim(order[..., None], 1)
    errors = great_circle(truth, found[:, :K])
    # A source that a count leaves out is scored as missed. Otherwise no answer is the worst one.
    errors = errors if counts else errors.nan_to_num(_WORST_DEG)
    # A pair is resolved when each estimate is nearer its source than halfway to the other.
    apart, (first, second) = great_circle(truth[:, :, None], truth[:, None]), np.triu_indices(K, 1)
    resolved = errors[:, first].maximum(errors[:, second]) < apart[:, first, second] / 2
    offsets = sky.scaled(sky.cosines(found[:, :K]) - sky.cosines(truth))
    matched = (offsets.norm(dim=-1) < _MATCH * sky.beamwidth).sum(-1)

    bound, of_distance, over_bound, in_view = _against_bound(array, scenes, truth, found[:, :K])
    ranges = {}
    distance = scenes.distance if array.imperfections.span else None
    if distance is not None and getattr(answer, "distance", None) is not None:
        ranged = np.pad(on_host(answer.distance), [(0, 0), (0, 2 * K)], constant_values=np.nan)
        ranged = np.take_along_axis(ranged, order[:, :K].numpy(), 1)
        # In 1/r, where a source that is called far has an error too.
        misses = abs(1 / ranged - 1 / distance) * distance, of_distance**0.5 / distance
        ranges = {"distance_error": _plain(np.stack(misses, -1), "%.4g")}
    is_bounded = np.isfinite(bound[is_real]).all() and is_real.any()
    return ranges | {
        "seconds": seconds,
        "error_deg": _plain(errors.numpy(), "%.4g"),
        "over_bound": _plain(over_bound, "%.4g"),
        "resolved_pairs": resolved.sum(-1).tolist(),
        "matched": matched.tolist(),
        "bound_deg2": float(np.degrees(1) ** 2 * bound[is_real].mean()) if is_bounded else None,
        "in_view_deg2": float(in_view[is_real].mean()) if is_bounded else None,
        "is_white": is_white,
        "found": _plain(np.stack(to_angles(found.numpy()), -1), "%.6f"),
        "truth": _plain(np.stack(to_angles(truth.numpy()), -1), "%.6f"),
    }


def _against_bound(
    array: Array, scenes: Scenes, truth: Tensor, found: Tensor
) -> tuple[np.ndarray, ...]:
    """Hold estimates (B, K, 3) against the bound, which is NaN where the array has none.

    Returns:
        The bound (B, K) on each unit vector, and on each distance; each scene's squared error over
        its bound (B,); and what `_held_in_view` gives (B, K).
    """
    sky, (B, K) = array.sky.far, scenes.azimuth.shape
    amplitude, axes = scenes.amplitude.reshape(B, -1, K), sky.frame[: sky.dimensions]
    bound, of_distance, in_view = np.full((3, B, K), np.nan)
    over_bound, most = np.full(B, np.nan), array.sky.identifiable(amplitude.shape[1], K)
    for k, rows in alike(np.isfinite(scenes.azimuth).sum(1).tolist()):
        if not 0 < k <= most:
            continue
        true, is_near = truth[rows, :k], array.imperfections.span and scenes.distance is not None
        known = *to_angles(true.numpy()), amplitude[rows, :, :k], scenes.noise_power[rows]
        blocks, variance = bound_over_snapshots(
            array, *known, scenes.distance[rows, :k] if is_near else None
        )
        seen = axes @ blocks @ axes.T
        squared = squared_distances(sky.cosines(true), sky.cosines(found[rows, :k]))
        least = np.einsum("bkii->b", seen).clip(1e-300)
        over_bound[rows] = paired_costs(squared).sum(-1).numpy() / least
        bound[rows, :k] = np.einsum("bkii->bk", blocks)
        of_distance[rows, :k] = np.nan if variance is None else variance
        in_view[rows, :k] = _held_in_view(sky, true, torch.from_numpy(seen))
    return bound, of_distance, over_bound, in_view


def check_block(block: dict[str, Any], has_estimates: bool) -> None:
    """Raise a `LookupError`, `TypeError` or `ValueError` unless `run_block` could have made it."""
    B, K = np.array(block["error_deg"], float).shape
    shapes: dict[str, tuple] = {"seconds": (), "bound_deg2": (), "over_bound": (B,)}
    shapes["resolved_pairs"] = (B,)
    if has_estimates:
        shapes |= {"matched": (B,), "in_view_deg2": (), "truth": (B, K, 2)}
        shapes["found"] = B, max(len(block["found"][0]), K), 2
    shapes |= {"distance_error": (B, K, 2)} if "distance_error" in block else {}
    for name, shape in shapes.items():
        if np.array(block[name], float).shape != shape:
            raise ValueError(f"a block's {name} has the wrong length")


def _directions(name: str, answer: Any, B: int, K: int, counts: bool) -> Tensor:
    """Unit vectors (B, S, 3), with NaN in unused slots, of which there are 2K or more."""
    try:
        angles = np.stack(angles_of(answer))
    except (TypeError, ValueError):
        angles = np.empty(0)
    if angles.ndim != 3 or angles.shape[:2] != (2, B) or not (counts or angles.shape[2] == K):
        shape = f"({B}, any) each, with NaN for no source" if counts else f"{(B, K)} each"
        raise ValueError(f"{name} must return a Result, or azimuth and elevation of shape {shape}")
    angles = np.pad(angles, [(0, 0), (0, 0), (0, 2 * K)], constant_values=np.nan)
    return to_direction(*torch.from_numpy(angles))


def _pairing(truth: Tensor, found: Tensor) -> Tensor:
    """The order (B, S) of the estimates: first that of each true source, and then any others."""
    cost = great_circle(truth[:, :, None], found[:, None]).nan_to_num(10 * _WORST_DEG).square()
    is_absent, is_blank = truth.isnan().any(-1), found.isnan().any(-1)
    # An unused slot of the truth takes no estimate.
    cost = torch.where(is_absent[..., None], ~is_blank[:, None] * (20 * _WORST_DEG) ** 2, cost)
    rank = is_blank.double()
    for row, matrix in zip(rank, cost.numpy(), strict=True):
        row[linear_sum_assignment(matrix)[1]] = torch.arange(-len(matrix), 0.0).to(row)
    return rank.argsort(stable=True)[:, : int((rank <= 0).sum(-1).max())]


def _held_in_view(sky: Sky, truth: Tensor, bound: Tensor) -> np.ndarray:
    """The mean squared angle (B, K) by which an estimator at the `bound` errs, held to the view.

    An estimator that knows the view is biased, and the bound says nothing of it.
    """
    variance, axes = torch.linalg.eigh(bound)
    steps = (axes * (sky.dimensions * variance.clamp_min(0)).sqrt()[..., None, :]).mT
    points = sky.cosines(truth)[:, :, None] + torch.cat([steps, -steps], 2)
    ends = sky.direction(sky.clip(sky.onto(points)))
    return great_circle(truth[:, :, None], ends).square().mean(-1).numpy()


def _plain(values: np.ndarray, form: str) -> list:
    """Rounded, which keeps results files small; and with None for NaN, which JSON lacks."""
    return np.where(np.isfinite(values), np.char.mod(form, values).astype(float), None).tolist()  # type: ignore[call-overload]
