"""Microphones that are louder or quieter than the rest."""

import numpy as np

from jade_torch.estimation.screening.faults import Fault

_UNLIKE = 4.0  # dB from the median channel; the others must lie within half of it
_BANDS = 4


def unlike_in_level(cells: np.ndarray, weight: np.ndarray) -> list[Fault]:
    """A minority of channels that differ all through the band, where the rest agree.

    A baffle shades the high frequencies alone, an echo makes notches, and a near source grades the
    levels across the array. None of those is a fault.

    Args:
        cells: (F, L, N), the L frames of F bins.
        weight: (F,) how far one wave outweighs the rest of each bin.
    """
    N, heard = cells.shape[-1], np.flatnonzero(weight > weight.max() / 4)
    if N < 3 or len(heard) < 2 * _BANDS:
        return []
    level = 10 * np.log10(np.square(np.abs(cells[heard]), dtype=float).sum(1) + 1e-300)
    level -= np.median(level, axis=1, keepdims=True)
    by_band = np.array([np.median(part, axis=0) for part in np.array_split(level, _BANDS)])
    overall = np.median(by_band, axis=0)
    unlike = (np.abs(overall) > _UNLIKE) & (by_band * np.sign(overall) > _UNLIKE / 2).all(0)
    if not 0 < unlike.sum() < N / 2 or np.abs(overall[~unlike]).max() > _UNLIKE / 2:
        return []
    return [Fault("mismatched", tuple(np.flatnonzero(unlike).tolist()))]
