"""Captures that hold more stations, each on a frequency of its own, than the array can part."""

import numpy as np
import torch

from jade_torch.estimation.screening.explanations import MOST_SOURCES
from jade_torch.estimation.screening.faults import Fault
from jade_torch.estimation.short_time import short_time
from jade_torch.model.array import Array

_BINS, _FRAMES = 256, 16  # the most bins, and the fewest frames in each
_PURE = 0.9  # the share of a bin's power that one wave must hold
_FAINT, _CLEAR = 0.01, 4.0  # a loud bin passes these times the loudest bin, and the noise
_ALIKE = 0.8  # the squared correlation of two bins' waves, over which they are one station's


def crowded(y: np.ndarray, array: Array) -> list[Fault]:
    """Of finite samples (T, N) that follow each other in time."""
    frame = min(2 * len(y) // (_FRAMES + 1) // 2 * 2, _BINS)
    most, N = max(array.sky.identifiable(len(y)), MOST_SOURCES), array.num_sensors
    if frame < 2 * (most + 1):
        return []
    cells = short_time(torch.from_numpy(y.T.copy()), torch.from_numpy(np.hanning(frame))).numpy()
    cells = np.fft.fftshift(cells, 0)
    power = np.square(np.abs(cells)).sum((1, 2))
    # A station is a run of loud bins, however its wave drifts across them with a delay or an echo.
    is_loud = power > max(_FAINT * power.max(), _CLEAR * np.quantile(power, 0.1))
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
