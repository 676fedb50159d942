"""Whatever libsndfile reads: one multichannel file, or one file for each microphone."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jade_torch.toolkit.readers.errors import TRUNCATED, Refusal
from jade_torch.toolkit.readers.formats import wav
from jade_torch.toolkit.readers.layout import Layout
from jade_torch.toolkit.readers.recording import Piece, Recording, side_by_side, spans

SUFFIXES = (".aiff", ".aif", ".aifc", ".w64", ".ogg", ".oga", ".opus", ".caf", ".au", ".mp3")
MAGIC = (b"FORM", b"riff", b"OggS", b"caff", b".snd", b"NIST_1A")
UNKNOWN_LENGTH = 2**62


def read(paths: list[Path], _: Layout) -> Recording:
    return side_by_side(lambda path: wav.irregular(path) or _open(path), paths)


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
        return not any(int(claim[1]) in sizes for sizes in wav.UNKNOWN_SIZES)
    counts = re.search(r"frame count (\d+) does not match value from 'ds64' chunk of (\d+)", log)
    return counts is not None and int(counts[1]) < int(counts[2])
