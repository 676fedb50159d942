"""The peaks of a spatial spectrum on the grid of angles: the beamformer, MVDR and IAA."""

import torch
from torch import Tensor

from jade_torch.benchmark.baselines.angle_grid import angle_grid
from jade_torch.benchmark.baselines.lattice import filled_lattice, smoothed
from jade_torch.model.array import Array
from jade_torch.model.linalg import invert_positive, load_diagonal, power
from jade_torch.model.manifold import Dictionary, manifold_of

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
    step is on.
    """
    even, grid = manifold_of(array, Y.dtype, Y.device).grid, angle_grid(array, Y.device)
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
