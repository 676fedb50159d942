"""The response of ideal sensors: the one place that fixes the phase sign."""

import math

import torch
from torch import Tensor


def steering(positions: Tensor, toward: Tensor) -> Tensor:
    """aₙ = exp(+j2π pₙ·d), with d toward the source.

    Args:
        positions: (N, P) in wavelengths.
        toward: (..., K, P) the cosines of d along the same axes.

    Returns:
        (..., N, K) complex.
    """
    phase = toward @ (2 * math.pi * positions.mT)
    return torch.complex(phase.cos(), phase.sin()).mT


def rates_of(positions: Tensor) -> Tensor:
    """(1 + P, 1, N): what multiplies `steering` to give itself, and its slope along each axis."""
    wavenumbers = 2j * math.pi * positions.mT[:, None]
    return torch.cat([torch.ones_like(wavenumbers[:1]), wavenumbers])
