"""One radio channel out of a wide capture."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jade_torch.readers import Piece
from jade_torch.recordings.stream import Stretch, joined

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
        span, held, last = len(self.taps) - 1, [], None
        for stretch in stream:
            held.append(stretch)
            if (count := (stretch.stop - held[0].first - span - 1) // self.step + 1) > 0:
                whole = joined(held)
                last = Stretch(
                    self._filtered(whole.piece, count), whole.first + span // 2, self.step
                )
                yield last
                held = [whole.between(whole.first + count * self.step, whole.stop)]
        if last is None:
            raise ValueError(f"this band takes over {span} samples to select: widen it")
        # An empty stretch tells the windows how far the recording went.
        yield last.between(last.stop, last.stop)._replace(first=max(held[-1].stop, last.stop))

    def _filtered(self, piece: Piece, count: int) -> Piece:
        """Polyphase: each block of `step` samples meets each block of the taps, in one product."""
        (samples, hertz), step, span = piece, self.step, len(self.taps) - 1
        phases = np.pad(self.taps[::-1], (0, step - 1)).reshape(-1, step)
        used = np.nan_to_num(samples[: (count - 1) * step + span + 1], nan=0, posinf=0, neginf=0)
        blocks = np.pad(used, [(0, step - 1), (0, 0)]).reshape(-1, step, samples.shape[1])
        products = np.tensordot(phases.astype(samples.dtype), blocks, (1, 1))
        rows = np.sum([product[n : n + count] for n, product in enumerate(products)], 0)
        if hertz is None:
            return Piece(rows)
        if self.carrier is not None and (hertz != self.carrier).any():
            raise ValueError("the carrier changes in the recording: give `band=` in Hz from it")
        return Piece(rows, hertz[span // 2 :: step][:count] + self.offset)
