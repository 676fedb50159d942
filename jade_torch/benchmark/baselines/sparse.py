"""Sparse recovery: matching pursuit, the Lasso, and sparse Bayesian learning."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.batching import iterate
from jade_torch.benchmark.baselines.spectra import AngleGrid, angle_grid
from jade_torch.model.array import Array
from jade_torch.model.beams import heaviest_clusters
from jade_torch.model.likelihood import fit_at
from jade_torch.model.linalg import energy, invert_positive, load_diagonal, power, solve
from jade_torch.model.manifold import manifold_of
from jade_torch.model.sources import Observation
from jade_torch.model.status import Status
from jade_torch.search.ml import locate
from jade_torch.search.records import Effort
from jade_torch.solver.focus.focus import EXPONENT, Focus


def nomp(array: Array, Y: Tensor, num_sources: int) -> tuple[Tensor, Tensor]:
    """Add the direction that explains most of `Y` (B, N, L), descend all together, and repeat.

    Returns:
        The directions (B, K, D), and whether the last descent converged (B,).
    """
    observed = Observation(Y)
    for K in range(1, num_sources + 1):
        points, status, _ = locate(array, observed, K, Effort.LOCAL)
        observed = observed._replace(starts=points[:, None])
    return points, status == Status.OK


# The Lasso on the grid of angles: min ½‖Y − AX‖² + λ·Σᵢ‖xᵢ‖, over atoms of unit norm.
#
# Neighbouring atoms are almost equal, which stalls first-order methods. So this solves the smooth
# equivalent, min tr(YᴴΣ⁻¹Y) + Σᵢγᵢ over γ ≥ 0 with Σ = λI + A·diag(γ)·Aᴴ, whose solution is
# γᵢ = ‖xᵢ‖, by an interior-point method on a working set that the whole grid corrects.

GAP = 1e-4  # the duality gap, as a share of the objective, that counts as solved
_ROUNDS, _NEWTON_STEPS = 40, 30
# λ in standard deviations of the noise, and the merging radius in beamwidths. Both are the best of
# a sweep on two and three sources, at 5 and 20 dB.
_WEIGHT, _MERGE = 1.0, 0.2


class Sparse(NamedTuple):
    """A solution, on its working set of J atoms."""

    support: Tensor  # (B, J) indices into the grid
    X: Tensor  # (B, J, L) complex
    candidates: Tensor  # (B, J) the working set to try next


def lasso(array: Array, Y: Tensor, num_sources: int) -> tuple[Tensor, Tensor]:
    """Directions (B, K, D) from columns `Y` (B, N, L), and whether the gap closed (B,)."""
    sky, grid = array.sky, angle_grid(array, Y.device)
    # The floor is the grid's own misfit, which remains without noise.
    weight = _WEIGHT * noise_deviation(array, Y, num_sources, 1e-4)
    sparse, solved = solve_lasso(grid, Y, weight, max(48, 12 * num_sources))
    radius = _MERGE * sky.beamwidth
    points, strength = (
        grid.dictionary.points[sparse.support].double(),
        power(sparse.X).sum(-1).sqrt(),
    )
    return heaviest_clusters(sky, points, strength, num_sources, radius), solved


def noise_deviation(array: Array, Y: Tensor, num_sources: int, least_power: float) -> Tensor:
    """Estimate the noise's deviation (B,) from what a greedy fit leaves of `Y` (B, N, L)."""
    manifold = manifold_of(array, Y.dtype, Y.device)
    misfit = fit_at(manifold, Y, nomp(array, Y, num_sources)[0]).misfit
    return (misfit / max(array.sky.residual_dof(num_sources), 1)).clamp_min(least_power).sqrt()


