"""How much a signal's bandwidth blurs an array's response."""

import math

from jade_torch.model.array import Array


def smear(array: Array, spread: float) -> float:
    """The most of a source's power that one wavelength leaves, over `spread` times the carrier.

    The phases of a ring of radius R stray by 2πR·spread/√24, rms over the sensors and the band.
    """
    return (2 * math.pi * array.sky.radius * spread) ** 2 / 24
