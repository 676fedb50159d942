"""Newtonised orthogonal matching pursuit."""

import torch
from torch import Tensor

from jade_torch.model.array import Array
from jade_torch.model.likelihood import Fit
from jade_torch.model.manifold import manifold_of
from jade_torch.search.descent import descend
from jade_torch.search.starts import add_source


def nomp(array: Array, Y: Tensor, num_sources: int) -> tuple[Fit, Tensor]:
    """Add the direction that explains most of `Y` (B, N, L), descend all together, and repeat.

    Returns:
        The fit, and whether its last descent converged (B,).
    """
    manifold = manifold_of(array, torch.complex128, Y.device)
    uv = Y.real.new_empty(len(Y), 0, 2)
    for _ in range(num_sources):
        start = add_source(manifold, Y, uv[:, None], branches=1)[:, 0]
        fit, converged = descend(manifold, Y, start, steps=30, tolerance=1e-6)
        uv = fit.uv
    return fit, converged
