"""What the eigenvalues of covariances, and the residuals of fits to them, say of their noise."""

import math
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jade_torch.batching import alike, take
from jade_torch.model.array import Array
from jade_torch.model.counting import Rule, most_countable, signal_rank
from jade_torch.model.linalg import energy, eye_like, orthonormal
from jade_torch.model.manifold import Manifold
from jade_torch.model.sky.base import MAX_SOURCES
from jade_torch.model.sources import Observation
from jade_torch.tensors import on_host

# Eigenvalues under this share of the power may be the rounding of single precision.
_ROUNDING = 1e-6


class Regime(Enum):
    """What the eigenvalues of a covariance can tell of its sources."""

    FEW = auto()  # too few snapshots to tell signal from noise
    FAINT = auto()  # enough, but no eigenvalue stands clear of the noise
    CLEAR = auto()  # some do, and each of those is at least one source


class Kind(NamedTuple):
    """Covariances whose eigenvalues are so alike that they can be solved together."""

    rows: np.ndarray  # (B,) their indices
    regime: Regime
    observed: Observation  # their roots
    noise: Tensor | None  # (B,) its stated share of the power
    distinct: int  # eigenvalues that stand clear of the noise and the misfit: the least count
    most: int  # the largest count that is worth a trial
    clear: np.ndarray  # (B,) like `distinct`, by a test that holds from few snapshots too
    visible: np.ndarray  # (B,) like `clear`, however small a share of the power they hold


def kinds_of(
    R: Tensor, num_snapshots: int | None, array: Array, rule: Rule, noise: Tensor | None
) -> Iterator[Kind]:
    """Sort covariances (B, N, N), which each average so many snapshots.

    `noise` (B,) is its share of the power, if that is known.
    """
    # Under faint sources, noise fills the diagonal, and equalising that makes the noise white.
    weight = R.diagonal(dim1=1, dim2=2).real.clamp_min(1e-12).rsqrt()
    roots, spectra = _roots(torch.stack([R, R * weight[:, None] * weight[..., None]]))
    N, ranks = R.shape[-1], (spectra > 1e-6 * spectra[..., :1]).sum(-1)
    (near, far), known = rule.floors(array), on_host(noise)

    L = num_snapshots or 4 * N
    size = min(N, L)  # the others are zero, whatever the scene
    limit = N - array.sky.num_angles if L >= 2 * N else size // 2
    clear, visible = (
        signal_rank(spectra[..., :size], max(N, L), limit, floor).min(0)
        for floor in (max(near, far), _ROUNDING)
    )
    slots = array.sky.identifiable(L, max(rule.max_sources, MAX_SOURCES) + 1)
    plain, when_white = signal_rank(spectra, L, slots, max(near, far), known)
    # A source's eigenvalue holds only the part of its power that stronger ones do not span.
    faint = signal_rank(spectra, L, slots, far / N, known).min(0)
    keys = zip(*ranks, plain * (when_white > 0), faint, strict=True)
    for (rank, white_rank, distinct, faint), rows in alike(keys):
        rank, distinct = int(rank), int(distinct)
        L = num_snapshots or (rank if rank < N else 4 * N)
        regime = Regime.FEW if L < 2 * N else Regime.CLEAR if distinct else Regime.FAINT
        own = noise if regime is Regime.FEW else None
        if regime is Regime.FEW:
            which, columns, distinct, looks = 0, rank, 0, max(L, rank)
        elif regime is Regime.FAINT:
            which, columns, looks = 1, int(white_rank), L
        else:
            # Averaging shrinks the noise but not the array's own errors, which are the same in
            # every snapshot. So each column that stands out of the noise counts as one snapshot.
            which, columns, looks = 0, rank, min(max(distinct, int(faint)), rank)
        signal_columns = looks if distinct else columns
        most = max(array.sky.identifiable(signal_columns, slots), distinct)
        bounds = np.full(len(rows), most)
        if not distinct and own is None:
            bounds = most_countable(array, spectra[which, rows], looks, most, rule.false_alarm)
        for bound, members in alike(bounds.tolist()):
            some = rows[members]
            Y, stated = roots[which, some, :, :columns], None if own is None else own[some]
            observed = Observation(Y, signal_columns, looks, noise=stated, rule=rule)
            yield Kind(
                some,
                regime,
                observed,
                take(noise, some),
                distinct,
                bound,
                clear[some],
                visible[some],
            )


def effective_looks(manifold: Manifold, observed: Observation, points: Tensor) -> list[int]:
    """How many snapshots of pure noise would leave as much as each fit at `points` (B, K, D) does.

    Averaging does not shrink what the model leaves out, so the data is worth no more than that.
    """
    (N, K), R = (observed.Y.shape[1], points.shape[1]), observed.Y @ observed.Y.mH
    basis = orthonormal(manifold.response(points), 1e-9)
    outside = eye_like(R) - basis @ basis.mH
    residual = outside @ R @ outside
    noise = residual.diagonal(dim1=1, dim2=2).real.sum(-1) / (N - K)
    expected = noise[:, None, None] * outside
    # Sources that were left out make the residual's beam map uneven.
    uneven, even = (
        manifold.grid.quadratic(M).square().sum(-1) for M in (residual - expected, expected)
    )
    # Errors in the array correlate the residual with the sources.
    correlated = outside @ observed.Y @ orthonormal(observed.Y.mH @ basis, 1e-12)
    by_correlation = noise * K * (N - K - manifold.sky.num_angles / 2) / energy(correlated)
    ratios = torch.stack([even / uneven, by_correlation]).nan_to_num(math.inf, math.inf)
    # The measure is itself noisy, so a small shortfall is no evidence.
    return [
        max(round(looks), 1) if looks < observed.looks / 2 else observed.looks
        for looks in ratios.amin(0).tolist()
    ]


def _roots(R: Tensor) -> tuple[Tensor, np.ndarray]:
    """Y (..., N, N) with YYᴴ ∝ R and ‖Y‖² = N, and the falling eigenvalues (..., N)."""
    eigenvalues, vectors = (part.flip(-1) for part in torch.linalg.eigh(R))
    eigenvalues = eigenvalues.clamp_min(0)
    roots = vectors * (eigenvalues / eigenvalues.mean(-1, keepdim=True)).sqrt()[..., None, :]
    return roots, eigenvalues.numpy(force=True)
