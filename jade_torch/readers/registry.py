"""The formats, and which of them a file is in."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from jade_torch.readers.errors import Refusal, first_bytes
from jade_torch.readers.formats import csv, kraken, matlab, npy, raw, sigmf, sound
from jade_torch.readers.matrices import Variables
from jade_torch.readers.recording import Recording


class Format(NamedTuple):
    """How to recognise and read one format.

    Attributes:
        read: Takes the paths, and returns a recording or variables still to be interpreted.
        suffixes: Lower-case endings of the file's name.
        magic: What the content can start with.
        many_files: Whether `read` takes more than one path.
    """

    read: Callable[..., Recording | Variables]
    suffixes: tuple[str, ...]
    magic: tuple[bytes, ...] = ()
    many_files: bool = False


FORMATS = {
    "npy": Format(npy.read_npy, (".npy",), (b"\x93NUMPY",)),
    "npz": Format(npy.read_npz, (".npz",), (b"PK\x03\x04",)),
    "mat": Format(matlab.read, (".mat",), (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")),
    "csv": Format(csv.read, (".csv", ".tsv", ".txt")),
    "wav": Format(sound.read, (".wav",), (b"RIFF", b"RF64"), many_files=True),
    "flac": Format(sound.read, (".flac",), (b"fLaC",), many_files=True),
    "sigmf": Format(sigmf.read, sigmf.SUFFIXES, many_files=True),
    "kraken": Format(kraken.read, (".iqf",), (kraken.SYNC_WORD,), many_files=True),
    "raw": Format(raw.read, raw.SUFFIXES, many_files=True),
}


def identify(path: Path, declared: str | None) -> str:
    """The name of a file's format: as declared, or else by its suffix and its first bytes."""
    head, filename = first_bytes(path), path.name.lower()
    by_suffix = next((key for key, f in FORMATS.items() if filename.endswith(f.suffixes)), None)
    by_content = next((key for key, f in FORMATS.items() if head.startswith(f.magic)), None)
    if declared is None and by_suffix in (None, "raw"):  # Names such as .bin promise nothing.
        by_suffix = by_content or by_suffix
    name = declared or by_suffix
    if name is None or name not in FORMATS:
        raise Refusal(f"is in no known format; give --input-format one of {', '.join(FORMATS)}")
    if by_content not in (None, name) and name != "sigmf":  # SigMF wraps other formats.
        raise Refusal(f"looks like {by_content}, not {name}; pass --input-format {by_content}")
    return name
