"""The second step: the stages that an opened recording's samples pass through."""

from collections.abc import Iterator
from typing import NamedTuple

from jade_torch.batching import reuse_freed_memory
from jade_torch.recordings.channel import Channel
from jade_torch.recordings.opening import Opened
from jade_torch.recordings.stream import Stretch, numbered, without_dc


class Staged(NamedTuple):
    """A recording, and what is done to its samples as they are read."""

    opened: Opened
    band: tuple[float, float] | None  # in Hz, as it was given
    channel: Channel | None  # the filter that selects the band of IQ samples
    remove_dc: bool

    def stream(self) -> Iterator[Stretch]:
        """The samples after every stage, from the start. Standard input gives them only once."""
        reuse_freed_memory()
        stream = numbered(self.opened.pieces())
        stream = without_dc(stream) if self.remove_dc else stream
        return stream if self.channel is None else self.channel.select(stream)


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
