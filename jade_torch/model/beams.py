"""Power over the sky, and its distinct peaks."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.batching import along
from jade_torch.model.array import Array
from jade_torch.model.manifold import manifold_of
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


# Power over the sky, to show behind estimates.

_PIXELS_AT_ONCE = 512


class SkyMap(NamedTuple):
    """A map, and what it shows."""

    sky: Sky
    at: Callable[[Tensor], Tensor]  # from points (P, D) of the sky to their power (P,)
    label: str

    def toward(self, direction: Tensor) -> Tensor:
        """The power (...) toward unit vectors (..., 3), in float64."""
        blocks = self.sky.cosines(direction.reshape(-1, 3)).split(_PIXELS_AT_ONCE)
        return torch.cat([self.at(points) for points in blocks]).view(direction.shape[:-1])


def beamformer_map(array: Array, covariance: Tensor) -> SkyMap:
    """aᴴRa/‖a‖², for R (N, N) in complex128; at the best of any distances."""
    manifold, R = manifold_of(array, covariance.dtype, torch.device("cpu")), covariance.cpu()

    def at(points: Tensor) -> Tensor:
        A = manifold.response(array.sky.at_each_level(points))
        return ((A.conj() * (R @ A)).real.sum(1) / A.abs().square().sum(1)).amax(0)

    return SkyMap(array.sky.far, at, "beamformer power")


def scattered_map(sky: Sky, grid: Tensor, power: Tensor, label: str) -> SkyMap:
    """A smooth map through the values (G,) at points (G, D), and zero far from them all."""
    levels, sky = len(sky.at_each_level(grid[:1])), sky.far
    power = power.view(levels, -1).amax(0)
    grid = sky.scaled(grid[: len(power), : sky.dimensions].float())
    width = torch.cdist(grid[:200], grid).kthvalue(4).values.median().clamp_min(0.005) / 2

    def at(points: Tensor) -> Tensor:
        apart = torch.cdist(sky.scaled(points.float()), grid) / width
        weight = (-apart.square().clamp_max(100) / 2).exp()
        return (weight @ power / (weight.sum(-1) + 1e-3)).double()

    return SkyMap(sky, at, label)
