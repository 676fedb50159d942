"""Receivers whose IQ samples come late. A wave crosses their array in far less than a sample."""

from collections import Counter

import numpy as np
from scipy import fft

from jade_torch.estimation.screening.faults import Fault

_FEWEST = 256  # samples
_CLEAR = 2.0  # a peak's height over any other, and over that of no lag


def late_receivers(y: np.ndarray, reference: int, transit: float = 0.0) -> list[Fault]:
    """The channels of `y` (T, N) that lag most of the others, by over `transit` samples.

    Each is correlated with the `reference`, with all frequencies weighed alike. Stations in a few
    narrow channels correlate at many lags, so only a peak that stands alone counts.
    """
    if len(y) < _FEWEST:
        return []
    # Without a taper, the sample's ends would be a click at every frequency.
    spectra = fft.fft(np.ascontiguousarray(y.T * np.hanning(len(y)), np.complex64))
    spectra /= np.abs(spectra).clip(1e-30)
    heights = np.abs(fft.ifft(spectra * spectra[reference].conj()))
    lags = [_lone_peak(height) for height in heights]
    usual = Counter(lag for lag in lags if lag is not None).most_common(1)
    offsets = [0 if lag is None else lag - usual[0][0] for lag in lags]
    return [
        Fault("late", tuple(n for n, other in enumerate(offsets) if other == offset), offset)
        for offset in sorted(set(offsets))
        if abs(offset) > transit
    ]


def _lone_peak(height: np.ndarray) -> int | None:
    """The lag of a circular correlation (T,), if it has one."""
    peak, T = int(height.argmax()), len(height)
    if not peak:
        return 0
    around = np.roll(height, -peak)
    after, before = (int((np.diff(side) > 0).argmax()) for side in (around, around[::-1]))
    rival = max(around[after + 1 : T - before - 1].max(initial=0), height[0])
    return (peak + T // 2) % T - T // 2 if around[0] > _CLEAR * rival else None
