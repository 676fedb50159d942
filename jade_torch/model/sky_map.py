"""Power over the sky, to show behind estimates."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jade_torch.model.array import Array
from jade_torch.model.directions import into_disc
from jade_torch.model.manifold import manifold_of

_PIXELS = 241


class SkyMap(NamedTuple):
    """A map, and what it shows."""

    power: np.ndarray  # indexed [u, v] over a square from −1 to 1
    label: str


def beamformer_map(array: Array, covariance: Tensor) -> SkyMap:
    """aᴴRa/‖a‖² over the sky, for R (N, N) in complex128."""
    manifold = manifold_of(array, covariance.dtype, torch.device("cpu"))
    line, R = torch.linspace(-1, 1, _PIXELS, dtype=torch.float64), covariance.cpu()
    rows = []
    for uv in torch.cartesian_prod(line, line).split(_PIXELS):
        A = manifold.response(into_disc(uv))
        rows.append((A.conj() * (R @ A)).real.sum(0) / A.abs().square().sum(0))
    return SkyMap(torch.stack(rows).numpy(), "beamformer power")
