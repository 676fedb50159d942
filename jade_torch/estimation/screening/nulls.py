"""Channels that are quiet for a good reason: they face away, or coherent sources cancel there."""

import numpy as np
import torch

from jade_torch.estimation.screening.dead_channels import are_dead
from jade_torch.estimation.screening.explanations import MOST_SOURCES, residual_of
from jade_torch.model.array import Array
from jade_torch.model.linalg import energy, power
from jade_torch.model.manifold import manifold_of
from jade_torch.model.sky.base import CPU

_QUIET = 0.05  # a fit must leave under this share of the power, and give a null as little
_NOTHING = 1e-12  # of the loudest channel's power: no receiver has so little noise


@torch.inference_mode()
def are_silent(R: np.ndarray, looks: np.ndarray, array: Array) -> np.ndarray:
    """`are_dead` (B, N) for covariances (B, N, N), but not where a few sources put a null."""
    level, N = R.diagonal(axis1=1, axis2=2).real, array.num_sensors
    silent = are_dead(level, looks)
    faint = silent & (level > _NOTHING * level.max(-1, keepdims=True))
    if not (rows := faint.any(-1) & np.isfinite(R).all((1, 2))).any():
        return silent
    manifold = manifold_of(array, torch.complex128, CPU)
    values, vectors = torch.linalg.eigh(torch.from_numpy(R[rows]))
    excess = (values - values[:, [(N - 1) // 2]]).clamp_min(1e-12 * values[:, -1:])
    Y = (vectors * (N * excess / excess.sum(-1, keepdim=True)).sqrt()[:, None])[..., -MOST_SOURCES:]
    for K in range(1, MOST_SOURCES + 1):
        if K > 1 and array.sky.freedom(K) < N / 2:  # so many could put a null anywhere
            break
        residual = residual_of(manifold, Y, K)
        does_fit = energy(residual) < _QUIET * N
        are_nulls = (power(Y - residual).sum(-1) < _QUIET) & does_fit[:, None]
        silent[rows] &= ~are_nulls.numpy()
    return silent
