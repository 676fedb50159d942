"""Directions as unit vectors in the user's frame, whose first two cosines are (u, v).

Vectors have no wrap and no pole, so angles appear only at the edges of the program.
"""

import math

import torch
from torch import Tensor

from jade_torch.tensors import Values, dot, library_of

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
# Keeps square roots, and so their gradients, finite at the zenith and the horizon.
TINY = 1e-20


def to_direction(azimuth: Values, elevation: Values) -> Values:
    """Unit vectors (..., 3) of angles (...) in degrees."""
    xp = library_of(azimuth)
    azimuth, elevation = xp.deg2rad(azimuth), xp.deg2rad(elevation)
    level = xp.cos(elevation)
    return xp.stack([level * xp.cos(azimuth), level * xp.sin(azimuth), xp.sin(elevation)], -1)


def to_angles(direction: Values) -> tuple[Values, Values]:
    """Azimuth in [0, 360) and elevation in [−90, 90], degrees (...), of vectors (..., 3)."""
    xp, u, v = library_of(direction), direction[..., 0], direction[..., 1]
    squared = u * u + v * v
    is_pole = squared < TINY
    azimuth = xp.rad2deg(xp.arctan2(xp.where(is_pole, 0, v), xp.where(is_pole, 1, u)))
    elevation = xp.rad2deg(xp.arctan2(direction[..., 2], xp.sqrt(squared.clip(TINY))))
    return wrap_azimuth(azimuth), elevation


def wrap_azimuth(degrees: Values) -> Values:
    """Wrap angles into [0, 360)."""
    return degrees % 360 % 360  # a tiny negative angle first rounds up to 360


def rest(squared: Values) -> Values:
    """What is left of a unit vector's length by cosines whose squares sum to `squared`."""
    return library_of(squared).sqrt((1 - squared).clip(TINY))


def height(cosines: Values) -> Values:
    """The length (..., 1) of what some of a unit vector's cosines (..., D) leave of it."""
    return rest(dot(cosines, cosines)[..., None])


def lifted(cosines: Values) -> Values:
    """Points (..., 2) of the unit disc, as unit vectors (..., 3) above it."""
    return library_of(cosines).concatenate([cosines, height(cosines)], -1)


def into_ball(cosines: Tensor) -> Tensor:
    """The nearest points (..., D) of length 1 or less."""
    return cosines / torch.linalg.vector_norm(cosines, dim=-1, keepdim=True).clamp_min(1)


def great_circle(first: Tensor, second: Tensor) -> Tensor:
    """The angle in degrees (...) between unit vectors (..., 3)."""
    chord = torch.linalg.vector_norm(first - second, dim=-1)
    return 2 * (chord / 2).clamp_max(1).asin().rad2deg()


def sunflower(points: int, device: torch.device) -> Tensor:
    """Evenly spread points (points, 2) of the unit disc, float64, from its centre out."""
    index = torch.arange(points, dtype=torch.float64, device=device)
    turn = index * _GOLDEN_ANGLE
    radius = ((index + 0.5) / points).sqrt()
    return radius[:, None] * torch.stack([turn.cos(), turn.sin()], -1)


def spiral(points: int, device: torch.device) -> Tensor:
    """Evenly spread unit vectors (points, 3), float64, from the zenith down."""
    index = torch.arange(points, dtype=torch.float64, device=device)
    elevation = (1 - (2 * index + 1) / points).asin()
    return to_direction((index * _GOLDEN_ANGLE).rad2deg(), elevation.rad2deg())


def rings_of_degrees(lowest: int) -> Tensor:
    """Unit vectors (R, 360, 3), float32, at each whole degree from this elevation up to 89."""
    azimuth, elevation = torch.arange(360, device="cpu"), torch.arange(lowest, 90, device="cpu")
    return to_direction(*torch.broadcast_tensors(azimuth.float(), elevation.float()[:, None]))
