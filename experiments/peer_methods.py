"""doa_py and pyroomacoustics as methods of the benchmark. They need the `peers` extra."""

from collections.abc import Callable

import numpy as np
import pyroomacoustics
import torch
from common import Estimator
from doa_py import algorithm
from doa_py.arrays import UniformCircularArray

import jade_torch as jt
from jade_torch.benchmark.baselines.spectra import angle_grid
from jade_torch.model.beams import highest_apart
from jade_torch.model.directions import to_angles

ONE_METRE_HZ = 3e8  # doa_py's uca_esprit is right only at this wavelength
AZIMUTHS, ELEVATIONS = np.arange(360), np.arange(91)
GRID = np.stack([axis.ravel() for axis in np.meshgrid(AZIMUTHS, ELEVATIONS)])


def _inputs(y: np.ndarray, array: jt.Array, K: int) -> tuple:
    """doa_py has the opposite phase sign, and removes the mean, which y and −y do not have."""
    ring = UniformCircularArray(array.num_sensors, array.radius)
    return np.stack([y, -y], -1).conj(), K, ring, ONE_METRE_HZ


def music_spectrum(y: np.ndarray, array: jt.Array, K: int) -> np.ndarray:
    return algorithm.music(*_inputs(y, array, K), GRID)


def rb_music_spectrum(y: np.ndarray, array: jt.Array, K: int) -> np.ndarray:
    return algorithm.uca_rb_music(*_inputs(y, array, K), AZIMUTHS, ELEVATIONS).T.ravel()


def with_our_peaks(spectrum: Callable[..., np.ndarray]) -> Estimator:
    """doa_py returns spectra alone, so they get the same peak picking as our own."""

    def method(snapshots: np.ndarray, array: jt.Array, K: int) -> tuple:
        sky, grid = array.sky, angle_grid(array, torch.device("cpu"))
        points = grid.dictionary.points
        spectra = torch.tensor(np.array([spectrum(y, array, K)[: len(points)] for y in snapshots]))
        height = spectra / spectra.amax(-1, keepdim=True)
        score = height + grid.local_maxima(height)
        return to_angles(sky.direction(highest_apart(sky, points, score, K, sky.beamwidth / 8)))

    return method


def uca_esprit(snapshots: np.ndarray, array: jt.Array, K: int) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        found = np.array([algorithm.uca_esprit(*_inputs(y, array, K)) for y in snapshots])
    # It returns NaN for a source just beyond the horizon, which is then its best guess.
    return np.nan_to_num(found).swapaxes(0, 1)


def pyroomacoustics_music(snapshots: np.ndarray, array: jt.Array, K: int) -> np.ndarray:
    """One bin at a wavelength of 1 m, on 8000 points of the upper hemisphere."""
    index = np.arange(8000)
    points = np.stack([index * np.pi * (3 - 5**0.5), np.arccos((index + 0.5) / len(index))])
    microphones = np.pad(array.positions, [(0, 0), (0, 1)]).T
    finder = pyroomacoustics.doa.MUSIC(microphones, 4, 4, c=1, num_src=K, dim=3, n_grid=len(index))
    finder.grid = pyroomacoustics.doa.GridSphere(spherical_points=points)
    finder.mode_vec = pyroomacoustics.doa.doa.ModeVector(microphones, 4, 4, 1, finder.grid)
    found = np.full((2, len(snapshots), K), np.nan)
    for row, y in enumerate(snapshots):
        finder.locate_sources(np.outer(y, [0, 1, 0])[..., None], num_src=K, freq_bins=[1])
        angles = np.degrees([finder.azimuth_recon, np.pi / 2 - finder.colatitude_recon])
        found[:, row, : angles.shape[1]] = angles
    return found
