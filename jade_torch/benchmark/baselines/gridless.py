"""The methods that need a lattice: ESPRIT, and atomic norm minimisation."""

import math
import warnings
from contextlib import suppress
from functools import lru_cache
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor

from jade_torch.benchmark.baselines.lattice import Lattice, filled_lattice, lattice_of, smoothed
from jade_torch.benchmark.baselines.sparse import noise_deviation
from jade_torch.benchmark.baselines.spectra import is_uniform_ring, real_beams
from jade_torch.model.array import Array
from jade_torch.model.linalg import load_diagonal, solve
from jade_torch.model.manifold import manifold_of
from jade_torch.model.response import steering
from jade_torch.model.sky.base import CPU
from jade_torch.solver.esprit import phase_steps
from jade_torch.solver.virtual import SPACING, neighbours
from jade_torch.tensors import untraced

_SUBARRAY = 2 / 3  # of each side, which gives one snapshot about its least error


def check_esprit(array: Array) -> None:
    """Refuse an array that has no invariance to shift."""
    is_ring = is_uniform_ring(array) and array.num_sensors > 4
    if not filled_lattice(array) and (not is_ring or array.imperfections.is_directional):
        raise ValueError(
            "esprit needs sensors that hear all directions alike, in a uniform line, a uniform "
            "panel or a level uniform ring of 5 or more; use music for this array"
        )


def esprit(array: Array, Y: Tensor, num_sources: int) -> Tensor:
    """Directions (B, K, D) from columns `Y` (B, N, L)."""
    if not (lattice := filled_lattice(array)):
        return _on_ring(array, Y, num_sources)
    subarrays = lattice.subarrays(_SUBARRAY, num_sources)
    signal = _leading(smoothed(array, Y, subarrays), num_sources)
    return array.sky.onto(lattice.points(phase_steps(signal, subarrays.shape[1:])))


def _on_ring(array: Array, Y: Tensor, num_sources: int) -> Tensor:
    """UCA-ESPRIT (Mathews and Zoltowski, 1994). One snapshot holds two sources at most.

    Mode m of a source is aₘ = Jₘ(kr·|μ|)·exp(jm·arg μ), with μ = u + jv. Bessel's recurrence makes
    that 2m/kr·aₘ = μ·aₘ₋₁ + μ̄·aₘ₊₁, and the same holds of the signal subspace with a matrix for μ.
    """
    kr, beams = 2 * math.pi * array.radius, Y.new_tensor(real_beams(array))
    z = beams @ Y
    signal = _leading(torch.cat([z.real, z.imag], -1), num_sources)
    modes = torch.complex(*signal[:, 1:].chunk(2, 1)) / math.sqrt(2)
    modes = torch.cat([-modes[:, :1].conj(), signal[:, :1], modes], 1)
    below, middle, above = modes[:, :-2], modes[:, 1:-1], modes[:, 2:]
    order = 2 / kr * torch.arange(middle.shape[1], device=Y.device)[:, None]
    system = torch.cat([below + above, 1j * (below - above), order * middle], -1)
    normal, size = (system.mH @ system).real, 2 * num_sources
    parts = solve(load_diagonal(normal[:, :size, :size], 1e-12), normal[:, :size, size:])
    mu = torch.linalg.eigvals(torch.complex(*parts.nan_to_num().chunk(2, 1)))
    return array.sky.cosines(torch.stack([mu.real, mu.imag, 0 * mu.real], -1))


def _leading(columns: Tensor, count: int) -> Tensor:
    """A basis (B, M, count) of the signal subspace, whatever the columns' rank."""
    basis = torch.linalg.eigh(columns @ columns.mH)[1].flip(-1)
    return torch.nn.functional.pad(basis, (0, count))[..., :count]


# Atomic norm minimisation by semidefinite programming, which the iALM is meant to avoid.
#
# min ½‖Y − GX‖² + λ·(tr GRGᴴ + tr W)/2  over  [[R, X], [Xᴴ, W]] ⪰ 0, with R multilevel Toeplitz
#
# This is atomic norm soft thresholding (Bhaskar, Tang and Recht, 2013), over atoms of unit norm. X
# lies on a lattice: the sensors' own if they have one, and otherwise a larger one whose responses G
# maps to theirs. ESPRIT reads the directions from R.

