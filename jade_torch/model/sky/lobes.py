"""Side lobes: how alike two different directions can look to an array."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jade_torch.model.response import steering

# Correlations between two directions: one that does no harm, and one that makes them aliases.
LOW_LOBE, ALIAS = 0.7, 0.96
MAIN_LOBE = 4.0  # the variance over the sensors of two directions' phase difference, at its edge
_ANCHORS, _MOST_LOBES = 256, 512
_VALLEY = 0.02  # the least dip in correlation between two lobes


class Lobes(NamedTuple):
    """The peaks of the correlation between two points of a sky, beyond the main one."""

    offsets: list[list[float]]  # from one point to the other, of either sign
    heights: list[float]  # falling, and each over `LOW_LOBE`

    @classmethod
    def of(cls, offsets: Tensor, heights: Tensor) -> "Lobes":
        """Sort lobes by their `heights` (L,), with their `offsets` (L, D)."""
        order = heights.argsort(descending=True, stable=True)
        return cls(offsets[order].tolist(), heights[order].tolist())

    @property
    def aliases(self) -> list[list[float]]:
        """The offsets of those near 1."""
        return [offset for offset, peak in zip(*self, strict=True) if peak > ALIAS]

    @property
    def are_grating(self) -> bool:
        """Whether aliases matter: a half-wavelength grid has them only from rim to rim."""
        return any(math.hypot(*offset) < 1.85 for offset in self.aliases)


def bounded(height: float) -> float:
    """The most that a lobe can reach: its map is sampled, so it can be higher than it shows."""
    return min(height + 0.01, 1.0)


def lobes_in_plane(xy: np.ndarray, reach: tuple[float, float]) -> Lobes:
    """Find the lobes of sensors at `xy` (N, 2), which `reach` so many wavelengths on each axis."""
    positions = torch.from_numpy(xy)
    across, along = (math.ceil(45 * length) + 9 if length else 0 for length in reach)
    du = torch.linspace(-2, 2, 2 * across + 1, dtype=torch.float64, device="cpu")[:, None]
    dv = torch.linspace(0, 2, along + 1, dtype=torch.float64, device="cpu")
    along_u, along_v = steering(positions[:, :1], du), steering(positions[:, 1:], dv[:, None])
    spread = (2 * math.pi) ** 2 * positions.mT @ positions / len(xy)
    phase_variance = spread[0, 0] * du**2 + 2 * spread[0, 1] * du * dv + spread[1, 1] * dv**2
    outside = (phase_variance > MAIN_LOBE) & (du**2 + dv**2 <= 4)
    height = (along_u.mT @ along_v).abs() / len(xy) * outside
    is_peak = (height == torch.max_pool2d(height[None], 3, 1, 1)[0]) & (height > LOW_LOBE)
    row, column = is_peak.nonzero().mT
    return Lobes.of(torch.stack([du[row, 0], dv[column]], -1), height[row, column])


def lobes_on_sphere(positions: np.ndarray, grid: Tensor) -> Lobes:
    """Find the lobes of sensors at `positions` (N, 3) among the unit vectors `grid` (G, 3).

    Here a lobe need not be a peak over the offsets: a thin solid's main lobe cuts the sphere twice.
    So two directions count if the one halfway between them correlates less than they do.
    """
    sensors, grid = torch.from_numpy(positions).float(), grid.float()
    anchors = grid[:: max(len(grid) // _ANCHORS, 1)]
    own = steering(sensors, anchors).mH / len(positions)
    offsets, heights = [], []
    for block in grid.split(4096):
        height = (own @ steering(sensors, block)).abs()
        first, second = (height > LOW_LOBE).nonzero().mT
        start, end, height = anchors[first], block[second], height[first, second]
        halfway = torch.nn.functional.normalize(start + end, dim=-1)
        is_apart = steering(sensors, halfway - start).mean(0).abs() < height - _VALLEY
        offsets.append((end - start)[is_apart])
        heights.append(height[is_apart])
    height, best = torch.cat(heights).topk(min(sum(map(len, heights)), _MOST_LOBES))
    return Lobes.of(torch.cat(offsets)[best], height)
