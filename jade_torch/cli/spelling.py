"""Spells the arguments in a library's message as the flags that stand for them.

The library writes an argument in backticks, as a Python caller would type it:

>>> as_flags('add `window="0.5s"` or `combine=True`, and drop `num_sources=` and `refine=False`')
'add --window 0.5s or --combine, and drop --sources and --no-refine'
"""

import re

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
