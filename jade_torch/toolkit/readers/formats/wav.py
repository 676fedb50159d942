"""The WAVs that libsndfile cannot read, or misreads: streamed, never closed, padded or RF64."""

import struct
from dataclasses import replace
from io import BufferedIOBase
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jade_torch.toolkit.readers.errors import Refusal
from jade_torch.toolkit.readers.formats import raw
from jade_torch.toolkit.readers.layout import Layout
from jade_torch.toolkit.readers.recording import Recording
from jade_torch.toolkit.readers.samples import SampleType, read_exactly

# What recorders leave in the header, and what sox, arecord and ffmpeg write to a pipe.
UNKNOWN_SIZES = (range(1), range(0x7FFF0000, 0x80000001), range(0xFFFFFF00, 0x100000000))
TYPES = {(1, 8): "ru8", (1, 16): "ri16", (1, 24): "ri24", (1, 32): "ri32"}
TYPES |= {(3, 32): "rf32", (3, 64): "rf64"}
PCM, EXTENSIBLE, LONGEST_CHUNK = 1, 0xFFFE, 2**24
PEEK = 2**15  # bytes that show on which side samples are padded


class Header(NamedTuple):
    sample: SampleType
    num_channels: int
    sample_rate: float
    length: int | None
    is_regular: bool


def follow(stream: BufferedIOBase, _: Layout) -> Recording:
    sample, width, rate, length, _regular = _header(stream)
    return replace(raw.arriving(stream, sample, width, length), sample_rate=rate)


def irregular(path: Path) -> Recording | None:
    """The samples, if the file is a WAV that libsndfile cannot be trusted with."""
    with path.open("rb", buffering=32 * PEEK) as file:
        try:
            header, offset = _header(file), file.tell()
        except Refusal:  # libsndfile reads more kinds of WAV, and will judge this one
            return None
    if header.is_regular:
        return None
    recording = raw.stored(path, header.sample, header.num_channels, offset, header.length)
    return replace(recording, sample_rate=header.sample_rate, notes=())


def _header(file: Any) -> Header:
    if read_exactly(file, 12)[8:] != b"WAVE":
        raise Refusal("is no WAV; give `file_format=` as raw or kraken, or save it to a file first")
    chunks = {}
    while True:
        name, size = struct.unpack("<4sI", read_exactly(file, 8))
        if name == b"data" or size > LONGEST_CHUNK:
            break
        content = read_exactly(file, size + size % 2)
        if name in (b"fmt ", b"ds64"):
            chunks[name] = content
    fields = struct.unpack("<HHI4xHH8xH", chunks.get(b"fmt ", b"")[:26].ljust(26, b"\0"))
    tag, width, rate, block_align, bits, inner = fields
    tag, needed = inner if tag == EXTENSIBLE else tag, -(-bits // 8)
    # The block align gives a sample's size, unless its writer got it wrong.
    taken, excess = divmod(block_align, width or 1)
    is_padded = tag == PCM and not excess and 1 < needed < taken <= 4
    coding = TYPES.get((tag, 8 * (taken if is_padded else needed)))
    if name != b"data" or not (coding and width and rate):
        raise Refusal("has a damaged header, or compressed samples; record it as PCM")
    sample, is_open = SampleType.named(coding), any(size in sizes for sizes in UNKNOWN_SIZES)
    if is_open and b"ds64" in chunks:  # RF64's size of the data; its count of samples is optional
        size = int.from_bytes(chunks[b"ds64"][8:16], "little")
        is_open = not 0 < size < 2**62
    if is_padded and not _is_padded_below(file.peek(PEEK)[: None if is_open else size], taken):
        sample = sample._replace(spare_bits=8 * taken - bits)
    length = None if is_open else size // (width * sample.size)
    return Header(
        sample, width, float(rate), length, not (is_open or is_padded or b"ds64" in chunks)
    )


def _is_padded_below(data: bytes, size: int) -> bool:
    """Whether samples fill the high bytes, as the standard asks. arecord fills the low ones."""
    words = np.frombuffer(data, "u1", len(data) // size * size).reshape(-1, size)
    return bool(words[:, -1].any() and not words[:, 0].any())
