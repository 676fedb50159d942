"""WAV whose header cannot know its length: from a pipe, or never closed by its recorder."""

import struct
from dataclasses import replace
from io import BufferedIOBase
from pathlib import Path
from typing import NamedTuple

from jade_torch.readers.errors import Refusal
from jade_torch.readers.formats import raw
from jade_torch.readers.layout import Layout
from jade_torch.readers.recording import Recording
from jade_torch.readers.samples import SampleType, read_exactly

# What recorders leave in the header, and what sox, arecord and ffmpeg write to a pipe.
UNKNOWN_SIZES = (range(1), range(0x7FFF0000, 0x80000001), range(0xFFFFFF00, 0x100000000))
TYPES = {(1, 8): "ru8", (1, 16): "ri16", (1, 24): "ri24", (1, 32): "ri32"}
TYPES |= {(3, 32): "rf32", (3, 64): "rf64"}
EXTENSIBLE, LONGEST_CHUNK = 0xFFFE, 2**24


class Header(NamedTuple):
    sample: SampleType
    num_channels: int
    sample_rate: float
    length: int | None


def follow(stream: BufferedIOBase, _: Layout) -> Recording:
    sample, width, rate, length = _header(stream)
    return replace(raw.arriving(stream, sample, width, length), sample_rate=rate)


def unfinished(path: Path) -> Recording | None:
    """The samples up to the end of the file, if it is a WAV that gives no length."""
    with path.open("rb") as file:
        try:
            header, offset = _header(file), file.tell()
        except Refusal:  # libsndfile reads more kinds of WAV, and will judge this one
            return None
        # RF64 keeps its length elsewhere.
        file.seek(0)
        is_riff = file.read(4) == b"RIFF"
    if header.length is not None or not is_riff:
        return None
    recording = raw.stored(path, header.sample, header.num_channels, offset)
    return replace(recording, sample_rate=header.sample_rate, notes=())


def _header(file: BufferedIOBase) -> Header:
    if read_exactly(file, 12)[8:] != b"WAVE":
        raise Refusal("is no WAV; give --input-format raw or kraken, or save it to a file first")
    description = b""
    while True:
        name, size = struct.unpack("<4sI", read_exactly(file, 8))
        if name == b"data" or size > LONGEST_CHUNK:
            break
        content = read_exactly(file, size + size % 2)
        description = content if name == b"fmt " else description
    tag, width, rate, bits, inner = struct.unpack("<HHI6xH8xH", description[:26].ljust(26, b"\0"))
    coding = TYPES.get((inner if tag == EXTENSIBLE else tag, bits))
    if name != b"data" or not (coding and width and rate):
        raise Refusal("has a damaged header, or compressed samples; record it as PCM")
    sample, is_open = SampleType.named(coding), any(size in sizes for sizes in UNKNOWN_SIZES)
    return Header(sample, width, float(rate), None if is_open else size // (width * sample.size))
