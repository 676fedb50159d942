"""What the eigenvalues of a covariance, and the residual of a fit to it, say of its noise."""

import math

import torch
from torch import Tensor

from jade_torch.estimation.penalty import FLOOR
from jade_torch.estimation.sources import Observation
from jade_torch.model.linalg import energy, eye_like, orthonormal
from jade_torch.model.manifold import Manifold

# Real channels differ in noise, so a signal eigenvalue must clear the theoretical edge by this.
_MARGIN = 2.0


def observe(R: Tensor, num_snapshots: int | None, most: int) -> tuple[Observation, int]:
    """The root of `R`, and how many of its columns, up to `most`, stand out of the noise."""
    N, (root, eigenvalues) = len(R), _root(R)
    rank = root.shape[-1]
    num_snapshots = num_snapshots or (rank if rank < N else 4 * N)
    if num_snapshots < 2 * N:  # too few for the eigenvalues to tell signal from noise
        return Observation(root, rank, max(num_snapshots, rank)), 0
    # Under faint sources, noise fills the diagonal, and equalising that makes the noise white.
    white_root, white_eigenvalues = _root(_equalised(R))
    distinct = _signal_rank(eigenvalues, num_snapshots, most)
    if not (distinct and _signal_rank(white_eigenvalues, num_snapshots, most)):
        return Observation(white_root, white_root.shape[-1], num_snapshots), 0
    # Averaging shrinks the noise but not the array's own errors, which are the same in every
    # snapshot. So columns that stand out of the noise are judged as one snapshot each.
    return Observation(root, distinct, distinct), distinct


def clear_eigenvalues(R: Tensor, num_snapshots: int | None) -> int:
    """How many eigenvalues stand clear of the noise, however unequal the channels are."""
    N, L = len(R), num_snapshots or 4 * len(R)
    size = min(N, L)  # the others are zero, whatever the scene
    most = N - 2 if L >= 2 * N else size // 2
    return min(_signal_rank(_root(M)[1][:size], max(N, L), most) for M in (R, _equalised(R)))


def effective_looks(manifold: Manifold, observed: Observation, uv: Tensor) -> int:
    """How many snapshots of pure noise would leave as much as the fit at `uv` (1, K, 2) does.

    Averaging does not shrink what the model leaves out, so the data is worth no more than that.
    """
    (N, K), R = (observed.Y.shape[1], uv.shape[1]), observed.Y @ observed.Y.mH
    basis = orthonormal(manifold.response(uv), 1e-9)
    outside = eye_like(R) - basis @ basis.mH
    residual = outside @ R @ outside
    noise = residual[0].trace().real / (N - K)
    # Sources that were left out make the residual's beam map uneven.
    uneven, even = (
        manifold.grid.quadratic(M) for M in (residual - noise * outside, noise * outside)
    )
    # Errors in the array correlate the residual with the sources.
    correlated = outside @ observed.Y @ orthonormal(observed.Y.mH @ basis, 1e-12)
    by_correlation = noise * K * (N - K - 1) / energy(correlated)[0]
    ratios = torch.stack([even.square().sum() / uneven.square().sum(), by_correlation])
    looks = float(ratios.nan_to_num(math.inf, math.inf).min())
    # The measure is itself noisy, so a small shortfall is no evidence.
    return max(round(looks), 1) if looks < observed.looks / 2 else observed.looks


def _equalised(R: Tensor) -> Tensor:
    weight = R.diagonal().real.clamp_min(1e-12).rsqrt()
    return R * weight * weight[:, None]


def _root(R: Tensor) -> tuple[Tensor, Tensor]:
    """Y (1, N, rank) with YYᴴ ∝ R and ‖Y‖² = N, and the falling eigenvalues (N,)."""
    eigenvalues, vectors = (part.flip(-1) for part in torch.linalg.eigh(R))
    eigenvalues = eigenvalues.clamp_min(0)
    rank = int((eigenvalues > 1e-6 * eigenvalues[0]).sum())
    return (vectors * (eigenvalues / eigenvalues.mean()).sqrt())[None, :, :rank], eigenvalues


def _signal_rank(eigenvalues: Tensor, num_snapshots: int, most: int) -> int:
    """How many of the falling eigenvalues (N,), up to `most`, stand clear of those below."""
    for rank in range(most, 0, -1):
        noise, size = eigenvalues[rank:].mean(), len(eigenvalues) - rank + 1
        edge = (1 + math.sqrt(size / num_snapshots)) ** 2  # of the Marchenko-Pastur law
        threshold = max(_MARGIN * edge * noise, noise + FLOOR * eigenvalues.sum())
        if eigenvalues[rank - 1] > threshold:
            return rank
    return 0
