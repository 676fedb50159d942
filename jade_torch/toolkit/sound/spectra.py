"""The short-time spectra from which a sound is located and calibrated."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.estimation.short_time import short_time
from jade_torch.model.array import Array
from jade_torch.model.departures import Channels
from jade_torch.model.sky.base import CPU

SHORTEST_FRAME = 32
_BINS, _SENSOR_BINS = 200, 6400  # the most up to the top of the band, and times the sensors


class Spectrum(NamedTuple):
    """Which bins of which transform are used. Frames overlap by half."""

    sample_rate: float
    frame: int
    first: int
    stop: int

    @classmethod
    def covering(
        cls, band: tuple[float, float], sample_rate: float, length: int, array: Array
    ) -> "Spectrum":
        """For `length` samples of an `array` that is tuned to the top of the band.

        Frames are shorter for a short sound, and for many sensors, since a bin costs N³. But they
        last four times what a wave takes to cross the array, and resolve even a narrow band.
        """
        low, high = band
        periods = min(_BINS, _SENSOR_BINS / array.num_sensors, length / sample_rate * high / 24)
        wanted = max(max(periods, 8 * array.radius) / high, 8 / (high - low)) * sample_rate
        frame = max(2 ** min(round(math.log2(wanted)), int(math.log2(length / 6))), SHORTEST_FRAME)
        first, last = (round(edge * frame / sample_rate) for edge in band)
        first = min(max(first, 1), frame // 2 - 1)
        return cls(sample_rate, frame, first, max(min(last, frame // 2 - 1), first) + 1)

    @property
    def width(self) -> float:
        """Of a bin, in Hz."""
        return self.sample_rate / self.frame

    def centres(self, device: torch.device) -> Tensor:
        """The bins' frequencies (F,) in Hz."""
        return torch.arange(self.first, self.stop, device=device) * self.width

    def of(self, sound: Tensor, channels: Channels | None) -> tuple[Tensor, Tensor]:
        """The cells (F, T, N) of `sound` (N, samples), and the frequency (F, T) that each holds.

        A channel's cells in one frame sum to its mean power in the band, over its measured gain.
        """
        window = torch.hann_window(self.frame, device=sound.device)
        window = window * (2 / self.frame / window.square().sum()).sqrt()
        bins = slice(self.first, self.stop)
        now, later = (short_time(part, window, bins) for part in (sound[:, :-1], sound[:, 1:]))
        advance = (later * now.conj()).sum(-1).angle().abs()  # of the phase, over one sample
        if channels is not None:
            now = now * now.new_tensor(1 / channels.at(self.centres(CPU).numpy()))[:, None]
        return now.contiguous(), advance * self.sample_rate / (2 * math.pi)
