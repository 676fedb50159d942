"""KrakenSDR Heimdall frames: a 1024-byte header, then one channel after another."""

import struct
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jade_torch.readers.errors import TRUNCATED, Refusal, reading
from jade_torch.readers.recording import Piece, Recording, spans
from jade_torch.readers.variable import join_iq, read_values

SYNC_WORD = struct.pack("<I", 0x2BF7B95A)
HEADER = struct.Struct("<4xI20xI8xQ16xI32xII128xII780x")  # `Frame`, from frame_type on.
FRAME_TYPES = {1: "dummy", 2: "ramp", 3: "calibration", 4: "trigger wait"}
MOST_CHANNELS = 32  # The header has room for this many gains.


class Frame(NamedTuple):
    path: Path
    payload_offset: int
    frame_type: int
    num_channels: int
    frequency_hz: int
    length: int
    bit_depth: int
    clipped_mask: int
    delay_synchronised: int
    iq_synchronised: int

    @property
    def sample_bytes(self) -> int:
        return 2 * self.bit_depth // 8

    @property
    def reason_to_skip(self) -> str | None:
        if self.frame_type != 0:
            return FRAME_TYPES.get(self.frame_type, "of unknown type")
        if not self.delay_synchronised == self.iq_synchronised == 1:
            return "not synchronised"
        return None if self.length else "empty"


def read(*paths: Path) -> Recording:
    frames: list[Frame] = []
    for path in paths:
        with reading(path):
            frames += _frames(path)
    usable = [frame for frame in frames if not frame.reason_to_skip]
    skipped = Counter(frame.reason_to_skip for frame in frames if frame.reason_to_skip)
    reasons = ", ".join(f"{count} {reason}" for reason, count in skipped.most_common())
    if not usable:
        raise Refusal(f"has no synchronised data ({reasons}); record after calibration has locked")
    num_channels = usable[0].num_channels
    if any(frame.num_channels != num_channels for frame in usable):
        raise Refusal("the frames differ in their channels; give frames from one recording")

    notes = [f"skipped {skipped.total()} of {len(frames)} frames: {reasons}"] if skipped else []
    for channel in range(num_channels):
        if count := sum(frame.clipped_mask >> channel & 1 for frame in usable):
            notes.append(f"channel {channel} clipped in {count} of {len(usable)} frames used")

    def pieces(size: int) -> Iterator[Piece]:
        for frame in usable:
            yield from _pieces(frame, size)

    length = sum(frame.length for frame in usable)
    return Recording("snapshots", num_channels, length, pieces, notes=tuple(notes))


def _frames(path: Path) -> Iterator[Frame]:
    offset, end = 0, path.stat().st_size
    with path.open("rb") as file:
        while offset < end:
            file.seek(offset)
            header = file.read(HEADER.size)
            if not header.startswith(SYNC_WORD):
                raise Refusal(f"has no Heimdall frame at byte {offset}; give whole .iqf frames")
            if len(header) < HEADER.size:
                raise Refusal(TRUNCATED)
            frame = Frame(path, offset + HEADER.size, *HEADER.unpack(header))
            is_sane = frame.bit_depth in (8, 32) and 0 < frame.num_channels <= MOST_CHANNELS
            if not frame.reason_to_skip and not is_sane:
                raise Refusal(f"has a damaged header at byte {offset}; copy or record it again")
            offset = frame.payload_offset + frame.num_channels * frame.length * frame.sample_bytes
            if offset > end:
                raise Refusal(TRUNCATED)
            yield frame


def _pieces(frame: Frame, size: int) -> Iterator[Piece]:
    with frame.path.open("rb") as file:
        for first, count in spans(0, frame.length, size):
            channels = []
            for channel in range(frame.num_channels):
                index = channel * frame.length + first
                file.seek(frame.payload_offset + index * frame.sample_bytes)
                if frame.bit_depth == 32:
                    channels.append(read_values(file, "<c8", count))
                else:
                    channels.append(join_iq(read_values(file, "u1", 2 * count) / 127.5 - 1))
            frequency = np.full(count, float(frame.frequency_hz)) if frame.frequency_hz else None
            yield Piece(np.column_stack(channels), frequency)
