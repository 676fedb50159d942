"""The response of ideal sensors: the one place that fixes the phase sign."""

import math

import torch
from torch import Tensor

from jade_torch.model.directions import unit_vectors


def steering(positions: Tensor, uv: Tensor) -> Tensor:
    """aₙ = exp(+j2π pₙ·d), with d the unit vector toward the source.

    Args:
        positions: (N, 2) or (N, 3), in wavelengths.
        uv: (..., K, 2) direction cosines.

    Returns:
        (..., N, K) complex.
    """
    toward = uv if positions.shape[-1] == 2 else unit_vectors(uv)
    phase = toward @ (2 * math.pi * positions.mT)
    return torch.complex(phase.cos(), phase.sin()).mT
