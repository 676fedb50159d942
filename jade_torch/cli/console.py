"""Lets a console of any encoding take any text."""

import codecs
import io
import sys

_HANDLER = "jade_torch.spelled"
_PLAIN = {"λ": "lambda", "°": "deg", "±": "+-", "−": "-", "×": "x", "…": "..."}  # our own symbols


def print_anything() -> None:
    """From now on, a character that a standard stream cannot encode is spelled, or escaped."""
    codecs.register_error(_HANDLER, _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _spelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text = "".join(_PLAIN.get(c, c) for c in error.object[error.start : error.end])
    return text.encode("ascii", "backslashreplace").decode(), error.end
