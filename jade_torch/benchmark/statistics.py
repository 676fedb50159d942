"""Summaries of a method's trials, each with a 95% confidence interval."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

LOST = 16.0  # a scene is lost when its squared error passes this many times its bound
_FEWEST_TIMINGS = 5


class Interval(NamedTuple):
    """An estimate and its 95% confidence interval; NaN where there is nothing to measure."""

    value: float
    low: float = math.nan
    high: float = math.nan


class Summary(NamedTuple):
    """One method at one SNR."""

    rmsae_deg: Interval  # great-circle, under the best pairing, with nothing left out
    median_deg: Interval
    lost: Interval  # share of scenes
    resolved: Interval  # share of pairs
    milliseconds: Interval  # per snapshot
    efficiency: float  # rms of error over bound, among the scenes not lost; 1 is the limit
    bound_deg: float  # the Cramér-Rao bound on the RMSAE


def summarise(blocks: list[dict[str, Any]]) -> Summary:
    """Summarise the blocks that `run_block` returned."""
    errors, over_bound, resolved = (
        np.concatenate([block[key] for block in blocks])
        for key in ("error_deg", "over_bound", "resolved_pairs")
    )
    sizes = np.array([len(block["over_bound"]) for block in blocks])
    seconds, bound = (
        np.array([block[key] for block in blocks]) for key in ("seconds", "bound_deg2")
    )
    kept, pairs = over_bound[over_bound <= LOST], math.comb(errors.shape[1], 2)
    return Summary(
        rmsae_deg=Interval(*np.sqrt(_bootstrap_mean((errors**2).mean(-1))).tolist()),
        median_deg=_median(errors),
        lost=_share(1 - len(kept) / len(errors), len(errors)),
        resolved=_share(resolved.mean() / pairs, len(errors)) if pairs else Interval(math.nan),
        milliseconds=_mean_time(1e3 * seconds / sizes, sizes),
        efficiency=math.sqrt(kept.mean()) if len(kept) else math.nan,
        bound_deg=math.sqrt(np.average(bound, weights=sizes)),
    )


def _bootstrap_mean(values: np.ndarray) -> Interval:
    """For squared errors, whose tails are too heavy for a normal interval."""
    rng = np.random.default_rng(0)
    means = [rng.choice(values, len(values)).mean() for _ in range(1000)]
    return Interval(values.mean(), *np.quantile(means, [0.025, 0.975]))


def _median(errors: np.ndarray) -> Interval:
    """From order statistics. A scene's errors (B, K) go together, so each scene counts once."""
    reach = min(0.98 / math.sqrt(len(errors)), 0.5)
    return Interval(*np.quantile(errors, [0.5, 0.5 - reach, 0.5 + reach]).tolist())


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