# λ in standard deviations of the noise, and the places beyond the aperture on each axis. Both are
# the best of a sweep on two and three sources, on a line and a ring.
_WEIGHT, _MARGIN = 1.0, 3
_MOST_PLACES, _RIDGE, _TOLERANCE = 128, 1e-6, 1e-4
_INTERRUPTED = -5  # a status of SCS


def check_anm(array: Array) -> None:
    """Refuse an array whose program is too large, and an install that has no solver."""
    if not find_spec("cvxpy"):
        raise ValueError("anm needs CVXPY: install it with `pip install cvxpy`, or the extra [anm]")
    if (places := _lattice(array).sensors.size) > _MOST_PLACES:
        raise ValueError(
            f"anm would need a lattice of {places} places for this array, and takes at most "
            f"{_MOST_PLACES}; use lasso, which solves the same problem on a grid"
        )


def anm(array: Array, Y: Tensor, num_sources: int) -> tuple[Tensor, Tensor]:
    """Directions (B, K, D) from columns `Y` (B, N, L), and whether each program was solved (B,)."""
    lattice, weights = _lattice(array), _WEIGHT * noise_deviation(array, Y, num_sources, 1e-6)
    pairs = zip(Y.numpy(force=True), weights.tolist(), strict=True)
    R, solved = zip(*(solve_sdp(array, *pair) for pair in pairs), strict=True)
    signal = torch.linalg.eigh(Y.new_tensor(np.array(R)))[1][..., -num_sources:]
    points = lattice.points(phase_steps(signal, lattice.sensors.shape))
    return array.sky.onto(points), Y.new_tensor(solved, dtype=torch.bool)


def solve_sdp(array: Array, Y: np.ndarray, weight: float) -> tuple[np.ndarray, bool]:
    """R (M, M) for `Y` (N, L) and λ = `weight`, by SCS, and whether it met its tolerance."""
    import cvxpy as cp

    G, sides = _interpolation(array), _lattice(array).sensors.shape
    M = G.shape[1]
    Z = cp.Variable((M + Y.shape[1],) * 2, hermitian=True)
    constraints = [Z >> 0]
    for after, has_next in zip(*(part.numpy() for part in neighbours(sides, CPU)), strict=True):
        before = np.flatnonzero(has_next)
        pairs = before[np.array(np.triu_indices(len(before)))]
        constraints.append(Z[tuple(pairs)] == Z[tuple(after[pairs])])
    size = cp.real(cp.sum(cp.multiply(G.T @ G.conj(), Z[:M, :M])) + cp.trace(Z[M:, M:]))
    misfit = cp.sum_squares(Y - G @ Z[:M, M:])
    problem = cp.Problem(cp.Minimize(misfit / weight + size), constraints)
    data, chain, inverse = problem.get_problem_data(cp.SCS)
    found = chain.solve_via_data(problem, data, solver_opts={"eps": _TOLERANCE, "max_iters": 5000})
    if found["info"]["status_val"] == _INTERRUPTED:  # SCS catches Ctrl-C itself
        raise KeyboardInterrupt
    with warnings.catch_warnings(action="ignore"), suppress(cp.SolverError):  # the status says it
        problem.unpack_results(found, chain, inverse)
    return (np.eye(M) if Z.value is None else Z.value[:M, :M]), problem.status == cp.OPTIMAL


def _lattice(array: Array) -> Lattice:
    if (own := lattice_of(array)) and not array.imperfections.is_directional:
        return own
    seen = array.sky.positions[:, : array.sky.dimensions]
    sides = np.ceil(np.ptp(seen, axis=0) / SPACING).astype(int) + _MARGIN
    corner = (seen.min(0) + seen.max(0) - SPACING * (sides - 1)) / 2
    return Lattice(corner, SPACING * np.eye(len(sides)), np.full(sides, -1))


@lru_cache(maxsize=2)
@untraced
def _interpolation(array: Array) -> np.ndarray:
    """G (N, M), by least squares over the whole sky."""
    lattice, points = _lattice(array), array.sky.unlimited.grid(4000, CPU)
    places = np.argwhere(np.ones_like(lattice.sensors))
    B = steering(torch.from_numpy(lattice.corner + places @ lattice.steps), points).numpy()
    A = manifold_of(array, torch.complex128, CPU).response(points).numpy()
    gram = B @ B.conj().T + _RIDGE * len(points) * np.eye(len(B))
    return A @ B.conj().T @ np.linalg.inv(gram)
