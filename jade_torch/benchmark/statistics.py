"""Summaries of a method's trials, each with a 95% confidence interval."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from jade_torch.model.sky.base import Sky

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
        bound_deg: the Cramér-Rao bound on the RMSAE; NaN where the field of view would hold an
            estimate much nearer than that, so that it is no bound.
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

    azimuth: np.ndarray  # NaN where a source has none
    elevation: np.ndarray
    true_azimuth: np.ndarray
    true_elevation: np.ndarray
    surplus: np.ndarray  # (trials, S, 2) the angles of any that a count added


def trials_of(blocks: list[dict[str, Any]]) -> Trials:
    """From the blocks that `run_block` returned."""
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
        np.array([block.get(key, math.nan) for block in blocks])
        for key in ("seconds", "bound_deg2", "in_view_deg2")
    )
    kept, pairs = over_bound[over_bound <= LOST], math.comb(errors.shape[1], 2)
    is_no_bound = sizes @ in_view < _VIEW_MATTERS * (sizes @ bound)
    summary = Summary(
        rmsae_deg=_rms(errors),
        median_deg=_median(errors),
        lost=_share(1 - len(kept) / len(errors), len(errors)),
        resolved=_share(resolved.mean() / pairs, len(errors)) if pairs else Interval(math.nan),
        milliseconds=_mean_time(1e3 * seconds / sizes, sizes),
        efficiency=math.sqrt(kept.mean()) if len(kept) else math.nan,
        bound_deg=math.nan if is_no_bound else math.sqrt(np.average(bound, weights=sizes)),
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
        summary.distance_bound = _rms(shares[..., 1]).value
    return summary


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
    K = trials.azimuth.shape[1]
    count = np.isfinite(np.hstack([trials.azimuth, trials.surplus[..., 0]])).sum(-1)
    return {
        "counted": _share(np.mean(count == K), len(count)),
        "missed": _bootstrap_mean(K - matched),
        "false": _bootstrap_mean(count - matched),
    }


def _rms(errors: np.ndarray) -> Interval:
    """Of errors (B, K), less any NaN."""
    found = np.isfinite(errors).sum(-1)
    squared = np.nansum(errors**2, -1)[found > 0] / found[found > 0]
    return Interval(*np.sqrt(_bootstrap_mean(squared)).tolist())


def _bootstrap_mean(values: np.ndarray) -> Interval:
    """For squared errors, whose tails are too heavy for a normal interval."""
    if not len(values):
        return Interval(math.nan)
    rng = np.random.default_rng(0)
    draws = max(min(1000, 10**6 // len(values)), 1)  # at a time
    means = [rng.choice(values, (draws, len(values))).mean(-1) for _ in range(0, 1000, draws)]
    return Interval(float(values.mean()), *np.quantile(means, [0.025, 0.975]).tolist())


def _median(errors: np.ndarray) -> Interval:
    """From order statistics. A scene's errors (B, K) go together, so each scene counts once."""
    reach = min(0.98 / math.sqrt(len(errors)), 0.5)
    if not len(found := errors[np.isfinite(errors)]):
        return Interval(math.nan)
    return Interval(*np.quantile(found, [0.5, 0.5 - reach, 0.5 + reach]).tolist())


def _share(share: float, trials: int) -> Interval:
    """Wilson's interval."""
    low, high = stats.binomtest(round(share * trials), trials).proportion_ci(method="wilson")
    return Interval(float(share), float(min(low, share)), float(max(high, share)))


def _mean_time(values: np.ndarray, sizes: np.ndarray) -> Interval:
    """With Student's interval over the whole blocks, if there are enough to tell their spread."""
    mean, whole = float(np.average(values, weights=sizes)), values[sizes == sizes.max()]
    if len(whole) < _FEWEST_TIMINGS:
        return Interval(mean)
    # Times are positive and skewed, so the interval is a ratio.
    ratio = math.exp(stats.t.ppf(0.975, len(whole) - 1) * stats.sem(np.log(whole)))
    return Interval(mean, mean / ratio, mean * ratio)
