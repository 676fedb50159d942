"""Which of K sources, asked for by the user, the count would not have kept."""

import torch
from torch import Tensor

from jade_torch.batching import on_rows
from jade_torch.counting.penalty import FLOOR, best_count, penalty
from jade_torch.model.likelihood import Fit, losses
from jade_torch.model.linalg import energy
from jade_torch.model.manifold import Manifold
from jade_torch.model.peaks import closest_pair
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
    K, loss = fit.uv.shape[1], losses(manifold, fit) / margin
    needed = penalty(manifold.array, K, looks) - penalty(manifold.array, K - 1, looks)
    gain = (loss / fit.misfit.clamp_min(1e-12)[:, None]).log1p()
    return (gain < needed) | (loss < FLOOR * total[:, None])


def sift(manifold: Manifold, seen: Seen, fit: Fit, looks: int) -> tuple[Tensor, Tensor]:
    """Drop sources one by one, with the others free to move, wherever any is in doubt.

    Returns:
        Directions (B, K, 2) in which no source is split in two, and which of them are weak (B, K).
    """
    doubtful = faint(manifold, fit, energy(seen.Y), looks, margin=1.5).any(-1)
    doubtful |= closest_pair(fit.uv) < _CROWDED * manifold.beamwidth
    nothing = torch.zeros_like(fit.uv[..., 0], dtype=torch.bool)
    return on_rows(
        doubtful, lambda uv, _, seen: _sift(manifold, seen, uv, looks), (fit.uv, nothing), seen
    )


def _sift(manifold: Manifold, seen: Seen, uv: Tensor, looks: int) -> tuple[Tensor, Tensor]:
    K, total = uv.shape[1], energy(seen.Y)
    # Entry k of each list is for k sources; `places` goes on with those dropped on the way to it.
    misfits: list[Tensor] = []
    places: list[Tensor] = []
    for fit, ordered in pruned(manifold, seen, uv, 4, 0.0):
        dropped = places[0][:, ordered.shape[1] :] if places else uv[:, :0]
        misfits, places = [fit.misfit, *misfits], [torch.cat([ordered, dropped], 1), *places]
    residual = torch.stack([total, *misfits], -1) / total[:, None]
    slot, rows = torch.arange(K, device=uv.device), torch.arange(len(uv), device=uv.device)
    count = best_count(manifold.array, residual, looks)
    real = best_count(manifold.array, residual.clamp_min(1e-9), looks, floor=0.0).maximum(count)
    simpler = torch.stack([places[0], *places], 1)[rows, real]

    # A spare source that noise could explain leaves the real ones where they lie without it.
    offsets = simpler[:, :, None] - simpler[:, None]
    apart = torch.linalg.vector_norm(offsets, dim=-1)
    apart = apart.where((slot < real[:, None])[:, None], torch.inf)
    distance, nearest = apart.min(-1, keepdim=True)
    splits = (slot >= real[:, None])[..., None] & (distance < _CROWDED * manifold.beamwidth)
    away = offsets.take_along_dim(nearest[..., None], 2)[:, :, 0]
    away = torch.nn.functional.normalize(away + 1e-9, dim=-1)
    push = (_ASIDE * manifold.beamwidth - distance).clamp_min(0)
    aside = seen.clip(manifold, simpler + (away * push).where(splits, 0))

    # Otherwise the directions stay, and take the order in which they were dropped.
    kept = _in_order_of(uv, simpler)
    return aside.where(splits.any(1, keepdim=True), kept), slot >= count[:, None]


def _in_order_of(uv: Tensor, others: Tensor) -> Tensor:
    """`uv` (B, K, 2), with the one nearest the last of `others` last, and so on backward."""
    distance = torch.linalg.vector_norm(others[:, :, None] - uv[:, None], dim=-1)
    order: list[Tensor] = []
    for k in reversed(range(uv.shape[1])):
        order.insert(0, distance[:, k].argmin(-1, keepdim=True))
        distance = distance.scatter(-1, order[0][:, None].expand(-1, uv.shape[1], 1), torch.inf)
    return uv.take_along_dim(torch.cat(order, -1)[..., None], 1)
