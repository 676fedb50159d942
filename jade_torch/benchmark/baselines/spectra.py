"""The peaks of a spectrum on a grid of angles: MUSIC, the beamformer, MVDR and IAA."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jade_torch.benchmark.baselines.lattice import filled_lattice, smoothed
from jade_torch.model.array import Array
from jade_torch.model.beams import highest_apart
from jade_torch.model.linalg import invert_positive, load_diagonal, power
from jade_torch.model.manifold import Dictionary, manifold_of
from jade_torch.model.sky.base import Sky
from jade_torch.tensors import untraced

GRID_POINTS = 90 * 360 + 1  # of a flat array, which sets the size of a batch
_HALF_CELL = 0.009  # in cosines


class AngleGrid(NamedTuple):
    """The points of a sky's `lattice`, ring by ring and then its poles."""

    dictionary: Dictionary  # in complex64: responses of unit norm in view, and zero elsewhere
    rings: int
    columns: int
    sky: Sky

    def local_maxima(self, spectrum: Tensor) -> Tensor:
        """Which points (B, G) no neighbour exceeds. A ring wraps, and a pole borders all of one."""
        size = self.rings * self.columns
        rows, poles = spectrum[:, :size].unflatten(-1, (self.rings, -1)), spectrum[:, size:]
        across = rows.maximum(rows.roll(1, -1)).maximum(rows.roll(-1, -1))
        ends = across[:, [-1, 0]]
        at_poles = poles >= ends[:, : poles.shape[1]].amax(-1)
        ends[:, : poles.shape[1]] = poles[..., None]
        padded = torch.cat([ends[:, 1:], across, ends[:, :1]], 1)
        highest = across.maximum(padded[:, :-2]).maximum(padded[:, 2:])
        return torch.cat([(rows >= highest).flatten(1), at_poles], -1)

    def peaks(self, spectrum: Tensor, count: int) -> Tensor:
        """The highest local maxima (B, count, D) of a `spectrum` (B, G) that is not negative."""
        height = spectrum / spectrum.amax(-1, keepdim=True).clamp_min(1e-30)
        # In double precision, so that faint peaks keep their order above all that is no peak.
        score = height.double() + self.local_maxima(spectrum) * (spectrum > 0)
        # A ridge across the grid's cells shows as several maxima, a few cells apart.
        return highest_apart(self.sky, self.dictionary.points, score, count, self.sky.beamwidth / 8)


@lru_cache(maxsize=2)
@untraced
def angle_grid(array: Array, device: torch.device) -> AngleGrid:
    """The cached grid of an array."""
    rings, poles = array.sky.lattice()
    points = torch.cat([rings.flatten(0, 1), poles]).to(device)
    atoms = manifold_of(array, torch.complex64, device).response(points)
    in_view = array.sky.contains(points, _HALF_CELL)
    atoms = atoms * (in_view / torch.linalg.vector_norm(atoms, dim=0))
    return AngleGrid(Dictionary(points, atoms), len(rings), rings.shape[1], array.sky)


# MUSIC on the grid of angles, in element space and in a ring's real beamspace.
#
# The signal subspace is as large as the data allow. One snapshot gives it one dimension, which
# makes MUSIC's peaks those of a beamformer; the real beamspace gives it two. Padding it to K
# dimensions with arbitrary null vectors, as a textbook implementation would, only adds false peaks.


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
    is_real, atoms = not array.imperfections.is_directional, beams @ grid.dictionary.atoms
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


# The peaks of a spatial spectrum on the grid of angles: the beamformer, MVDR and IAA.

_SUBARRAY = 0.6  # of each side, which leaves more columns than sensors
_IAA_STEPS = 15


def beamformer(array: Array, Y: Tensor, num_sources: int) -> Tensor:
    """Bartlett's delay and sum: directions (B, K, D) from columns `Y` (B, N, L)."""
    grid = angle_grid(array, Y.device)
    return grid.peaks(grid.dictionary.beams(Y.to(torch.complex64)), num_sources)


def mvdr(array: Array, Y: Tensor, num_sources: int) -> Tensor:
    """Capon's 1 / aᴴR⁻¹a, with R loaded by its noise: directions (B, K, D) from `Y` (B, N, L).

    A uniform line or panel smooths too few columns. On other arrays, one has a beamformer's peaks.
    """
    grid = angle_grid(array, Y.device)
    atoms, lattice = grid.dictionary.atoms, filled_lattice(array)
    if lattice and Y.shape[-1] < array.num_sensors:
        subarrays = lattice.subarrays(_SUBARRAY, num_sources)
        atoms = smoothed(array, atoms[None], subarrays[:1])[0, :, : atoms.shape[1]]
        Y = smoothed(array, Y, subarrays)
    eigenvalues, vectors = torch.linalg.eigh(Y @ Y.mH)
    noise = eigenvalues[:, : max(Y.shape[1] - num_sources, 1)].mean(-1, keepdim=True)
    load = noise.maximum(1e-8 * eigenvalues[:, -1:])
    whitening = (vectors / (1 + eigenvalues / load).sqrt()[:, None]).to(atoms.dtype)
    passed = Dictionary(grid.dictionary.points, atoms).beams(whitening)
    return grid.peaks(power(atoms).sum(0) / passed.clamp_min(1e-30), num_sources)


def iaa(array: Array, Y: Tensor, num_sources: int) -> Tensor:
    """The iterative adaptive approach (Yardibi et al., 2010): directions (B, K, D) from `Y`.

    As in IAA-R (Roberts et al., 2010), each sensor's noise is estimated as a source's power is.
    It iterates on an even grid, which serves it better than the grid of angles that its last
    step is on. The even grid ignores any view, since its powers must also model the noise.
    """
    even, grid = _whole_sky(array, Y.dtype, Y.device), angle_grid(array, Y.device)
    inverse = torch.eye(Y.shape[1], dtype=Y.dtype, device=Y.device).expand(len(Y), -1, -1)
    for _ in range(_IAA_STEPS - 1):
        powers = even.beams(inverse @ Y) / even.quadratic(inverse).square()
        noise = power(inverse @ Y).sum(-1) / inverse.real.diagonal(dim1=1, dim2=2).square()
        R = even.covariance(powers) + torch.diag_embed(noise)
        inverse = invert_positive(load_diagonal(R, 1e-9))
    root = torch.linalg.cholesky_ex(inverse).L.to(torch.complex64)
    passed = grid.dictionary.beams(root).clamp_min(1e-15)
    spectrum = grid.dictionary.beams((inverse @ Y).to(root.dtype)) / passed / passed
    return grid.peaks(spectrum, num_sources)


@lru_cache(maxsize=2)
@untraced
def _whole_sky(array: Array, dtype: torch.dtype, device: torch.device) -> Dictionary:
    manifold, sky = manifold_of(array, dtype, device), array.sky.unlimited
    if array.sky.is_whole:
        return manifold.grid
    points = sky.grid(sky.grid_size, device).to(manifold.positions)
    return Dictionary.shared(points, manifold.response(points).mT)
