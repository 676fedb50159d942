"""Add a source where it explains the most, or drop the one that explains the least."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from jade_torch.model.likelihood import Fit, losses
from jade_torch.model.linalg import Scalar, orthonormal
from jade_torch.model.manifold import Manifold
from jade_torch.model.peaks import highest_apart
from jade_torch.search.descent import ROUGH, Seen, descend, descend_each

# The most grid correlations to hold at once.
_MAX_BEAMS = 2**21
# Each branch forks so many ways. Branches whose misfits differ by under this share are one.
_FORKS, _ALIKE = 3, 0.003


def best_places(manifold: Manifold, seen: Seen, points: Tensor, count: int = 1) -> Tensor:
    """The `count` distinct grid directions (B, count, D) that add most to `points` (B, K, D)."""
    single, K = manifold.to(torch.complex64), points.shape[1]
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


def branches(manifold: Manifold, seen: Seen, num_sources: int, width: int) -> Tensor:
    """Greedy hypotheses (B, width, K, D), which keep the `width` best of each step's many."""
    B = len(seen.Y)
    kept = best_places(manifold, seen, no_points(manifold, seen), width)[:, :, None]
    for _ in range(num_sources - 1):
        rows = seen.repeated(width)
        points = descend(manifold, rows, kept.flatten(0, 1), 1, ROUGH)[0].points
        places = best_places(manifold, rows, points, _FORKS)
        grown = torch.cat([points[:, None].expand(-1, _FORKS, -1, -1), places[:, :, None]], 2)
        fit = descend_each(manifold, seen, grown.view(B, -1, *grown.shape[2:]), 1)
        # One set of directions may have been reached in several orders.
        misfit, order = fit.misfit.sort()
        is_repeat = pad(misfit.diff() < _ALIKE * misfit[:, 1:], (1, 0))
        best = order.gather(1, is_repeat.byte().argsort(stable=True)[:, :width])
        kept = fit.points.take_along_dim(best[..., None, None], 1)
    return kept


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
