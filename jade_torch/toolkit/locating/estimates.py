"""The estimates that `jade estimate` printed, read back as bearings."""

import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jade_torch.toolkit.locating.bearings import blank
from jade_torch.toolkit.readers.clock import unix_time
from jade_torch.toolkit.readers.errors import Refusal, reading
from jade_torch.toolkit.readers.logs.devices import json_lines
from jade_torch.toolkit.readers.table import read_text

Band = tuple[float, ...] | None
_NUMBERS = "azimuth elevation azimuth_std elevation_std correlation broadside_std amplitude signal"


class Estimates(NamedTuple):
    """The T estimates of one file in one band."""

    bearings: np.ndarray  # (T, K)
    time: np.ndarray  # (T,) in seconds from the recording's start; NaN if they have none
    utc: np.ndarray | None  # (T,) Unix times
    name: str


def read_estimates(path: Path, notes: list[str]) -> dict[Band, Estimates]:
    """Read a file of JSON or JSON lines, by band."""
    bands: dict[Band, list] = {}
    own: list[str] = []
    with reading(path):
        try:
            for entry in _entries(read_text(path), own):
                bands.setdefault(tuple(entry.get("band") or ()) or None, []).append(entry)
            found = {band: _estimates(entries, str(path)) for band, entries in bands.items()}
        except (Refusal, ValueError, LookupError, TypeError, AttributeError, RecursionError):
            found = {}
        if not found:
            raise Refusal(
                "is damaged or holds no estimates; give the JSON that jade estimate prints"
            )
    notes += [f"{path}: {note}" for note in own]
    for bearings, *_ in found.values():
        lacks_axis = np.isfinite(bearings["broadside_std"]) & np.isnan(bearings["axis"][..., 0])
        if lacks_axis.any():
            warnings.warn(
                f"{path} does not say how its line lies, so it is taken to lie along y",
                stacklevel=2,
            )
            bearings["axis"][lacks_axis] = 0, 1, 0
    return found


def _entries(text: str, notes: list[str]) -> list[dict[str, Any]]:
    try:
        whole = json.loads(text)
    except ValueError:  # both formats have an estimate on each line, as far as they go
        lines = (line.rstrip(", ") for line in text.splitlines())
        return [*json_lines((line for line in lines if not line.endswith(("[", "]}"))), notes)]
    return whole.get("estimates", [whole])


def _estimates(entries: list[dict[str, Any]], name: str) -> Estimates:
    found = [(t, k, s) for t, e in enumerate(entries) for k, s in enumerate(e["sources"])]
    rows, slots, sources = zip(*found, strict=True) if found else ((), (), ())
    each, owners = blank(len(found)), [entries[row] for row in rows]
    for field in _NUMBERS.split():
        each[field] = np.array([source.get(field) for source in sources], float)
    compass = np.array([source.get("bearing") for source in sources], float)
    each["heading"] = compass + each["azimuth"]
    is_beyond_log = [source.get("bearing", 0) is None for source in sources]
    each["azimuth"][is_beyond_log] = np.nan
    each["axis"] = np.reshape([entry.get("axis") or [np.nan] * 3 for entry in owners], (-1, 3))
    each["is_poor"] = [bool(entry.get("poor_fit")) for entry in owners]
    each["is_one_sided"] = [bool(entry.get("one_sided")) for entry in owners]
    each["is_doubtful"] = [
        bool(e.get("ambiguous") or s.get("weak")) for e, s in zip(owners, sources, strict=True)
    ]
    bearings = blank(len(entries), max(slots, default=0) + 1)
    bearings[list(rows), list(slots)] = each
    utc = [unix_time(entry["utc"]) for entry in entries if entry.get("utc")]
    time = np.array([entry.get("time") for entry in entries], float)
    return Estimates(bearings, time, np.array(utc) if len(utc) == len(entries) else None, name)
