"""doa_py's methods for a uniform line, each given one snapshot in the form that suits it best."""

from collections.abc import Callable

import numpy as np
from common import Estimator
from doa_py import algorithm
from doa_py.arrays import UniformLinearArray
from numpy.lib.stride_tricks import sliding_window_view
from peer_methods import ONE_METRE_HZ
from scipy.signal import find_peaks

import jade_torch as jt

ANGLES = np.linspace(-90, 90, 3601)
Broadsides = Callable[[np.ndarray, int], np.ndarray]  # from a snapshot (N,) and K, to degrees (K,)


def _inputs(columns: np.ndarray, K: int) -> tuple:
    """doa_py has the opposite phase sign, and removes the mean, which Y and −Y do not have."""
    line = UniformLinearArray(len(columns), 0.5)
    return np.c_[columns, -columns].conj(), K, line, ONE_METRE_HZ


def _subarray(y: np.ndarray) -> int:
    """On a line of 16, these 6 sensors did as well as any length up to 14."""
    return len(y) // 3 + 1


def _smoothed(y: np.ndarray) -> np.ndarray:
    """Overlapping subarrays, forward and backward, as columns."""
    forward = sliding_window_view(y, _subarray(y)).T
    return np.c_[forward, forward[::-1].conj()]


def _peaks(spectrum: np.ndarray, K: int) -> np.ndarray:
    peaks = find_peaks(np.pad(spectrum, 1, constant_values=-1))[0] - 1
    return np.resize(ANGLES[peaks[np.argsort(-spectrum[peaks])]], K)


def omp(y: np.ndarray, K: int) -> np.ndarray:
    return algorithm.omp(y[:, None].conj(), *_inputs(y, K)[1:], ANGLES)


def smoothed_music(y: np.ndarray, K: int) -> np.ndarray:
    return _peaks(algorithm.smoothed_music(*_inputs(y, K), ANGLES, _subarray(y)), K)


def root_music(y: np.ndarray, K: int) -> np.ndarray:
    return algorithm.root_music(*_inputs(_smoothed(y), K))


def esprit(y: np.ndarray, K: int) -> np.ndarray:
    return algorithm.esprit(*_inputs(_smoothed(y), K))


def l1_svd(y: np.ndarray, K: int) -> np.ndarray:
    """On a grid of 0.25°, since it solves a cone program for each snapshot."""
    spectrum = algorithm.l1_svd(y[:, None].conj(), 1, *_inputs(y, K)[2:], ANGLES[::5])
    return _peaks(np.interp(ANGLES, ANGLES[::5], spectrum), K)


def on_a_line(find: Broadsides) -> Estimator:
    def method(snapshots: np.ndarray, _: jt.Array, K: int) -> tuple:
        with np.errstate(invalid="ignore"):
            azimuth = np.nan_to_num([np.resize(find(y, K), K) for y in snapshots])
        return azimuth, np.zeros_like(azimuth)

    return method
