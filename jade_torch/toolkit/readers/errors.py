"""Turns whatever goes wrong in a reader into one line that names the file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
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
