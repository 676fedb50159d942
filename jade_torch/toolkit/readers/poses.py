"""Where arrays were and how they were turned, and logs of headings, from tables."""

import os
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jade_torch.toolkit.readers.coordinates import from_table, read_positions
from jade_torch.toolkit.readers.errors import Refusal, first_bytes, reading, refuse_by_name
from jade_torch.toolkit.readers.registry import by_content
from jade_torch.toolkit.readers.table import Table, words
from jade_torch.toolkit.readers.units import DIRECTIONS, POSITIONS

_NAMES = {
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "long", "lng"),
    "altitude": ("altitude", "alt", "height"),
    "heading": ("heading", "hdg", "course", "compass"),
    "yaw": ("yaw",),
    "pitch": ("pitch",),
    "roll": ("roll",),
    "time": ("time", "t", "timestamp", "seconds"),
}
_SECONDS = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0}
_CLOCK = 1e8  # seconds, from which a time is a date and no time into a recording


class Poses(NamedTuple):
    """R rows of a file.

    Attributes:
        places: (R, 3) in metres; or latitude and longitude in degrees, and altitude.
        is_geographic: which of those.
        angles: (R, 3) yaw, pitch and roll in degrees, if the file has any.
        time: (R,) in seconds from the recording's start, if the file has it.
    """

    places: np.ndarray
    is_geographic: bool = False
    angles: np.ndarray | None = None
    time: np.ndarray | None = None


def read_poses(path: str | os.PathLike) -> Poses:
    """A table with named columns, or any file of positions."""
    path = Path(path)
    with reading(path):
        refuse_by_name(path)
        table = None if by_content(first_bytes(path)) else Table(path)
        if table is not None and (named := _named_columns(table)):
            if is_geographic := {"latitude", "longitude"} <= set(named):
                zero = 0 * named["latitude"]
                places = np.c_[named["latitude"], named["longitude"], named.get("altitude", zero)]
                if (abs(places[:, :2]) > (90, 360)).any():
                    raise Refusal(
                        "has a latitude or a longitude out of range; give decimal degrees"
                    )
            else:
                places = _in_space(from_table(table, POSITIONS).values)
            return Poses(places, is_geographic, _angles(named), named.get("time"))
    return Poses(_in_space(read_positions(path)))


def read_headings(path: str | os.PathLike) -> np.ndarray:
    """Read rows (T, 2) of seconds from the recording's start, and compass headings in degrees."""
    with reading(Path(path)):
        refuse_by_name(Path(path))
        named = _named_columns(table := Table(Path(path)))
        if {"time", "heading"} <= set(named):
            return np.c_[named["time"], named["heading"]]
        if named or table.width != 2:
            raise Refusal("needs a time and a heading in each row; use the header time,heading")
        return np.c_[_times(table, 0, []), _numbers(table, 1)]


def _named_columns(table: Table) -> dict[str, np.ndarray]:
    """Return a table's columns by name, in metres, degrees and seconds."""
    headings = [words(" ".join(cells)) for cells in zip(*table.headings(), strict=True)]
    named = {}
    for name, spellings in _NAMES.items():
        columns = [n for n, heading in enumerate(headings) if set(heading) & set(spellings)]
        # Of "heading" and "heading accuracy", the shorter is the thing itself.
        if (column := min(columns, key=lambda n: len(headings[n]), default=None)) is None:
            continue
        if name == "time":
            named[name] = _times(table, column, headings[column])
        else:
            units = (POSITIONS if name == "altitude" else DIRECTIONS).units
            named[name] = _numbers(table, column) * _factor(headings[column], units)
    return named


def _angles(named: dict[str, np.ndarray]) -> np.ndarray | None:
    if {"heading", "yaw"} <= set(named):
        raise Refusal("has both a heading and a yaw; keep one")
    yaw = 90 - named["heading"] if "heading" in named else named.get("yaw")
    given = [yaw, named.get("pitch"), named.get("roll")]
    if all(angle is None for angle in given):
        return None
    return np.stack(np.broadcast_arrays(*(0.0 if angle is None else angle for angle in given)), -1)


def _times(table: Table, column: int, heading: list[str]) -> np.ndarray:
    """Dates and times of day count from the first row."""
    if column in table.columns:
        times = _numbers(table, column) * _factor(heading, _SECONDS)
        times -= times[0] * (times[0] > _CLOCK)
    else:
        times = np.array([_moment(row[column], line) for line, row in table.cells()])
        times -= times[0]
    if (np.diff(times) < 0).any():
        raise Refusal("has a time that goes backward; sort its rows by time")
    return times


def _moment(cell: str, line: int) -> float:
    try:
        moment = datetime.fromisoformat(cell if "-" in cell[:8] else f"2000-01-01T{cell}")
    except ValueError:
        raise Refusal(f"line {line}: {cell[:40]!r} is no time; give seconds, or ISO 8601") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _numbers(table: Table, column: int) -> np.ndarray:
    values = np.array(list(table.numbers([column])))[:, 0]
    if (unusable := ~np.isfinite(values) | (values.imag != 0)).any():
        line, _ = list(table.cells())[unusable.argmax()]
        raise Refusal(f"line {line} has an empty or NaN cell; fill it in, or remove the row")
    return values.real


def _factor(heading: Sequence[str], units: dict[str, float]) -> float:
    return next((units[word] for word in heading if word in units), 1.0)


def _in_space(places: np.ndarray) -> np.ndarray:
    return np.pad(places, [(0, 0), (0, 3 - places.shape[1])])
