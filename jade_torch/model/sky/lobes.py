"""Side lobes: how alike two different directions can look to an array."""

import math
from typing import NamedTuple

import numpy as np
import torch

from jade_torch.model.steering import steering

# Correlations between two directions: one that does no harm, and one that makes them twins.
LOW_LOBE, TWIN = 0.7, 0.96


class Lobes(NamedTuple):
    """The peaks of the correlation between two points of a sky, beyond the main one."""

    offsets: list[list[float]]  # from one point to the other, of either sign
    heights: list[float]  # each over `LOW_LOBE`

    @property
    def highest(self) -> float:
        """A bound on their height: the map is sampled, so a peak can be higher than it shows."""
        return min(max(self.heights, default=LOW_LOBE) + 0.01, 1.0)

    @property
    def twins(self) -> list[list[float]]:
        """The offsets of those near 1."""
        return [offset for offset, peak in zip(*self, strict=True) if peak > TWIN]

    @property
    def are_grating(self) -> bool:
        """Whether twins matter: a half-wavelength grid has them only from rim to rim."""
        return any(math.hypot(*offset) < 1.85 for offset in self.twins)


def lobes_in_plane(xy: np.ndarray, reach: tuple[float, float]) -> Lobes:
    """Those of sensors at `xy` (N, 2), which `reach` so many wavelengths along each axis."""
    positions = torch.from_numpy(xy)
    across, along = (math.ceil(45 * length) + 9 if length else 0 for length in reach)
    du = torch.linspace(-2, 2, 2 * across + 1, dtype=torch.float64, device="cpu")[:, None]
    dv = torch.linspace(0, 2, along + 1, dtype=torch.float64, device="cpu")
    along_u, along_v = steering(positions[:, :1], du), steering(positions[:, 1:], dv[:, None])
    spread = (2 * math.pi) ** 2 * positions.mT @ positions / len(xy)
    phase_variance = spread[0, 0] * du**2 + 2 * spread[0, 1] * du * dv + spread[1, 1] * dv**2
    outside = (phase_variance > 4) & (du**2 + dv**2 <= 4)
    height = (along_u.mT @ along_v).abs() / len(xy) * outside
    is_peak = (height == torch.max_pool2d(height[None], 3, 1, 1)[0]) & (height > LOW_LOBE)
    row, column = is_peak.nonzero().mT
    return Lobes(torch.stack([du[row, 0], dv[column]], -1).tolist(), height[row, column].tolist())
