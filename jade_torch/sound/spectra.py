"""The short-time spectra of a sound."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

SHORTEST_FRAME = 32


class Spectrum(NamedTuple):
    """Which bins of which transform are used."""

    sample_rate: float
    frame: int
    first: int
    stop: int

    @classmethod
    def covering(cls, band: tuple[float, float], sample_rate: float, length: int) -> "Spectrum":
        """About 200 bins up to the top of the band, unless `length` leaves too few frames."""
        low, high = band
        wanted = max(200 / high, 8 / (high - low)) * sample_rate
        frame = max(2 ** min(round(math.log2(wanted)), int(math.log2(length / 6))), SHORTEST_FRAME)
        first, last = (round(edge * frame / sample_rate) for edge in band)
        first = min(max(first, 1), frame // 2 - 1)
        return cls(sample_rate, frame, first, max(min(last, frame // 2 - 1), first) + 1)

    def centres(self, device: torch.device) -> Tensor:
        """The bins' frequencies (F,) in Hz."""
        return torch.arange(self.first, self.stop, device=device) * self.sample_rate / self.frame
