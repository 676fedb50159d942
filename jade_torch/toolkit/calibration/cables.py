"""Each channel's delay, as a length, from pilots at several wavelengths.

Throughout, `detuning` (P,) is each pilot's 1/λ less that of the array.
"""

import numpy as np

_FINE = 16  # lengths that are tried within the least one that the band resolves
_LONGEST = 128  # times that least one
_OFF_GRID = 0.002  # the share of a peak that it may lose between two such lengths
_SEARCHED = 1024  # pilots


def searched_lengths(y: np.ndarray, a: np.ndarray, detuning: np.ndarray) -> np.ndarray:
    """The lengths (N,) that best align pilots (P, N) with their nominal responses `a`.

    Evenly spaced frequencies leave aliases, and of lengths that do about as well the least wins.
    """
    rows = np.random.default_rng(0).permutation(len(y))[:_SEARCHED]
    aligned, distinct = (y * a.conj())[rows], np.unique(detuning)
    products = aligned * aligned[:, [np.median(np.abs(aligned), axis=0).argmax()]].conj()
    span = np.ptp(distinct)
    most = round(_FINE * min(span / np.diff(distinct).min() / 2, _LONGEST))
    tried = np.arange(-most, most + 1) / (_FINE * span)
    heights = np.abs(np.exp(2j * np.pi * np.outer(tried, detuning[rows])) @ products)
    whole, around = np.abs(products).sum(0), np.pad(heights, [(1, 1), (0, 0)])
    is_peak = heights >= np.maximum(around[:-2], around[2:])
    is_peak &= whole - heights <= 2 * (whole - heights.max(0)) + _OFF_GRID * whole
    # Where frequency explains little, twice the least shortfall would admit any peak.
    is_peak &= heights >= 0.9 * heights.max(0)
    lengths = tried[np.where(is_peak, np.abs(tried)[:, None], np.inf).argmin(0)]
    return lengths - lengths.mean()


def length_step(y: np.ndarray, fitted: np.ndarray, detuning: np.ndarray) -> np.ndarray:
    """What (N,) the lengths lack, by the slope of the phases that a fit (P, N) leaves of `y`."""
    weight = np.square(np.abs(fitted)) + 1e-30
    lever = detuning[:, None] - detuning @ weight / weight.sum(0)
    step = -(lever * (y * fitted.conj()).imag).sum(0) / (2 * np.pi * (lever**2 * weight).sum(0))
    return step - step.mean()
