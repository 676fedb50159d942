"""What the eigenvalues of a covariance, and the residual of a fit to it, say of its noise."""

import math
from statistics import fmean

import torch
from torch import Tensor

from jade_torch.counting.penalty import FLOOR
from jade_torch.model.linalg import energy, eye_like, orthonormal
from jade_torch.model.manifold import Manifold
from jade_torch.results.sources import Observation

# Real channels differ in noise, so a signal eigenvalue must clear the theoretical edge by this.
_MARGIN = 2.0


def observe(
    R: Tensor, num_snapshots: int | None, most: int, moves: int
) -> tuple[Observation, int, int]:
    """The root of `R`, and two counts of its eigenvalues that stand clear of the noise.

    The first, up to `most`, sets the least count. The second holds from few snapshots too.
    """
    # Under faint sources, noise fills the diagonal, and equalising that makes the noise white.
    weight = R.diagonal().real.clamp_min(1e-12).rsqrt()
    roots, spectra = _roots(torch.stack([R, R * weight * weight[:, None]]))
    N, rank = len(R), roots[0].shape[-1]

    L = num_snapshots or 4 * N
    size = min(N, L)  # the others are zero, whatever the scene
    limit = N - moves if L >= 2 * N else size // 2
    clear = min(_signal_rank(spectrum[:size], max(N, L), limit) for spectrum in spectra)

    L = num_snapshots or (rank if rank < N else 4 * N)
    if L < 2 * N:  # too few for the eigenvalues to tell signal from noise
        return Observation(roots[0], rank, max(L, rank)), 0, clear
    distinct, when_white = (_signal_rank(spectrum, L, most) for spectrum in spectra)
    if not (distinct and when_white):
        return Observation(roots[1], roots[1].shape[-1], L), 0, clear
    # Averaging shrinks the noise but not the array's own errors, which are the same in every
    # snapshot. So columns that stand out of the noise are judged as one snapshot each.
    return Observation(roots[0], distinct, distinct), distinct, clear


def effective_looks(manifold: Manifold, observed: Observation, points: Tensor) -> int:
    """How many snapshots of pure noise would leave as much as the fit at `points` (1, K, D) does.

    Averaging does not shrink what the model leaves out, so the data is worth no more than that.
    """
    (N, K), R = (observed.Y.shape[1], points.shape[1]), observed.Y @ observed.Y.mH
    basis = orthonormal(manifold.response(points), 1e-9)
    outside = eye_like(R) - basis @ basis.mH
    residual = outside @ R @ outside
    noise = residual[0].trace().real / (N - K)
    # Sources that were left out make the residual's beam map uneven.
    uneven, even = (
        manifold.grid.quadratic(M) for M in (residual - noise * outside, noise * outside)
    )
    # Errors in the array correlate the residual with the sources.
    correlated = outside @ observed.Y @ orthonormal(observed.Y.mH @ basis, 1e-12)
    by_correlation = noise * K * (N - K - manifold.sky.moves / 2) / energy(correlated)[0]
    ratios = torch.stack([even.square().sum() / uneven.square().sum(), by_correlation])
    looks = float(ratios.nan_to_num(math.inf, math.inf).min())
    # The measure is itself noisy, so a small shortfall is no evidence.
    return max(round(looks), 1) if looks < observed.looks / 2 else observed.looks


def _roots(matrices: Tensor) -> tuple[list[Tensor], list[list[float]]]:
    """For each R (N, N): Y (1, N, rank) with YYᴴ ∝ R and ‖Y‖² = N, and the falling eigenvalues."""
    eigenvalues, vectors = (part.flip(-1) for part in torch.linalg.eigh(matrices))
    eigenvalues = eigenvalues.clamp_min(0)
    roots = vectors * (eigenvalues / eigenvalues.mean(-1, keepdim=True)).sqrt()[:, None]
    spectra = eigenvalues.tolist()
    ranks = [sum(value > 1e-6 * spectrum[0] for value in spectrum) for spectrum in spectra]
    return [roots[n : n + 1, :, :rank] for n, rank in enumerate(ranks)], spectra


def _signal_rank(eigenvalues: list[float], num_snapshots: int, most: int) -> int:
    """How many of the falling eigenvalues (N,), up to `most`, stand clear of those below."""
    for rank in range(most, 0, -1):
        noise, size = fmean(eigenvalues[rank:]), len(eigenvalues) - rank + 1
        edge = (1 + math.sqrt(size / num_snapshots)) ** 2  # of the Marchenko-Pastur law
        threshold = max(_MARGIN * edge * noise, noise + FLOOR * sum(eigenvalues))
        if eigenvalues[rank - 1] > threshold:
            return rank
    return 0
