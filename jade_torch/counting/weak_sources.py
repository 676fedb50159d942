"""Which of K sources, asked for by the user, the count would not have kept."""

import torch
from torch import Tensor

from jade_torch.batching import on_rows
from jade_torch.counting.penalty import FLOOR, best_count, penalty
from jade_torch.model.likelihood import Fit, losses
from jade_torch.model.linalg import energy
from jade_torch.model.manifold import Manifold
from jade_torch.model.peaks import closest_pair
from jade_torch.model.sky.base import Sky
from jade_torch.search.descent import Seen
from jade_torch.search.greedy import pruned

# Sources within this many beamwidths can stand in for each other.
_CROWDED = 0.7
# A source that only split another is put this many beamwidths from it.
_ASIDE = 0.45


def faint(manifold: Manifold, fit: Fit, total: Tensor, looks: int, margin: float = 1.0) -> Tensor:
    """The sources (B, K) that fail the count's test as the last one added, with none moved.

    `total` (B,) is the energy that `fit` is a fit to.
    """
    K, loss = fit.points.shape[1], losses(manifold, fit) / margin
    needed = penalty(manifold.array, K, looks) - penalty(manifold.array, K - 1, looks)
    gain = (loss / fit.misfit.clamp_min(1e-12)[:, None]).log1p()
    return (gain < needed) | (loss < FLOOR * total[:, None])


def sift(manifold: Manifold, seen: Seen, fit: Fit, looks: int) -> tuple[Tensor, Tensor]:
    """Drop sources one by one, with the others free to move, wherever any is in doubt.

    Returns:
        Directions (B, K, D) in which no source is split in two, and which of them are weak (B, K).
    """
    doubtful = faint(manifold, fit, energy(seen.Y), looks, margin=1.5).any(-1)
    doubtful |= closest_pair(manifold.sky, fit.points) < _CROWDED * manifold.sky.beamwidth
    nothing = torch.zeros_like(fit.points[..., 0], dtype=torch.bool)
    return on_rows(
        doubtful,
        lambda points, _, seen: _sift(manifold, seen, points, looks),
        (fit.points, nothing),
        seen,
    )


def _sift(manifold: Manifold, seen: Seen, points: Tensor, looks: int) -> tuple[Tensor, Tensor]:
    sky, K, total = manifold.sky, points.shape[1], energy(seen.Y)
    # Entry k of each list is for k sources; `places` goes on with those dropped on the way to it.
    misfits: list[Tensor] = []
    places: list[Tensor] = []
    for fit, ordered in pruned(manifold, seen, points, 4, 0.0):
        dropped = places[0][:, ordered.shape[1] :] if places else points[:, :0]
        misfits, places = [fit.misfit, *misfits], [torch.cat([ordered, dropped], 1), *places]
    residual = torch.stack([total, *misfits], -1) / total[:, None]
    slot, rows = (torch.arange(size, device=points.device) for size in (K, len(points)))
    count = best_count(manifold.array, residual, looks)
    real = best_count(manifold.array, residual.clamp_min(1e-9), looks, floor=0.0).maximum(count)
    simpler = torch.stack([places[0], *places], 1)[rows, real]

    # A spare source that noise could explain leaves the real ones where they lie without it.
    offsets = simpler[:, :, None] - simpler[:, None]
    apart = sky.distances(simpler, simpler)
    apart = apart.where((slot < real[:, None])[:, None], torch.inf)
    distance, nearest = apart.min(-1, keepdim=True)
    splits = (slot >= real[:, None])[..., None] & (distance < _CROWDED * sky.beamwidth)
    away = offsets.take_along_dim(nearest[..., None], 2)[:, :, 0]
    away = torch.nn.functional.normalize(sky.local(simpler, away) + 1e-9, dim=-1)
    push = (_ASIDE * sky.beamwidth - distance).clamp_min(0)
    step = (away * push).where(splits, 0).mT.flatten(1)
    aside = sky.clip(sky.moved(simpler, step), seen.zoom)

    # Otherwise the directions stay, and take the order in which they were dropped.
    kept = _in_order_of(sky, points, simpler)
    return aside.where(splits.any(1, keepdim=True), kept), slot >= count[:, None]


def _in_order_of(sky: Sky, points: Tensor, others: Tensor) -> Tensor:
    """`points` (B, K, D), with the one nearest the last of `others` last, and so on backward."""
    distance = sky.distances(others, points)
    order: list[Tensor] = []
    for k in reversed(range(points.shape[1])):
        order.insert(0, distance[:, k].argmin(-1, keepdim=True))
        distance = distance.scatter(-1, order[0][:, None].expand(-1, points.shape[1], 1), torch.inf)
    return points.take_along_dim(torch.cat(order, -1)[..., None], 1)
