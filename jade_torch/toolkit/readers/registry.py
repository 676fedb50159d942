"""The formats, and which of them a file is in."""

from collections.abc import Callable
from io import BufferedIOBase
from pathlib import Path
from typing import NamedTuple

from jade_torch.toolkit.readers.errors import (
    Refusal,
    first_bytes,
    refuse_by_content,
    refuse_by_name,
    refuse_octaves,
)
from jade_torch.toolkit.readers.formats import csv, kraken, raw, sigmf, sound
from jade_torch.toolkit.readers.formats.arrays import (
    is_octave,
    read_hdf5,
    read_matlab,
    read_npy,
    read_npz,
    read_octave,
    read_pytorch,
)
from jade_torch.toolkit.readers.formats.sound import follow_wav
from jade_torch.toolkit.readers.matrices import Variables
from jade_torch.toolkit.readers.recording import Layout, Recording

_ZIP = (b"PK\x03\x04",)


class Format(NamedTuple):
    """How to recognise and read one format. It has `variables`, or else `read`.

    Attributes:
        suffixes: Lower-case endings of the file's name.
        magic: What the content can start with.
        variables: Lists the arrays in one file, which are still to be interpreted.
        read: Opens one file or several.
        follow: Opens a stream.
    """

    suffixes: tuple[str, ...]
    magic: tuple[bytes, ...] = ()
    variables: Callable[[Path], Variables] | None = None
    read: Callable[[list[Path], Layout], Recording] | None = None
    follow: Callable[[BufferedIOBase, Layout], Recording] | None = None


FORMATS = {
    "npy": Format((".npy",), (b"\x93NUMPY",), read_npy),
    "npz": Format((".npz",), _ZIP, read_npz),
    "mat": Format((".mat",), (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"), read_matlab),
    "octave": Format((".octave",), (), read_octave),
    "hdf5": Format((".h5", ".hdf5", ".hdf"), (b"\x89HDF",), read_hdf5),
    "pt": Format((".pt", ".pth"), _ZIP, read_pytorch),
    "csv": Format((".csv", ".tsv", ".txt"), read=csv.read),
    "wav": Format(
        (".wav", ".rf64"), (b"RIFF", b"RF64", b"BW64"), read=sound.read, follow=follow_wav
    ),
    "flac": Format((".flac",), (b"fLaC",), read=sound.read),
    "sound": Format(sound.SUFFIXES, sound.MAGIC, read=sound.read),
    "sigmf": Format(sigmf.SUFFIXES, read=sigmf.read),
    "kraken": Format((".iqf",), (kraken.SYNC_WORD,), read=kraken.read, follow=kraken.follow),
    "raw": Format(tuple(raw.TYPES), read=raw.read, follow=raw.follow),
}


def identify(path: Path, declared: str | None) -> str:
    """The name of a file's format: as declared, or else by its suffix and its first bytes."""
    head, filename = first_bytes(path), path.name.lower()
    name = declared or next((k for k, f in FORMATS.items() if filename.endswith(f.suffixes)), None)
    content = by_content(head)
    refuse_octaves(path)
    if name in (None, "csv", "raw"):
        refuse_by_content(head)
    if name is None:
        refuse_by_name(path)
    if content == "octave" and name in ("csv", "mat"):
        return content
    if declared is None and name in (None, "raw"):  # Names such as .bin promise nothing.
        name = content or name or ("sound" if sound.is_sound(path) else None)
    if name is None or name not in FORMATS:
        raise Refusal(f"is in no known format; give `file_format=` one of {', '.join(FORMATS)}")
    if content is not None and not _agrees(FORMATS[name], FORMATS[content], head):
        raise Refusal(f"looks like {content}, not {name}; pass `file_format={content!r}`")
    return name


def by_content(head: bytes) -> str | None:
    """The format that starts with these bytes."""
    if is_octave(head):
        return "octave"
    return next((name for name, entry in FORMATS.items() if head.startswith(entry.magic)), None)


def _agrees(named: Format, seen: Format, head: bytes) -> bool:
    # SigMF wraps other formats, and Octave's MAT files are plain HDF5.
    wraps = named.read is sigmf.read or (named.variables, seen.variables) == (
        read_matlab,
        read_hdf5,
    )
    return (
        wraps
        or named is seen
        or head.startswith(named.magic)
        or named.read is seen.read is sound.read
    )


def check_options(name: str, layout: Layout) -> None:
    """Refuse options that a format has no use for."""
    chosen = layout.variable or layout.iq or layout.covariance or layout.sensor_axis is not None
    if chosen and FORMATS[name].variables is None and name != "csv":
        raise Refusal(
            f"{name} has a fixed layout; "
            "leave out `variable=`, `sensor_axis=`, `iq=` and `covariance=`"
        )
    if layout.sample_type and name != "raw":
        raise Refusal(f"{name} states the type of its samples; leave out `sample_type=`")
