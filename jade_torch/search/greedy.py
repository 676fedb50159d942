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


def best_places(manifold: Manifold, seen: Seen, points: Tensor, count: int = 1) -> Tensor:
    """The `count` distinct grid directions (B, count, D) that add most to `points` (B, K, D)."""
    single, K = manifold_of(manifold.array, torch.complex64, points.device), points.shape[1]
    sky, grid, norms = single.sky, single.grid, single.grid_norms
    rows = max(_MAX_BEAMS // (len(norms) * max(K, seen.Y.shape[-1])), 1)
    places = []
    for first in range(0, len(points), rows):
        block = slice(first, first + rows)
        residual, unseen = seen.Y[block].to(single.dtype), norms
        if K:  # only the part of a response outside the span of the others can explain anything
            basis = orthonormal(single.response(points[block].float()), 1e-3)
            residual = residual - basis @ (basis.mH @ residual)
            unseen = 1.02 * norms - grid.beams(basis)
        explained = grid.beams(residual) / unseen
        if seen.zoom is not None:
            explained = explained * sky.contains(grid.points, 0.03, seen.zoom[block])
        places.append(highest_apart(sky, grid.points, explained, count, 0.8 * sky.beamwidth))
    return torch.cat(places).to(points.dtype)


def no_points(manifold: Manifold, seen: Seen) -> Tensor:
    """(B, 0, D), to add sources to."""
    return seen.Y.real.new_empty(len(seen.Y), 0, manifold.sky.dimensions)


def with_one_more(manifold: Manifold, seen: Seen, points: Tensor) -> Tensor:
    """`points` (B, K, D), and the best place for another source."""
    return torch.cat([points, best_places(manifold, seen, points)], 1)


def greedy(manifold: Manifold, seen: Seen, num_sources: int) -> Tensor:
    """Directions (B, K, D), added one at a time. The last still lies on the grid."""
    points = with_one_more(manifold, seen, no_points(manifold, seen))
    for _ in range(num_sources - 1):  # a strong source left on the grid would hide a weak one
        points = with_one_more(manifold, seen, descend(manifold, seen, points, 2, ROUGH)[0].points)
    return points


def other_lobes(manifold: Manifold, seen: Seen, points: Tensor) -> Tensor:
    """Hypotheses (B, H, K, D) that each move one source of `points` (B, K, D) to a rival peak."""
    B, K, D = points.shape
    others = torch.stack([points.roll(-k, 1)[:, 1:] for k in range(K)], 1).flatten(0, 1)
    # The grid can rank near-equal peaks wrongly, so the source's own may be any of these.
    count = 4 if K == 1 else 2
    places = best_places(manifold, seen.repeated(K), others, count)
    moved = torch.cat([others[:, None].expand(-1, count, -1, -1), places[:, :, None]], 2)
    return moved.view(B, K * count, K, D)


def pruned(
    manifold: Manifold, seen: Seen, points: Tensor, steps: int, ridge: Scalar
) -> Iterator[tuple[Fit, Tensor]]:
    """Descend from `points` (B, K, D), drop the source that is missed least, and repeat.

    Yields:
        The fits of K, K − 1, … 1 sources, each with its directions (B, k, D), that source last.
    """
    while points.shape[1]:
        fit, _ = descend(manifold, seen, points, steps, ROUGH, ridge)
        order = losses(manifold, fit, ridge).argsort(descending=True)
        points = fit.points.take_along_dim(order[..., None], 1)
        yield fit, points
        points = points[:, :-1]
