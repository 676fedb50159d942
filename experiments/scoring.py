"""Errors and bounds of each scene, for the studies that need a result's flags or error bars too."""

import numpy as np
import torch

import jade_torch as jt
from jade_torch.model.pairing import paired_costs, squared_distances


def squared_errors(array: jt.Array, scenes: jt.Scenes, found: jt.Result) -> np.ndarray:
    """Each scene's sum (B,), in the cosines that the array sees."""
    seen = (array.sky.cosines(torch.from_numpy(each.direction)) for each in (scenes, found))
    return paired_costs(squared_distances(*seen)).sum(-1).numpy()


def bounds(array: jt.Array, s: jt.Scenes) -> np.ndarray:
    """The Cramér-Rao bound (B,) on those."""
    truth = s.azimuth, s.elevation, s.amplitude, s.noise_power
    axes = array.sky.frame[: array.sky.dimensions]
    return np.einsum(
        "di,bkij,dj->b", axes, jt.cramer_rao_bound(array, *truth, of="direction"), axes
    )
