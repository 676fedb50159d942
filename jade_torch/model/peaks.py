"""Turn values on a set of directions into a few distinct directions."""

import torch
from torch import Tensor

from jade_torch.batching import along
from jade_torch.model.sky.base import Sky


def highest_apart(sky: Sky, points: Tensor, score: Tensor, count: int, apart: float) -> Tensor:
    """The `count` directions (B, count, D) of highest `score` (B, G) that lie `apart` or more.

    `points` is (G, D), and the scores are not negative.
    """
    found = [points[score.argmax(-1)]]
    while len(found) < count:
        near = torch.cdist(sky.scaled(found[-1]), sky.scaled(points)) < apart
        score = score.masked_fill(near, -1)
        found.append(points[score.argmax(-1)])
    return torch.stack(found, 1)


def heaviest_clusters(
    sky: Sky, points: Tensor, weight: Tensor, count: int, radius: float
) -> Tensor:
    """Centroids (B, count, D) of the heaviest clusters of `points` (B, J, D), by `weight`."""
    near = (torch.cdist(sky.scaled(points), sky.scaled(points)) < radius).to(weight.dtype)
    centroids = []
    for _ in range(count):
        # A direction's own weight counts extra, which centres the cluster on its peak.
        mass = (near @ weight[..., None])[..., 0] + weight / 2
        members = along(near, mass.argmax(-1)[:, None, None], 1)
        share = members * (weight[:, None] + 1e-20)
        centroids.append(share @ points / share.sum(-1, keepdim=True))
        weight = weight * (1 - members[:, 0])
    return sky.onto(torch.cat(centroids, 1))
