"""Turn values on a set of directions into a few distinct directions."""

import torch
from torch import Tensor


def highest_apart(uv: Tensor, score: Tensor, count: int, apart: float) -> Tensor:
    """The `count` directions (B, count, 2) of highest `score` (B, G) that lie `apart` or more.

    `uv` is (G, 2), and the scores are not negative.
    """
    found = [uv[score.argmax(-1)]]
    while len(found) < count:
        score = score.masked_fill(torch.cdist(found[-1], uv) < apart, -1)
        found.append(uv[score.argmax(-1)])
    return torch.stack(found, 1)


def heaviest_clusters(uv: Tensor, weight: Tensor, count: int, radius: float) -> Tensor:
    """Centroids (B, count, 2) of the heaviest clusters among `uv` (B, J, 2), by `weight` (B, J)."""
    near = (torch.cdist(uv, uv) < radius).to(weight.dtype)
    centroids = []
    for _ in range(count):
        # A direction's own weight counts extra, which centres the cluster on its peak.
        mass = (near @ weight[..., None])[..., 0] + weight / 2
        members = near.take_along_dim(mass.argmax(-1)[:, None, None], 1)
        share = members * (weight[:, None] + 1e-20)
        centroids.append(share @ uv / share.sum(-1, keepdim=True))
        weight = weight * (1 - members[:, 0])
    return torch.cat(centroids, 1)


def closest_pair(uv: Tensor) -> Tensor:
    """The least distance (B,) between two of the directions (B, K, 2); infinite for one."""
    apart = torch.linalg.vector_norm(uv[:, :, None] - uv[:, None], dim=-1)
    apart.diagonal(dim1=-2, dim2=-1).fill_(torch.inf)
    return apart.amin((-2, -1))
