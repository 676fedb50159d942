"""Whatever libsndfile reads, and the WAVs that it misreads: streamed, never closed or padded."""

import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from io import BufferedIOBase
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jade_torch.toolkit.readers.errors import TRUNCATED, Refusal
from jade_torch.toolkit.readers.formats import raw
from jade_torch.toolkit.readers.recording import Layout, Piece, Recording, side_by_side, spans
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


def follow_wav(stream: BufferedIOBase, _: Layout) -> Recording:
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


# Whatever libsndfile reads: one multichannel file, or one file for each microphone.

SUFFIXES = (".aiff", ".aif", ".aifc", ".w64", ".ogg", ".oga", ".opus", ".caf", ".au", ".mp3")
MAGIC = (b"FORM", b"riff", b"OggS", b"caff", b".snd", b"NIST_1A")
UNKNOWN_LENGTH = 2**62


def read(paths: list[Path], _: Layout) -> Recording:
    return side_by_side(lambda path: irregular(path) or _open(path), paths)


def is_sound(path: Path) -> bool:
    """Whether libsndfile knows the file."""
    import soundfile

    try:
        return soundfile.info(path).channels > 0
    except (soundfile.SoundFileError, TypeError):
        return False


def _open(path: Path) -> Recording:
    import soundfile

    with soundfile.SoundFile(path) as file:
        length = file.frames
        if _claims_more(file.extra_info):
            raise Refusal(TRUNCATED)
        if length > UNKNOWN_LENGTH:  # FLAC that was written to a pipe
            length = _count(path)
        elif length:
            try:
                file.seek(length - 1)  # A cut FLAC file shows only at its end.
            except soundfile.SoundFileError:
                raise Refusal(TRUNCATED) from None
    if length == 0:
        raise Refusal("holds no samples; record it again")

    def pieces(size: int) -> Iterator[Piece]:
        with _forward(path) as file:
            for _, count in spans(0, length, size):
                samples = file.read(count, dtype="float32", always_2d=True)
                if len(samples) < count:
                    raise Refusal(TRUNCATED)
                yield Piece(samples)

    return Recording("sound", file.channels, length, pieces, sample_rate=float(file.samplerate))


def _forward(path: Path) -> Any:
    """The file, for reading without the seek that follows each read and fails at an unknown end."""
    import soundfile

    class Forward(soundfile.SoundFile):
        def seekable(self) -> bool:
            return False

    return Forward(path)


def _count(path: Path) -> int:
    """How many samples can be decoded, before the end or a cut."""
    import soundfile

    length = 0
    with _forward(path) as file:
        try:
            while count := len(file.read(1024, dtype="int16")):
                length += count
        except soundfile.SoundFileError:
            pass
    return length


def _claims_more(log: str) -> bool:
    """Whether a WAV header promises missing samples, which libsndfile only logs."""
    if claim := re.search(r"^data : (\d+) \(should be", log, re.MULTILINE):
        return not any(int(claim[1]) in sizes for sizes in UNKNOWN_SIZES)
    counts = re.search(r"frame count (\d+) does not match value from 'ds64' chunk of (\d+)", log)
    return counts is not None and int(counts[1]) < int(counts[2])
