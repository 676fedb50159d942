"""One line that names the file, for whatever goes wrong in it or for a foreign format."""

import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

TRUNCATED = "is shorter than it claims to be; copy or record it again"


class Refusal(Exception):
    """A cause and its cure, worded to follow the file's name."""


class FileError(ValueError):
    """A refusal with the file's name in front."""


class Passing(Exception):
    """Carries an error of the caller's own code through `reading`."""


@contextmanager
def reading(name: Path | str) -> Iterator[None]:
    """Silence library warnings, and raise every failure as a `FileError` about `name`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except FileError:
        raise
    except Passing as passing:
        raise passing.args[0] from passing.args[0].__cause__
    except Refusal as refusal:
        raise FileError(f"{name}: {refusal}") from None
    except Exception as error:  # Libraries raise nearly every type on damaged input.
        cause = " ".join(str(error).split())[:160]
        raise FileError(
            f"{name}: cannot be read ({type(error).__name__}: {cause}); "
            "check that it is whole, readable and in the format that its name says"
        ) from error


def first_bytes(path: Path, count: int = 4096) -> bytes:
    """The start of a file, which must exist and hold something."""
    if path.is_dir():
        raise Refusal("is a directory; name the files in it")
    if not path.exists():
        raise Refusal("does not exist; check the path")
    if not path.is_file():
        raise Refusal("is a pipe or a device; give - as the file, and send it to standard input")
    with path.open("rb") as file:
        if head := file.read(count):
            return head
    raise Refusal("is empty; copy or record it again")


# Files that we do not read, and the way to convert each.

_AS_NPY = "and save the samples with numpy.save"
_BY_SUFFIX = {
    ".xlsx .xlsm .xls .ods .numbers": "a spreadsheet; save the sheet as CSV",
    ".pkl .pickle .joblib": f"a pickle, which could run code; load it if you trust it, {_AS_NPY}",
    ".parquet .feather": f"a data frame; read it with pandas, {_AS_NPY}",
    ".tdms": f"a LabVIEW file; read it with npTDMS, {_AS_NPY}",
    ".sac .mseed": f"a seismic trace; read it with ObsPy, {_AS_NPY}; give `sample_rate=`",
    ".m4a .aac .mp4 .mov .mkv .webm .wma": "compressed sound; convert it: ffmpeg -i FILE sound.wav",
    ".zip .gz .bz2 .xz .7z .tar .zst": "an archive; unpack it, and name the files in it",
    ".json .jsonl": f"JSON; load it in Python, {_AS_NPY}",
}
# The reports of Nordic, Texas Instruments and Silicon Labs.
_PACKET_LOG = re.compile(
    rb"DF_BEGIN|^IQ:\d+,\d+,|sample_idx\W+rssi|ant_array\W+channel|iq_report|\"samples\"\s*:", re.M
)


def refuse_by_content(head: bytes) -> None:
    """Refuse a Bluetooth packet log, whose numbers could pass for a table."""
    if b"+UUDF:" in head:
        raise Refusal("is a u-blox log of angles; record IQ samples, which it does not hold")
    if _PACKET_LOG.search(head):
        raise Refusal(
            "is a Bluetooth packet log, sampled one antenna at a time; remove the carrier offset "
            "as docs/recordings.md shows, and save one row for each packet with numpy.save"
        )


def refuse_octaves(path: Path) -> None:
    """Refuse what Octave's save writes with -binary or -zip."""
    head = first_bytes(path)
    is_zipped = head.startswith(b"\x1f\x8b\x08")
    if is_zipped:
        with suppress(zlib.error):
            head = zlib.decompressobj(wbits=31).decompress(head, 64)
    if head.startswith(b"Octave-1-") or (
        is_zipped and head.startswith((b"# Created by Octave", b"MATLAB", b"\x89HDF"))
    ):
        raise Refusal(
            f"is in Octave's {'-zip' if is_zipped else '-binary'} format; save it with -v7"
        )


def refuse_by_name(path: Path) -> None:
    """Refuse a file whose suffix is one that we know and do not read."""
    refuse_octaves(path)
    for suffixes, advice in _BY_SUFFIX.items():
        if path.suffix.lower() in suffixes.split():
            raise Refusal(f"is {advice}")


def is_sidecar(member: str) -> bool:
    """Whether an archive's member is the ._NAME in which macOS keeps another's attributes."""
    return member.rpartition("/")[2].startswith("._")
