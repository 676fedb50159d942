"""What training minimises."""

import torch
from torch import Tensor

from jade_torch.model.array import Array
from jade_torch.model.bound import source_covariances
from jade_torch.model.likelihood import fit_at
from jade_torch.model.manifold import manifold_of
from jade_torch.model.normalise import normalise
from jade_torch.model.pairing import paired_costs, squared_distances
from jade_torch.runtime import full_precision
from jade_torch.solver.focus import Focused
from jade_torch.solver.ialm import Solver

# Errors in (u, v) under a source's softness hardly matter, and those over it as their logarithm.
# A solver without rounds does no better than about the first; with them it is two error bars.
_SOFTNESS, _LEAST_SOFTNESS, _ERROR_BARS = 0.01, 1e-4, 2.0
_FOCUS_WEIGHT, _HOPELESS = 0.4, -12.0


def direction_loss(found: Tensor, truth: Tensor, softness: Tensor | float = _SOFTNESS) -> Tensor:
    """The mean of log(d² + softness²), over distances between (B, K, 2) under the best pairing."""
    return paired_costs((squared_distances(truth, found) + softness**2).log()).mean()


@torch.no_grad()
def error_bars(array: Array, y: Tensor, truth: Tensor) -> Tensor:
    """The rms error (B, K, 1) in (u, v) that the noise in `y` (B, N) allows each true source."""
    manifold, (K, N) = manifold_of(array, torch.complex128, y.device), (truth.shape[1], y.shape[1])
    fit = fit_at(manifold, normalise(y.to(manifold.dtype)).y[..., None], truth.double())
    variance = source_covariances(fit).diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
    return (variance * fit.misfit[:, None, None] / (N - K)).abs().sqrt().to(truth.dtype)


def focus_loss(focused: Focused, truth: Tensor, width: float) -> Tensor:
    """Minus the log of Focus's share of power within about `width` of each source (B, K, 2).

    A source that Focus drops sends no gradient through the head, but it does through this.
    """
    closeness = -(torch.cdist(truth, focused.grid_uv) / width).square() / 2
    log_share = (focused.grid_log_gamma.log_softmax(-1)[:, None] + closeness).logsumexp(-1)
    return -log_share.clamp_min(_HOPELESS).mean()


@full_precision()
def loss_of(solver: Solver, y: Tensor, truth: Tensor) -> Tensor:
    """The whole loss of `solver` on snapshots (B, N) of sources at `truth` (B, K, 2)."""
    _check_labels(y, truth)
    solution = solver(y, truth.shape[1])
    truth = truth.to(solution.uv.dtype)
    width = solver.array.sky.beamwidth / 8
    softness: Tensor | float = _SOFTNESS
    if solver.rounds is not None:
        softness = (_ERROR_BARS * error_bars(solver.array, y, truth)).clamp(_LEAST_SOFTNESS, width)
    loss = direction_loss(solution.uv, truth, softness)
    return loss + _FOCUS_WEIGHT * focus_loss(solution.focused, truth, width)


def _check_labels(y: Tensor, truth: Tensor) -> None:
    cure = "give direction cosines (u, v) = cos(elevation)·(cos azimuth, sin azimuth)"
    if truth.dim() != 3 or (len(truth), truth.shape[-1]) != (len(y), 2):
        raise ValueError(
            f"expected labels of shape ({len(y)}, K, 2), got {tuple(truth.shape)}: {cure}"
        )
    if not (torch.linalg.vector_norm(truth.double(), dim=-1) < 1.01).all():
        raise ValueError(f"some labels lie outside the unit disc, as angles would: {cure}")
