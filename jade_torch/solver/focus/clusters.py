"""From the directions that Focus keeps to K sources, and the noise that those leave."""

from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.batching import along
from jade_torch.model.likelihood import fit_at, gauss_newton, losses
from jade_torch.model.manifold import Manifold
from jade_torch.model.peaks import heaviest_clusters
from jade_torch.model.sky.base import Sky
from jade_torch.solver.focus.crowding import starts_needed

# Dampings of the step in `noise_left`: for passes, and for starts, whose clusters lie closer.
WARY, BOLD = 0.1, 0.02
_SPARE_CLUSTERS = 2  # in a crowd, a side lobe can outweigh a source
# On the amplitudes. The larger keeps two clusters of one source from hiding behind each other.
_RIDGE, _PRUNING_RIDGE = 1e-3, 0.02


class Focused(NamedTuple):
    """The J heaviest directions of each snapshot."""

    uv: Tensor  # (..., J, D) points of the array's sky, which for a level array are (u, v)
    A: Tensor  # (..., N, J) complex
    log_gamma: Tensor  # (..., J): the logarithm of each direction's power
    grid_uv: Tensor  # (..., G, D): the points that they were chosen from
    grid_log_gamma: Tensor  # (..., G)
    cues: Tensor | None  # (..., 7), or 10 with starts: a `Schedule`'s features, if it learns


def clusters(sky: Sky, focused: Focused, count: int) -> Tensor:
    """The centroids (B, count, D) of the heaviest clusters among the directions kept."""
    return heaviest_clusters(sky, focused.uv, focused.log_gamma.exp(), count, 0.4 * sky.beamwidth)


@torch.no_grad()
def noise_left(
    manifold: Manifold, Y: Tensor, focused: Focused, K: int, damping: float
) -> tuple[Tensor, Tensor]:
    """The K heaviest clusters (B, K, D), and the noise power (B,) that they leave in `Y` (B, N, L).

    The clusters lie off the sources, so that is the misfit after one Gauss-Newton step.
    """
    points = clusters(manifold.sky, focused, K)
    return points, _gauss_newton(manifold, Y, points, damping)[1]


def sources_in(manifold: Manifold, Y: Tensor, focused: Focused, K: int) -> tuple[Tensor, Tensor]:
    """The points (B, K, D) that the clusters suggest for `Y` (B, N, L), and the noise (B,) left.

    The clusters take one Gauss-Newton step. Where starts compete, there are spare ones at first,
    and after each step the one that is missed least goes.
    """
    sky = manifold.sky
    most = min(K + _SPARE_CLUSTERS * (starts_needed(sky, K) > 1), max(Y.shape[-2] - 1, K))
    points = clusters(sky, focused, most)
    while True:
        step, left = _gauss_newton(manifold, Y, points, BOLD)
        points = sky.clip(sky.moved(points, step))
        if points.shape[-2] == K:
            return points, left
        with torch.no_grad():
            missed = losses(fit_at(manifold, Y, points, _PRUNING_RIDGE))
        points = along(points, missed.topk(points.shape[-2] - 1).indices[..., None], 1)


def _gauss_newton(
    manifold: Manifold, Y: Tensor, points: Tensor, damping: float
) -> tuple[Tensor, Tensor]:
    """The step (B, mK) from `points` (B, K, D), and the noise (B,) that it leaves."""
    sky, fit = manifold.sky, fit_at(manifold, Y, points, _RIDGE)
    step, left = gauss_newton(fit, damping * Y.shape[-2] / sky.beamwidth**2)
    return step, left / max(sky.freedom(points.shape[-2]), 1)
