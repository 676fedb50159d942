"""Directions as points (u, v) = cos(elevation)·(cos azimuth, sin azimuth) of the unit disc.

The disc has no wrap and no pole, so angles appear only at the edges of the program.
"""

import math

import torch
from torch import Tensor

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
# Keeps square roots, and so their gradients, finite at the zenith and the horizon.
_TINY = 1e-20


def to_cosines(azimuth: Tensor, elevation: Tensor) -> Tensor:
    """Direction cosines (..., 2) of angles (...) in degrees."""
    azimuth, elevation = azimuth.deg2rad(), elevation.deg2rad()
    return elevation.cos()[..., None] * torch.stack([azimuth.cos(), azimuth.sin()], -1)


def to_angles(uv: Tensor) -> tuple[Tensor, Tensor]:
    """Azimuth in [0, 360) and elevation in [0, 90], degrees (...), of cosines (..., 2)."""
    squared = uv.square().sum(-1)
    u, v = uv.masked_fill(squared[..., None] < _TINY, 0).unbind(-1)
    azimuth = torch.atan2(v, u.masked_fill(squared < _TINY, 1)).rad2deg()
    elevation = torch.atan2(height(uv), squared.clamp_min(_TINY).sqrt()).rad2deg()
    return wrap_azimuth(azimuth), elevation


def wrap_azimuth(degrees: Tensor) -> Tensor:
    """The same angles in [0, 360)."""
    return degrees % 360 % 360  # a tiny negative angle first rounds up to 360


def height(uv: Tensor) -> Tensor:
    """The third cosine (...), sin(elevation)."""
    return (1 - uv.square().sum(-1)).clamp_min(_TINY).sqrt()


def unit_vectors(uv: Tensor) -> Tensor:
    """Unit vectors (..., 3) toward the directions (..., 2)."""
    return torch.cat([uv, height(uv)[..., None]], -1)


def into_disc(uv: Tensor) -> Tensor:
    """The nearest points (..., 2) of the unit disc."""
    return uv * uv.square().sum(-1, keepdim=True).clamp_min(1).rsqrt()


def great_circle(first: Tensor, second: Tensor) -> Tensor:
    """The angle in degrees (...) between directions (..., 2)."""
    chord = torch.linalg.vector_norm(unit_vectors(first) - unit_vectors(second), dim=-1)
    return 2 * (chord / 2).clamp_max(1).asin().rad2deg()


def sunflower(points: int, device: torch.device) -> Tensor:
    """Evenly spread directions (points, 2), float64, from the zenith out to the horizon."""
    index = torch.arange(points, dtype=torch.float64, device=device)
    turn = index * _GOLDEN_ANGLE
    radius = ((index + 0.5) / points).sqrt()
    return radius[:, None] * torch.stack([turn.cos(), turn.sin()], -1)
