"""Add a source where it explains the most, or drop the one that explains the least."""

from collections.abc import Iterator

import torch
from torch import Tensor

from jade_torch.model.likelihood import Fit, losses
from jade_torch.model.linalg import Scalar, orthonormal
from jade_torch.model.manifold import Manifold, manifold_of
from jade_torch.model.peaks import highest_apart
from jade_torch.search.descent import ROUGH, Seen, descend

# The most grid correlations to hold at once.
_MAX_BEAMS = 2**21


def best_places(manifold: Manifold, seen: Seen, uv: Tensor, count: int = 1) -> Tensor:
    """The `count` distinct grid directions (B, count, 2) that add most to `uv` (B, K, 2)."""
    single, K = manifold_of(manifold.array, torch.complex64, uv.device), uv.shape[1]
    grid, norms = single.grid, single.grid_norms
    rows = max(_MAX_BEAMS // (len(norms) * max(K, seen.Y.shape[-1])), 1)
    places = []
    for first in range(0, len(uv), rows):
        block = slice(first, first + rows)
        residual, unseen = seen.Y[block].to(single.dtype), norms
        if K:  # only the part of a response outside the span of the others can explain anything
            basis = orthonormal(single.response(uv[block].float()), 1e-3)
            residual = residual - basis @ (basis.mH @ residual)
            unseen = 1.02 * norms - grid.beams(basis)
        explained = grid.beams(residual) / unseen
        if seen.zoom is not None:
            explained = explained * manifold.view.contains(grid.uv / seen.zoom[block].float(), 0.03)
        places.append(highest_apart(grid.uv, explained, count, 0.8 * manifold.beamwidth))
    return torch.cat(places).to(uv.dtype)


def with_one_more(manifold: Manifold, seen: Seen, uv: Tensor) -> Tensor:
    """`uv` (B, K, 2), and the best place for another source."""
    return torch.cat([uv, best_places(manifold, seen, uv)], 1)


def greedy(manifold: Manifold, seen: Seen, num_sources: int) -> Tensor:
    """Directions (B, K, 2), added one at a time. The last still lies on the grid."""
    uv = with_one_more(manifold, seen, seen.Y.real.new_empty(len(seen.Y), 0, 2))
    for _ in range(num_sources - 1):  # a strong source left on the grid would hide a weak one
        uv = with_one_more(manifold, seen, descend(manifold, seen, uv, 2, ROUGH)[0].uv)
    return uv


def other_lobes(manifold: Manifold, seen: Seen, uv: Tensor) -> Tensor:
    """Hypotheses (B, H, K, 2) that each move one source of `uv` (B, K, 2) to a rival peak."""
    B, K, _ = uv.shape
    others = torch.stack([uv.roll(-k, 1)[:, 1:] for k in range(K)], 1).flatten(0, 1)
    # The grid can rank near-equal peaks wrongly, so the source's own may be any of these.
    count = 4 if K == 1 else 2
    places = best_places(manifold, seen.repeated(K), others, count)
    moved = torch.cat([others[:, None].expand(-1, count, -1, -1), places[:, :, None]], 2)
    return moved.view(B, K * count, K, 2)


def pruned(
    manifold: Manifold, seen: Seen, uv: Tensor, steps: int, ridge: Scalar
) -> Iterator[tuple[Fit, Tensor]]:
    """Descend from `uv` (B, K, 2), drop the source that is missed least, and repeat.

    Yields:
        The fits of K, K − 1, … 1 sources, each with its directions (B, k, 2), that source last.
    """
    while uv.shape[1]:
        fit, _ = descend(manifold, seen, uv, steps, ROUGH, ridge)
        order = losses(manifold, fit, ridge).argsort(descending=True)
        uv = fit.uv.take_along_dim(order[..., None], 1)
        yield fit, uv
        uv = uv[:, :-1]
