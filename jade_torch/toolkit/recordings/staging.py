"""The second step: the stages that an opened recording's samples pass through."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jade_torch.batching import reuse_freed_memory
from jade_torch.estimation.covariances.sub_bands import SubBands, is_wide, sub_band_count
from jade_torch.names import SPEED_OF_LIGHT
from jade_torch.toolkit.readers import Piece
from jade_torch.toolkit.recordings.channel import Channel
from jade_torch.toolkit.recordings.opening import Opened
from jade_torch.toolkit.recordings.stream import Stretch, numbered, tapped, without_dc

# Snapshots can be combined while their wavelengths differ by less than this ratio.
NARROWBAND = 1.05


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
    if recording.kind == "covariance":
        opened.refuse({"`band=`": band, "`remove_dc=`": remove_dc})
    if recording.kind != "snapshots":  # a sound's cells lie in the band, and hold no offset
        return Staged(opened, band, None, False)
    channel = None
    if band is not None:
        channel = Channel.of(band, recording.sample_rate, opened.carrier, recording.length)
    return Staged(opened, band, channel, remove_dc)
