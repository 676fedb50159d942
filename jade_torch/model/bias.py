"""The error that is left in an array that was learned without known directions."""

import math

import numpy as np
from torch import Tensor

from jade_torch.model.array import Array, changed
from jade_torch.model.directions import to_angles

_TYPICAL = 0.2  # radians: the error of a channel that was never calibrated
_TELLING = 3  # so many errors must be seen, to stand for those that are not


def unseen_bias(array: Array, toward: Tensor) -> float:
    """Its deviation in scaled cosines, judged toward unit vectors (P, 3).

    The part of the phase errors that tilts the array is taken to be as large as the parts seen.
    Few sensors show few parts or none. The rest count as typical, or as large as the gains' errors.
    """
    nominal, angles, sky = changed(array, array.departures.known), to_angles(toward), array.sky
    ratio = array.steering(*angles) * nominal.steering(*angles).conj()
    phases = np.angle(ratio * ratio.sum(-1, keepdims=True).conj())
    N, seen = array.num_sensors, max(array.num_sensors - 1 - sky.num_angles, 0)
    gains = np.abs(ratio).reshape(-1, N).mean(0)
    scatter = np.var(gains / gains.mean(), ddof=1)
    assumed = max(_TELLING - seen, 0) * max(_TYPICAL**2, scatter)
    variance = (N * np.mean(phases**2) + assumed) / max(seen, _TELLING)
    return math.sqrt(variance / N) / (math.sqrt(2) * math.pi * sky.radius)
