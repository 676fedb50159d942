"""One radio channel out of a wide capture."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jade_torch.toolkit.readers import Piece
from jade_torch.toolkit.recordings.stream import Stretch

_STOP_DB = 80
_TRANSITION = 0.15  # of the channel's width, about each of its edges
_NARROWEST = 1e-5  # of the sample rate


class Channel(NamedTuple):
    """A band-pass filter, of whose output every `step`-th sample is kept."""

    taps: np.ndarray  # complex, and one more than a multiple of `step`
    step: int
    offset: float  # of its middle from the carrier, in Hz
    carrier: float | None  # if the band is absolute, the carrier that it was placed by

    @classmethod
    def of(
        cls,
        band: tuple[float, float],
        rate: float | None,
        carrier: float | None,
        length: int | None,
    ) -> "Channel":
        """For a `band` in Hz from the carrier, or about it, in a capture of `length` samples."""
        from scipy.signal import firwin, kaiserord

        if rate is None:
            raise ValueError("`band=` needs the rate of these samples: add `sample_rate=HZ`")
        is_absolute = carrier is not None and max(map(abs, band)) > rate / 2
        low, high = (edge - (carrier or 0) * is_absolute for edge in band)
        if not -rate / 2 <= low < high <= rate / 2:
            about = "" if carrier is None else f", or as far about {carrier:.10g}"
            raise ValueError(
                f"the band must rise within ±{rate / 2:.10g} Hz{about}, got {band[0]:.10g} to "
                f"{band[1]:.10g}" + ": for absolute frequencies, add `frequency=HZ`" * (not about)
            )
        width = min((high - low) / rate, 0.999)
        size, beta = kaiserord(_STOP_DB, 2 * _TRANSITION * width)
        # A short capture cannot have edges that steep, but it keeps the depth.
        size = min(size, (length or 2 * size) // 2)
        if width < _NARROWEST or size * width < 8:
            raise ValueError(
                f"a band of {high - low:g} Hz is too narrow for {length or 'these'} samples at "
                f"{rate:g} Hz: widen it"
            )
        step = int(1 / width)
        size, offset = size // step * step + 1, (low + high) / 2
        taps = firwin(size, width, window=("kaiser", beta))
        turn = np.exp(2j * math.pi * offset / rate * (np.arange(size) - size // 2))
        return cls(taps * turn, step, offset, carrier if is_absolute else None)

    def select(self, stream: Iterable[Stretch]) -> Iterator[Stretch]:
        """The channel, at its own frequency. No row rests on samples beyond either end."""
        span, decimator = len(self.taps) - 1, _Decimator(self.taps, self.step)
        carriers, origin, last = np.empty(0), None, None
        for stretch in stream:
            origin = stretch.first + span // 2 if origin is None else origin
            carriers = np.append(carriers, self._carriers(stretch, origin))
            if len(rows := decimator.rows(stretch.piece.samples)):
                hertz, carriers = np.split(carriers, [len(rows)])
                piece = Piece(rows, hertz if len(hertz) else None)
                last = Stretch(piece, origin if last is None else last.stop, self.step)
                yield last
        if last is None:
            raise ValueError(f"this band takes over {span} samples to select: widen it")
        # An empty stretch tells the windows how far the recording went.
        yield last.between(last.stop, last.stop)._replace(first=max(stretch.stop, last.stop))

    def _carriers(self, stretch: Stretch, origin: int) -> np.ndarray:
        """The channel's frequency at each `step`-th sample from `origin` on, if it is known."""
        if (hertz := stretch.piece.frequency_hz) is None:
            return np.empty(0)
        if self.carrier is not None and (hertz != self.carrier).any():
            raise ValueError("the carrier changes in the recording: give `band=` in Hz from it")
        ahead = origin - stretch.first
        return hertz[max(ahead, ahead % self.step) :: self.step] + self.offset


class _Decimator:
    """Polyphase: each block of `step` samples meets every block of the taps once, as it comes."""

    def __init__(self, taps: np.ndarray, step: int) -> None:
        # Zeros before the taps and the samples make each block end on the last sample of a row.
        self._phases = np.pad(taps[::-1], (step - 1, 0)).reshape(-1, step)
        self._held: list[np.ndarray] = []
        self._products: list[np.ndarray] = []

    def rows(self, samples: np.ndarray) -> np.ndarray:
        """Those (M, N) that the next `samples` (T, N) complete."""
        (length, step), width = self._phases.shape, samples.shape[1]
        self._held = [*(self._held or [np.zeros((step - 1, width), samples.dtype)]), samples]
        if not (used := sum(map(len, self._held)) // step * step):
            return samples[:0]
        blocks, rest = np.split(np.concatenate(self._held), [used])
        blocks = np.nan_to_num(blocks, nan=0, posinf=0, neginf=0).reshape(-1, step, width)
        self._phases = self._phases.astype(samples.dtype, copy=False)
        products = np.hstack([*self._products, np.tensordot(self._phases, blocks, (1, 1))])
        count = max(products.shape[1] - length + 1, 0)
        self._held, self._products = [rest], [products[:, count:]]
        return np.sum([product[n : n + count] for n, product in enumerate(products)], 0)
