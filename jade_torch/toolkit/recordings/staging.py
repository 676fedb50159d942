"""The second step: the stages that an opened recording's samples pass through."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jade_torch.batching import reuse_freed_memory
from jade_torch.estimation.covariances.sub_bands import SubBands, is_wide, sub_band_count
from jade_torch.names import SPEED_OF_LIGHT
from jade_torch.toolkit.readers import Piece
from jade_torch.toolkit.recordings.opening import Opened

_DC_MEMORY = 2**20  # samples over which an offset is averaged, so that it may drift


class Stretch(NamedTuple):
    """Rows that stand for the recording's samples `first`, `first + step`, and so on."""

    piece: Piece
    first: int
    step: int = 1

    @property
    def stop(self) -> int:
        """The sample that the next row will stand for."""
        return self.first + len(self.piece.samples) * self.step

    def between(self, start: int, stop: int) -> "Stretch":
        """The rows from sample `start` up to `stop`."""
        low, high = (max(math.ceil((edge - self.first) / self.step), 0) for edge in (start, stop))
        samples, hertz = self.piece
        piece = Piece(samples[low:high], None if hertz is None else hertz[low:high])
        return Stretch(piece, self.first + low * self.step, self.step)


def numbered(pieces: Iterable[Piece]) -> Iterator[Stretch]:
    """The start of a stream."""
    first = 0
    for piece in pieces:
        yield Stretch(piece, first)
        first += len(piece.samples)


def tapped(stream: Iterable[Stretch], tap: Callable[[np.ndarray], None]) -> Iterator[Stretch]:
    """Pass a stream on, and show each piece's samples to `tap` first."""
    for stretch in stream:
        tap(stretch.piece.samples)
        yield stretch


def without_dc(stream: Iterable[Stretch]) -> Iterator[Stretch]:
    """Subtract each channel's mean, up to the end of the piece at hand."""
    mean, count = 0.0, 0
    for stretch in stream:
        samples = stretch.piece.samples
        finite = np.where(np.isfinite(samples), samples, mean)
        count = min(count, _DC_MEMORY) + len(samples)
        mean += (finite.mean(0, np.result_type(samples, float)) - mean) * len(samples) / count
        yield stretch._replace(
            piece=stretch.piece._replace(samples=samples - np.asarray(mean, samples.dtype))
        )


def in_blocks(stream: Iterable[Stretch], size: int) -> Iterator[np.ndarray]:
    """Blocks (size, N), and then what is left."""
    held: list[Stretch] = []
    for stretch in stream:
        held.append(stretch)
        while held[-1].stop - held[0].first >= size:
            whole = joined(held)
            yield whole.piece.samples[:size]
            held = [whole.between(whole.first + size, whole.stop)]
    if held and len(rest := joined(held).piece.samples):
        yield rest


def joined(stretches: list[Stretch]) -> Stretch:
    """Consecutive stretches as one."""
    if len(stretches) == 1:
        return stretches[0]
    samples, hertz = zip(*(stretch.piece for stretch in stretches), strict=True)
    piece = Piece(
        np.concatenate(samples), None if any(h is None for h in hertz) else np.hstack(hertz)
    )
    return stretches[0]._replace(piece=piece)


# One radio channel out of a wide capture.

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
        """Fit a filter to `length` samples and a `band` in Hz, from the carrier or about it."""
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
        """Return the filtered rows (M, N) that the next `samples` (T, N) complete."""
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


# The stages in order.


class Staged(NamedTuple):
    """A recording, and what is done to its samples as they are read."""

    opened: Opened
    band: tuple[float, float] | None  # in Hz, as it was given
    channel: Channel | None  # the filter that selects the band of IQ samples
    remove_dc: bool
    shared: Callable[[], Iterator[Piece]] | None = None  # the pass that other bands read too

    def stream(self, tap: Callable[[np.ndarray], None] | None = None) -> Iterator[Stretch]:
        """The samples after every stage, from the start. Standard input gives them only once.

        The pass that is estimated has a `tap`, which is shown them before any stage.
        """
        reuse_freed_memory()
        read = (self.shared if tap else None) or self.opened.pieces
        stream = tapped(numbered(read()), tap) if tap else numbered(read())
        stream = without_dc(stream) if self.remove_dc else stream
        return stream if self.channel is None else self.channel.select(stream)

    def spread(self, wavelength: float) -> float:
        """The rate of the staged samples over their frequency; 0 if either is unknown."""
        opened, rate = self.opened, self.opened.recording.sample_rate
        if rate is None or opened.carrier is None or opened.recording.kind != "snapshots":
            return 0.0
        step = 1 if self.channel is None else self.channel.step
        return rate / step * wavelength / (opened.speed or SPEED_OF_LIGHT)

    def is_wide(self, wavelength: float) -> bool:
        """Whether this one wavelength cannot stand for all the staged samples."""
        return is_wide(self.opened.array(wavelength), self.spread(wavelength))

    def sub_bands(self, wavelength: float, length: int | None) -> SubBands | None:
        """Empty ones for a stretch of so many of the recording's samples, if they are wide."""
        if not self.is_wide(wavelength):
            return None
        array, spread = self.opened.array(wavelength), self.spread(wavelength)
        step, middle = 1, 0.0
        if self.channel is not None:  # its rows keep their frequencies, folded by the step
            step = self.channel.step
            middle = self.channel.offset * step / (self.opened.recording.sample_rate or 1)
        bins = np.fft.fftfreq(sub_band_count(array, spread, length and length // step))
        return SubBands(spread * ((bins - middle + 0.5) % 1 - 0.5), array.num_sensors)


def stage(
    opened: Opened, band: tuple[float, float] | None = None, remove_dc: bool = False
) -> Staged:
    """Choose the stages, and read nothing. The arguments are those of `estimate_recording`."""
    recording = opened.recording
    opened.check_takes({"band=": band, "remove_dc=": remove_dc})
    if recording.kind != "snapshots":  # a sound's cells lie in the band, and hold no offset
        return Staged(opened, band, None, False)
    channel = None
    if band is not None:
        channel = Channel.of(band, recording.sample_rate, opened.carrier, recording.length)
    return Staged(opened, band, channel, remove_dc)
