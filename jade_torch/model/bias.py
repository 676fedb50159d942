"""The error that is left in an array that was learned without known directions."""

import math

import numpy as np
from torch import Tensor

from jade_torch.model.array import Array, changed
from jade_torch.model.directions import to_angles


def unseen_bias(array: Array, toward: Tensor) -> float:
    """Its deviation in scaled cosines, judged toward unit vectors (P, 3).

    The part of the phase errors that tilts the array is taken to be as large as the parts seen.
    """
    nominal, angles, sky = changed(array, array.departures.known), to_angles(toward), array.sky
    ratio = array.steering(*angles) * nominal.steering(*angles).conj()
    phases = np.angle(ratio * ratio.sum(-1, keepdims=True).conj())
    seen = max(array.num_sensors - 1 - sky.num_angles, 1)
    return float(np.sqrt(np.mean(phases**2) / seen)) / (math.sqrt(2) * math.pi * sky.radius)
