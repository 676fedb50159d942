"""Newtonised orthogonal matching pursuit."""

import torch
from torch import Tensor

from jade_torch.model.array import Array
from jade_torch.model.manifold import manifold_of
from jade_torch.search.descent import Seen, descend
from jade_torch.search.greedy import no_points, with_one_more


def nomp(array: Array, Y: Tensor, num_sources: int) -> tuple[Tensor, Tensor]:
    """Add the direction that explains most of `Y` (B, N, L), descend all together, and repeat.

    Returns:
        The directions (B, K, D), and whether the last descent converged (B,).
    """
    manifold = manifold_of(array, torch.complex128, Y.device)
    seen = Seen(Y)
    points = no_points(manifold, seen)
    for _ in range(num_sources):
        start = with_one_more(manifold, seen, points)
        fit, converged = descend(manifold, seen, start, steps=30, tolerance=1e-6)
        points = fit.points
    return points, converged
