"""MUSIC on the grid of angles, in element space and in a ring's real beamspace.

The signal subspace is as large as the data allow. One snapshot gives it one dimension, which makes
MUSIC's peaks those of a beamformer; the real beamspace gives it two. Padding it to K dimensions
with arbitrary null vectors, as a textbook implementation would, only adds false peaks.
"""

import math

import numpy as np
import torch
from torch import Tensor

from jade_torch.benchmark.baselines.angle_grid import AngleGrid, angle_grid
from jade_torch.model.array import Array


def music(array: Array, Y: Tensor, num_sources: int) -> Tensor:
    """Directions (B, K, D) from columns `Y` (B, N, L)."""
    return _peaks(angle_grid(array, Y.device), Y.to(torch.complex64), num_sources)


def real_beamspace_music(array: Array, Y: Tensor, num_sources: int) -> Tensor:
    """Directions (B, K, D) from columns `Y` (B, N, L), for a uniform ring.

    The beams make every response real, so a snapshot's real and imaginary parts are two snapshots.
    """
    beams = torch.tensor(real_beams(array), dtype=torch.complex64, device=Y.device)
    grid = angle_grid(array, Y.device)
    # The response of directional sensors stays complex, and takes two real dimensions.
    is_real, atoms = not array.departures.is_directional, beams @ grid.dictionary.atoms
    atoms = torch.nn.functional.normalize(atoms.real if is_real else atoms, dim=0)
    z = beams @ Y.to(beams.dtype)
    parts = torch.cat([z.real, z.imag], -1).to(beams.dtype)
    in_beams = grid.dictionary._replace(atoms=atoms.to(beams.dtype))
    return _peaks(grid._replace(dictionary=in_beams), parts, num_sources, 1 if is_real else 2)


def is_uniform_ring(array: Array) -> bool:
    """Whether the sensors lie evenly on a circle in the x-y plane, in any order."""
    x, y, z = array.sky.sensors.T
    turns, N = ((x + 1j * y) / array.radius) ** array.num_sensors, array.num_sensors
    return N > 2 and np.abs(turns - turns[0]).max() <= 0.01 * N and np.abs(z).max() <= 1e-3


def real_beams(array: Array) -> np.ndarray:
    """The ring's phase modes (2m + 1, N), combined so that they respond with real numbers."""
    if not is_uniform_ring(array):
        raise ValueError("rb-music needs a uniform ring in the x-y plane; use music for this array")
    (x, y, _), N = array.sky.sensors.T, array.num_sensors
    modes = np.arange(1, min(math.ceil(2 * math.pi * array.radius), (N - 1) // 2) + 1)[:, None]
    turn, phase = modes * np.arctan2(y, x), math.sqrt(2) * (-1j) ** modes
    beams = np.vstack([np.ones(N), phase * np.cos(turn), phase * np.sin(turn)])
    return beams if array.coupling is None else beams @ np.linalg.pinv(array.coupling)


def _peaks(grid: AngleGrid, columns: Tensor, num_sources: int, each: int = 1) -> Tensor:
    """The highest peaks of the share of each response that lies in the signal subspace."""
    signal = torch.linalg.svd(columns, full_matrices=False).U[..., : each * num_sources]
    return grid.peaks(grid.dictionary.beams(signal), num_sources)
