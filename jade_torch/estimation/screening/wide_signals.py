"""How much a signal's bandwidth blurs an array's response."""

import math

import numpy as np

from jade_torch.model.array import Array


def smear(array: Array, spread: float) -> float:
    """The most of a source's power that one wavelength leaves, over `spread` times the carrier.

    The phases of a ring of radius R stray by 2πR·spread/√24, rms over the sensors and the band.
    Unequal cables add to that.
    """
    squared = array.sky.radius**2 + 2 * float(_cable_lengths(array).var())
    return (2 * math.pi * spread) ** 2 * squared / 24


def transit(array: Array, spread: float) -> int:
    """The most samples by which a wave can reach one receiver before another."""
    return math.ceil((2 * array.radius + np.ptp(_cable_lengths(array))) * spread)


def _cable_lengths(array: Array) -> np.ndarray:
    """(N,) in wavelengths."""
    cables = array.departures.cables
    return cables.lengths / array.wavelength if cables else np.zeros(array.num_sensors)
