"""WAV and FLAC: one multichannel file, or one file for each microphone."""

import re
from collections.abc import Iterator
from pathlib import Path

from jade_torch.readers.errors import TRUNCATED, Refusal
from jade_torch.readers.recording import Piece, Recording, side_by_side, spans

# What sox, arecord and ffmpeg put in the header when they write to a pipe and cannot go back.
UNKNOWN_SIZES = (range(0x7FFF0000, 0x80000001), range(0xFFFFFFFF, 0x100000000))


def read(*paths: Path) -> Recording:
    return side_by_side(_open, paths)


def _open(path: Path) -> Recording:
    import soundfile

    with soundfile.SoundFile(path) as file:
        length = file.frames
        if _claims_more(file.extra_info):
            raise Refusal(TRUNCATED)
        if length == 0:
            raise Refusal("holds no samples; record it again")
        try:
            file.seek(length - 1)  # A cut FLAC file shows only at its end.
        except soundfile.SoundFileError:
            raise Refusal(TRUNCATED) from None

    def pieces(size: int) -> Iterator[Piece]:
        with soundfile.SoundFile(path) as file:
            for _, count in spans(0, length, size):
                samples = file.read(count, dtype="float32", always_2d=True)
                if len(samples) < count:
                    raise Refusal(TRUNCATED)
                yield Piece(samples)

    return Recording("sound", file.channels, length, pieces, sample_rate=float(file.samplerate))


def _claims_more(log: str) -> bool:
    """Whether a WAV header promises missing samples, which libsndfile only logs."""
    if claim := re.search(r"^data : (\d+) \(should be", log, re.MULTILINE):
        return not any(int(claim[1]) in sizes for sizes in UNKNOWN_SIZES)
    counts = re.search(r"frame count (\d+) does not match value from 'ds64' chunk of (\d+)", log)
    return counts is not None and int(counts[1]) < int(counts[2])
