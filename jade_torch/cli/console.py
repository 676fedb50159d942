"""Standard output: a console of any encoding, or a pipe that may close."""

import codecs
import errno
import io
import os
import sys
from contextlib import suppress

_HANDLER = "jade_torch.spelled"
_PLAIN = {"λ": "lambda", "°": "deg", "±": "+-", "−": "-", "×": "x", "…": "..."}  # our own symbols


def print_anything() -> None:
    """From now on, a character that a standard stream cannot encode is spelled, or escaped."""
    codecs.register_error(_HANDLER, _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def is_closed_pipe(error: Exception) -> bool:
    """Windows says so with EINVAL, which other causes give too."""
    if isinstance(error, OSError) and error.errno == errno.EINVAL and error.filename is None:
        try:
            print(flush=True)
        except OSError:
            return True
    return isinstance(error, BrokenPipeError)


def silence_output() -> None:
    """So that Python's last flush has nothing to complain of."""
    with suppress(OSError, AttributeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _spelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text = "".join(_PLAIN.get(c, c) for c in error.object[error.start : error.end])
    return text.encode("ascii", "backslashreplace").decode(), error.end
