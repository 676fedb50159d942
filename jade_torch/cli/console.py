"""What the command prints: its console, and a library's arguments spelled as flags.

The library writes an argument in backticks, as a Python caller would type it:

>>> as_flags('add `window="0.5s"` or `combine=True`, and drop `num_sources=` and `refine=False`')
'add --window 0.5s or --combine, and drop --sources and --no-refine'
"""

import codecs
import errno
import io
import os
import re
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
    """Discard further output, so that Python's last flush has nothing to complain of."""
    with suppress(OSError, AttributeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _spelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text = "".join(_PLAIN.get(c, c) for c in error.object[error.start : error.end])
    return text.encode("ascii", "backslashreplace").decode(), error.end


# Spells the arguments in a library's message as the flags that stand for them.

ARGUMENT = re.compile(r"`([a-z_]+)=([^`]*)`")
_ARRAY = "--uca N --radius R, --ula N --spacing D, or --positions FILE"
# The arguments whose flags have other names.
_FLAGS = {
    "array": _ARRAY,
    "sensors": _ARRAY,
    "file_format": "--input-format",
    "level_spread_db": "--level-spread",
    "num_nodes": "--nodes",
    "num_sources": "--sources",
    "power_ratio_db": "--power-ratio",
    "snr_db": "--snr",
    "solver": "Python's argument solver",
}


def as_flags(message: str, **own: str) -> str:
    """`own` gives the flag for any argument that one command names differently from the rest."""

    def spelled(argument: re.Match[str]) -> str:
        name, value = argument.groups()
        flag = (_FLAGS | own).get(name, "--" + name.replace("_", "-"))
        if value in ("", "True"):
            return flag
        if value == "False":
            return flag.replace("--", "--no-", 1)
        return flag + " " + re.sub(r"""["'()\[\]]|(?<=,) """, "", value)

    return ARGUMENT.sub(spelled, message)
