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


def scattered_map(uv: Tensor, power: Tensor, label: str) -> SkyMap:
    """A smooth map through the values (G,) at directions (G, 2), and zero far from them all."""
    line, uv = torch.linspace(-1, 1, _PIXELS), uv.float()
    width = torch.cdist(uv[:200], uv).kthvalue(4).values.median().clamp_min(0.005) / 2
    along_u, along_v = ((-(((line[:, None] - c) / width) ** 2) / 2).exp() for c in uv.mT)
    return SkyMap(((along_u * power) @ along_v.mT / (along_u @ along_v.mT + 1e-3)).numpy(), label)
