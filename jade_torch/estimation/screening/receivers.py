"""What goes wrong in receivers: clipping, lags, too many stations, and too wide a band."""

import math
from collections import Counter

import numpy as np
import torch
from scipy import fft

from jade_torch.estimation.screening.explanations import MOST_SOURCES
from jade_torch.estimation.screening.faults import Fault
from jade_torch.estimation.short_time import short_time
from jade_torch.model.array import Array

_SAMPLE = 2**16  # values, over all channels
_LEAST_SHARE, _FEWEST_CLIPPED = 1e-3, 10  # of one channel's values
# A rail holds so many times the values of any code near it. A sinusoid's crest holds up to 2.4.
_PILED, _NEAR = 4, 8
_LEVELS = 32  # a signal of fewer is a pattern of symbols, or too faint to have a shape


def clipped_shares(samples: np.ndarray) -> np.ndarray:
    """The share (N,) of each channel's values (T, N) that lie on a rail. I and Q count apart."""
    rows = samples[:: max(samples.size // _SAMPLE, 1) | 1]
    values = np.ascontiguousarray(np.vstack([rows.real, rows.imag]).T)
    values = values if np.iscomplexobj(rows) else values[:, : len(rows)]
    shares, enough = np.zeros(len(values)), max(_LEAST_SHARE * values.shape[1] / 2, _FEWEST_CLIPPED)
    for side in (values, -values):
        on_rail = (side == np.fmax.reduce(side, axis=1, keepdims=True)).sum(1)
        for channel in np.flatnonzero(on_rail >= enough):
            _, counts = np.unique(side[channel][np.isfinite(side[channel])], return_counts=True)
            if len(counts) >= _LEVELS and counts[-1] > _PILED * counts[-1 - _NEAR : -1].max():
                shares[channel] += counts[-1] / values.shape[1]
    return shares


def clipping_faults(shares: np.ndarray) -> list[Fault]:
    """Return the fault, if any, that the `clipped_shares` of the channels amount to."""
    channels = np.flatnonzero(shares >= _LEAST_SHARE)
    if not len(channels):
        return []
    return [Fault("clipping", tuple(channels.tolist()), float(shares[channels].mean()))]


# Receivers whose IQ samples come late. A wave crosses their array in far less than a sample.

FEWEST_SAMPLES = 256  # in which a lag can be found
_CLEAR_PEAK = 2.0  # a peak's height over any other, and over that of no lag


def late_receivers(y: np.ndarray, reference: int, transit: float = 0.0) -> list[Fault]:
    """The channels of `y` (T, N) that lag most of the others, by over `transit` samples.

    Each is correlated with the `reference`, with all frequencies weighed alike. Stations in a few
    narrow channels correlate at many lags, so only a peak that stands alone counts.
    """
    if len(y) < FEWEST_SAMPLES:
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
    return (peak + T // 2) % T - T // 2 if around[0] > _CLEAR_PEAK * rival else None


# Captures that hold more stations, each on a frequency of its own, than the array can part.

_BINS, _FRAMES = 256, 16  # the most bins, and the fewest frames in each
_PURE = 0.9  # the share of a bin's power that one wave must hold
_FAINT, _OVER_FLOOR = 0.01, 4.0  # a loud bin passes these times the loudest bin, and the noise
_ALIKE = 0.8  # the squared correlation of two bins' waves, over which they are one station's


def crowded(y: np.ndarray, array: Array) -> list[Fault]:
    """Return a fault if successive samples (T, N) hold more stations than the array can part."""
    frame = min(2 * len(y) // (_FRAMES + 1) // 2 * 2, _BINS)
    most, N = max(array.sky.identifiable(len(y)), MOST_SOURCES), array.num_sensors
    if frame < 2 * (most + 1):
        return []
    cells = short_time(torch.from_numpy(y.T.copy()), torch.from_numpy(np.hanning(frame))).numpy()
    cells = np.fft.fftshift(cells, 0)
    power = np.square(np.abs(cells)).sum((1, 2))
    # A station is a run of loud bins, however its wave drifts across them with a delay or an echo.
    is_loud = power > max(_FAINT * power.max(), _OVER_FLOOR * np.quantile(power, 0.1))
    runs = np.flatnonzero(np.diff(is_loud, prepend=False, append=False)).reshape(-1, 2)
    if len(runs) <= most:
        return []
    loud = cells[[first + power[first:stop].argmax() for first, stop in runs]]
    values, vectors = np.linalg.eigh(loud.swapaxes(1, 2) @ loud.conj())
    waves = np.empty((0, N), complex)
    for wave in vectors[values[:, -1] > _PURE * values.sum(-1), :, -1]:
        if (np.abs(waves @ wave.conj()) ** 2 < _ALIKE).all():
            waves = np.vstack([waves, wave])
    return [Fault("crowded", value=len(waves))] * (len(waves) > most)


# How much a signal's bandwidth blurs an array's response.


def smear(array: Array, spread: float) -> float:
    """The most of a source's power that one wavelength leaves, over `spread` times the carrier.

    The phases of a ring of radius R stray by 2πR·spread/√24, rms over the sensors and the band.
    Unequal cables add to that.
    """
    squared = array.sky.radius**2 + 2 * float(_cable_lengths(array).var())
    return (2 * math.pi * spread) ** 2 * squared / 24


def transit(array: Array, spread: float) -> int:
    """The most samples by which a wave can reach one receiver before another."""
    return math.ceil((2 * array.radius + np.ptp(_cable_lengths(array))) * spread)


def _cable_lengths(array: Array) -> np.ndarray:
    """Return each channel's measured delay (N,) in wavelengths."""
    cables = array.imperfections.cables
    return cables.lengths / array.wavelength if cables else np.zeros(array.num_sensors)
