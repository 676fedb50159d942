"""Samples that pile up on a converter's last codes."""

import numpy as np

from jade_torch.estimation.screening.faults import Fault

_SAMPLE = 2**16  # values, over all channels
_LEAST_SHARE, _FEWEST = 1e-3, 10  # of one channel's values
# A rail holds so many times the values of any code near it. A sinusoid's crest holds up to 2.4.
_PILED, _NEAR = 4, 8
_LEVELS = 32  # a signal of fewer is a pattern of symbols, or too faint to have a shape


def clipped_shares(samples: np.ndarray) -> np.ndarray:
    """The share (N,) of each channel's values (T, N) that lie on a rail. I and Q count apart."""
    rows = samples[:: max(samples.size // _SAMPLE, 1) | 1]
    values = np.ascontiguousarray(np.vstack([rows.real, rows.imag]).T)
    values = values if np.iscomplexobj(rows) else values[:, : len(rows)]
    shares, enough = np.zeros(len(values)), max(_LEAST_SHARE * values.shape[1] / 2, _FEWEST)
    for side in (values, -values):
        on_rail = (side == np.fmax.reduce(side, axis=1, keepdims=True)).sum(1)
        for channel in np.flatnonzero(on_rail >= enough):
            _, counts = np.unique(side[channel][np.isfinite(side[channel])], return_counts=True)
            if len(counts) >= _LEVELS and counts[-1] > _PILED * counts[-1 - _NEAR : -1].max():
                shares[channel] += counts[-1] / values.shape[1]
    return shares


def clipping_faults(shares: np.ndarray) -> list[Fault]:
    """From `clipped_shares`."""
    channels = np.flatnonzero(shares >= _LEAST_SHARE)
    if not len(channels):
        return []
    return [Fault("clipping", tuple(channels.tolist()), float(shares[channels].mean()))]