def solve_lasso(angles: AngleGrid, Y: Tensor, weight: Tensor, size: int) -> tuple[Sparse, Tensor]:
    """Solve for `Y` (B, N, L) and λ = `weight` (B,), with `size` atoms at a time."""
    grid = angles.dictionary

    def violators(correlation: Tensor, count: int) -> Tensor:
        return (correlation * angles.local_maxima(correlation)).topk(count).indices

    def step(_: int, sparse: Sparse, data: tuple[Tensor, Tensor]) -> tuple[Sparse, Tensor]:
        (Y, weight), index = data, sparse.candidates
        A = grid.select(index).atoms.to(Y.dtype)
        X = _solve_working_set(A, Y, weight[:, None, None])
        residual, strength = Y - A @ X, power(X).sum(-1).sqrt()
        correlation = grid.beams(residual.to(grid.atoms.dtype))
        # The residual, scaled until no atom of the grid correlates above λ, is a dual solution.
        shrink = (weight / correlation.amax(-1).sqrt()).clamp_max(1)
        primal = energy(residual) / 2 + weight * strength.sum(-1)
        dual = (energy(Y) - energy(Y - shrink[:, None, None] * residual)) / 2
        kept = index.gather(-1, strength.topk(size - size // 3).indices)
        new = violators(correlation.scatter(-1, kept, 0), size // 3)
        candidates = torch.cat([kept, new], -1)
        return Sparse(index, X, candidates), primal - dual <= GAP * primal

    first = violators(grid.beams(Y.to(grid.atoms.dtype)), size)
    empty = Y.new_zeros(len(Y), size, Y.shape[-1])
    sparse, solved = iterate(step, Sparse(first, empty, first), (Y, weight), _ROUNDS)
    assert solved is not None
    return sparse, solved


def _solve_working_set(A: Tensor, Y: Tensor, weight: Tensor) -> Tensor:
    """X (B, J, L) for atoms (B, N, J), by primal-dual Newton steps on γ and its multiplier."""

    def correlate(gamma: Tensor, A: Tensor, Y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        whitened = A.mH @ invert_positive(load_diagonal((A * gamma[:, None]) @ A.mH, weight))
        return whitened @ Y, whitened

    def newton(_: int, point: tuple[Tensor, Tensor], data: tuple) -> tuple[tuple, Tensor]:
        gamma, multiplier = point
        c, whitened = correlate(gamma, *data)
        gradient = 1 - power(c).sum(-1)
        hessian = 2 * (whitened @ data[0] * (c.conj() @ c.mT)).real
        barrier = 0.1 * (gamma * multiplier).mean(-1, keepdim=True) / gamma
        system = hessian + torch.diag_embed(multiplier / gamma)
        move = solve(system, (barrier - gradient)[..., None])[..., 0]
        dual_move = barrier - multiplier * (1 + move / gamma)
        done = (gamma * gradient.abs()).sum(-1) < GAP / 10 * gamma.sum(-1)
        done &= gradient.amin(-1) > -GAP / 10
        return (_stay_positive(gamma, move), _stay_positive(multiplier, dual_move)), done

    gamma = torch.full_like(A.real[:, 0], math.sqrt(A.shape[-2]) / A.shape[-1])
    (gamma, _), _ = iterate(newton, (gamma, torch.ones_like(gamma)), (A, Y, weight), _NEWTON_STEPS)
    return gamma[..., None] * correlate(gamma, A, Y, weight)[0]


def _stay_positive(value: Tensor, move: Tensor) -> Tensor:
    """value + move (B, J), with the move shortened to stop short of zero."""
    return value + move / (-move / (0.95 * value)).amax(-1, keepdim=True).clamp_min(1)


# Sparse Bayesian learning with refinement, the strongest rival known to us.


def sbl(array: Array, Y: Tensor, num_sources: int) -> tuple[Tensor, Tensor]:
    """Descend once from the K heaviest clusters of the solver's own Focus on `Y` (B, N, L).

    Returns:
        The directions (B, K, D), and whether the descent converged (B,).
    """
    focus = Focus(array, keep=max(24, 8 * num_sources), exponent=EXPONENT, passes=4)
    manifold = manifold_of(array, torch.complex128, Y.device)
    single = manifold.to(torch.complex64)
    start = focus.restarts(focus, single, Y.to(single.dtype), num_sources)[1]
    observed = Observation(Y, starts=start[:, None])
    points, status, _ = locate(array, observed, num_sources, Effort.LOCAL)
    return points, status == Status.OK
