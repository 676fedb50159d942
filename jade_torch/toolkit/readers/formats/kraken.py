"""KrakenSDR Heimdall frames: a 1024-byte header, then one channel after another."""

import itertools
import os
import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from io import BufferedIOBase, BytesIO
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from jade_torch.toolkit.readers.clock import Clock
from jade_torch.toolkit.readers.errors import TRUNCATED, Refusal, reading
from jade_torch.toolkit.readers.recording import Layout, Piece, Recording, spans
from jade_torch.toolkit.readers.samples import SampleType

SYNC_WORD = struct.pack("<I", 0x2BF7B95A)
HEADER = struct.Struct("<4xI20xI8xQ8xQI4xQ20xII128xII780x")  # the fields of `Frame`
FRAME_TYPES = {1: "dummy", 2: "ramp", 3: "calibration", 4: "trigger wait"}
SAMPLES = {8: SampleType.named("cu8"), 32: SampleType.named("cf32_le")}
MOST_CHANNELS = 32  # The header has room for this many gains.
LARGEST_PAYLOAD = 2**30  # bytes that a frame from a pipe may claim


class Frame(NamedTuple):
    frame_type: int
    num_channels: int
    frequency_hz: int
    sample_rate: int
    length: int
    milliseconds: int  # the Unix time of its end
    bit_depth: int
    clipped_mask: int
    delay_synchronised: int
    iq_synchronised: int

    @property
    def payload_bytes(self) -> int:
        return self.num_channels * self.length * (2 * self.bit_depth // 8)

    @property
    def reason_to_skip(self) -> str | None:
        if self.frame_type != 0:
            return FRAME_TYPES.get(self.frame_type, "of unknown type")
        if not self.delay_synchronised == self.iq_synchronised == 1:
            return "not synchronised"
        return None if self.length else "empty"

    def stamp(self, clock: Clock, first: int) -> None:
        """Tell a `clock` when the frame began, if it knows; that is at the sample `first`."""
        if self.milliseconds and self.sample_rate:
            duration = self.length / self.sample_rate
            # Stamps jitter, and a frame that was lost leaves at least its own length.
            clock.stamp(first, self.milliseconds / 1000 - duration, self.sample_rate, duration / 2)

    def pieces(self, file: IO[bytes], offset: int, size: int) -> Iterator[Piece]:
        """The payload that starts at `offset`."""
        sample = SAMPLES[self.bit_depth]
        for first, count in spans(0, self.length, size):
            channels = []
            for channel in range(self.num_channels):
                file.seek(offset + (channel * self.length + first) * sample.size)
                channels.append(sample.read(file, count, 1))
            frequency = np.full(count, float(self.frequency_hz)) if self.frequency_hz else None
            yield Piece(np.hstack(channels), frequency)


def read(paths: list[Path], _: Layout) -> Recording:
    frames: list[tuple[Frame, Path, int]] = []
    for path in paths:
        with reading(path), path.open("rb") as file:
            for frame in _headers(file):
                frames.append((frame, path, file.tell()))
                if file.seek(frame.payload_bytes, os.SEEK_CUR) > path.stat().st_size:
                    raise Refusal(TRUNCATED)
    usable = [frame for frame, *_ in frames if not frame.reason_to_skip]
    skipped = Counter(frame.reason_to_skip for frame, *_ in frames if frame.reason_to_skip)
    reasons = ", ".join(f"{count} {reason}" for reason, count in skipped.most_common())
    if not usable:
        raise Refusal(f"has no synchronised data ({reasons}); record after calibration has locked")
    for frame in usable:
        _check_alike(usable[0], frame)

    notes = [f"skipped {skipped.total()} of {len(frames)} frames: {reasons}"] if skipped else []
    for channel in range(usable[0].num_channels):
        if count := sum(frame.clipped_mask >> channel & 1 for frame in usable):
            notes.append(f"channel {channel} clipped in {count} of {len(usable)} frames used")

    def pieces(size: int) -> Iterator[Piece]:
        for frame, path, offset in frames:
            if not frame.reason_to_skip:
                with path.open("rb") as file:
                    yield from frame.pieces(file, offset, size)

    rates, length = {frame.sample_rate for frame in usable}, sum(frame.length for frame in usable)
    rate = float(min(rates)) if len(rates) == 1 and min(rates) else None
    clock, firsts = Clock(), itertools.accumulate((frame.length for frame in usable), initial=0)
    for frame, first in zip(usable if rate else (), firsts, strict=False):
        frame.stamp(clock, first)
    recording = Recording("snapshots", usable[0].num_channels, length, pieces, None, rate)
    return replace(recording, notes=tuple(notes), _clock=clock)


def follow(stream: BufferedIOBase, _: Layout) -> Recording:
    def usable() -> Iterator[tuple[Frame, bytes]]:
        for frame in _headers(stream, may_be_cut=True):
            payload = stream.read(frame.payload_bytes)
            if len(payload) == frame.payload_bytes and not frame.reason_to_skip:
                yield frame, payload

    frames = usable()
    if (first := next(frames, None)) is None:
        raise Refusal("has no synchronised data; wait until calibration has locked")

    def pieces(size: int) -> Iterator[Piece]:
        done = 0
        for frame, payload in itertools.chain([first], frames):
            _check_alike(first[0], frame)
            frame.stamp(clock, done)
            done += frame.length
            yield from frame.pieces(BytesIO(payload), 0, size)

    rate, clock = float(first[0].sample_rate) or None, Clock()
    return Recording("snapshots", first[0].num_channels, None, pieces, None, rate, _clock=clock)


def _headers(file: BufferedIOBase, may_be_cut: bool = False) -> Iterator[Frame]:
    """Each frame, whose payload the caller must pass before asking for the next."""
    for number in itertools.count(1):
        header = b""
        # The device's own recorder ends each frame with the zeros of its whole buffer.
        while len(header) < HEADER.size and (more := file.read(HEADER.size - len(header))):
            header = (header + more).lstrip(b"\0")
        if not header or (may_be_cut and len(header) < HEADER.size):
            return
        if not header.startswith(SYNC_WORD):
            raise Refusal(f"has no Heimdall frame where frame {number} belongs; give whole frames")
        if len(header) < HEADER.size:
            raise Refusal(TRUNCATED)
        frame = Frame(*HEADER.unpack(header))
        is_sane = frame.bit_depth in SAMPLES and 0 < frame.num_channels <= MOST_CHANNELS
        is_huge = may_be_cut and frame.payload_bytes > LARGEST_PAYLOAD
        if is_huge or not (is_sane or frame.reason_to_skip):
            raise Refusal(f"has a damaged header in frame {number}; copy or record it again")
        yield frame


def _check_alike(first: Frame, frame: Frame) -> None:
    if frame.num_channels != first.num_channels:
        raise Refusal("the frames differ in their channels; give frames from one recording")
