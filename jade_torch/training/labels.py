"""Labels: unit vectors (B, K, 3), or their first two cosines where the array sees no more."""

import numpy as np
import torch
from torch import Tensor

from jade_torch.model.directions import lifted
from jade_torch.model.sky.base import Sky


def label_width(sky: Sky) -> int:
    """2 if (u, v) says all that the array can see, and otherwise 3."""
    return 2 if np.abs(sky.frame[: sky.dimensions, 2]).max() < 1e-9 else 3


def points_of(sky: Sky, labels: Tensor, batch: int) -> Tensor:
    """The points (B, K, D) of the labels of `batch` snapshots."""
    cure, width = "give unit vectors (cos el·cos az, cos el·sin az, sin el)", label_width(sky)
    cure += ", or their first two direction cosines (u, v)" * (width == 2)
    if labels.dim() != 3 or len(labels) != batch or not width <= labels.shape[-1] <= 3:
        raise ValueError(
            f"expected labels of shape ({batch}, K, {width}), got {tuple(labels.shape)}: {cure}"
        )
    length = torch.linalg.vector_norm(labels.double(), dim=-1)
    # Values are checked before they go to a device, where reading them would wait.
    if labels.is_cpu and not (length < 1.01).all():
        raise ValueError(f"some labels lie outside the unit disc, as angles would: {cure}")
    if labels.is_cpu and labels.shape[-1] == 3 and not (length > 0.99).all():
        raise ValueError(f"some labels are shorter than 1: {cure}")
    return sky.cosines(torch.nn.functional.pad(labels, (0, 3 - labels.shape[-1])))


def unit_vectors(sky: Sky | None, labels: Tensor) -> Tensor:
    """The labels as the unit vectors (B, K, 3) that an array with this `sky` would report."""
    if sky is None:
        return lifted(labels) if labels.shape[-1] == 2 else labels
    return sky.direction(points_of(sky, labels, len(labels)))
