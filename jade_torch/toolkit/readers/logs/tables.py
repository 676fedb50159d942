"""Logs and bearings in a table, whose header says what each column is."""

import csv
import math
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jade_torch.names import FREQUENCIES, LENGTHS, with_plurals
from jade_torch.toolkit.readers.clock import DAY, unix_time
from jade_torch.toolkit.readers.errors import Refusal
from jade_torch.toolkit.readers.logs.devices import CUT_SHORT, KNOT
from jade_torch.toolkit.readers.logs.log import Log
from jade_torch.toolkit.readers.table import ASIDE, DELIMITERS, is_number, open_text, words
from jade_torch.toolkit.readers.units import DIRECTIONS, POSITIONS, WAVELENGTHS, agreed, mentions

_SECONDS = with_plurals(
    {
        "s sec second": 1.0,
        "msec milli millisec millisecond": 1e-3,
        "\N{MICRO SIGN}s \N{GREEK SMALL LETTER MU}s us usec micro microsecond": 1e-6,
        "ns nsec nano nanosecond": 1e-9,
        "min minute": 60.0,
        "h hour": 3600.0,
    }
) | {"ms": 1e-3}
_SPEEDS = with_plurals(
    {"m mp": 1.0, "km kmh kph kmph": 1 / 3.6, "kn kt knot": KNOT, "mph": 0.44704, "ft fp": 0.3048}
) | {"ms": 1.0}
_DEGREES = DIRECTIONS.units
# The words for each quantity, and its units.
_QUANTITIES: dict[str, tuple[str, dict[str, float]]] = {
    "time": ("time t timestamp datetime seconds utc unix epoch millis elapsed", _SECONDS),
    "date": ("date", {}),
    "latitude": ("latitude lat", _DEGREES),
    "longitude": ("longitude lon long lng", _DEGREES),
    "x": ("x east easting", LENGTHS),
    "y": ("y north northing", LENGTHS),
    "z": ("z up height altitude alt ele elevation", LENGTHS),
    "speed": ("speed velocity sog", _SPEEDS | {"s": 0.0, "h": 0.0}),
    "heading": ("heading hdg compass", _DEGREES),
    "course": ("course cog track direction bearing", _DEGREES),
    "yaw": ("yaw", _DEGREES),
    "pitch": ("pitch", _DEGREES),
    "roll": ("roll", _DEGREES),
    "fix": ("fix", {}),
    "station": ("station name site", {}),
}
_OF_BEARINGS = {
    "course": ("course cog", _DEGREES),
    "z": ("z up height altitude alt", LENGTHS),
    "bearing": ("bearing", _DEGREES),
    "relative bearing": ("relative", _DEGREES | {"bearing": 0.0}),
    "bearing error": ("error std sigma sd", _DEGREES | {"bearing": 0.0}),
    "azimuth": ("azimuth az", _DEGREES),
    "frequency": ("frequency freq", FREQUENCIES),
    "target": ("target source transmitter collar tag", {"id": 0.0, "name": 0.0}),
}
# Words that change nothing of what a column is, and words that make it something else.
_NEUTRAL = "gps gnss location loc pos position true wgs 84 utm decimal angle over ground of in type"
_NEUTRAL += " quality compass stamp since 1970 iso 8601 logging txt"
_OTHER = "accuracy acc error err std sd sigma variance var uncertainty rate valid offset zone dop"
_OTHER += " relative home wind gimbal start accel accelerometer gyro mag ref"
# These may have any other word beside them, as long as no other column comes as near.
_LOOSE = "time", "latitude", "longitude", "heading", "yaw", "pitch", "roll", "bearing", "azimuth"
_SPARE = "time", "z", "speed", "fix", "station"  # of which the first column serves as well as any
_TEXTS = "station", "target"
_UNCONVERTED = "days weeks samples ticks frames mil mils arcmin arcsec turns"
_BLANK = "", "-", "na", "n/a", "nan", "null", "none"
_COMPASS = {"n", "north", "e", "east", "s", "south", "w", "west"}
_HEMISPHERES = {"latitude": ({"s"}, {"south"}), "longitude": ({"w"}, {"west"})}  # the negative ones
_NO_FIX = "0", "false", "none", "v"
_CLOCK = 1e8  # seconds, from which a time is a date and no time into a recording
_SAMPLE_LINES = 100


class _Column(NamedTuple):
    title: str
    cells: Sequence[str]
    factor: float | None  # of the unit in its title, if that has one


def from_table(path: Path, head: str, of_bearings: bool) -> Log | None:
    """Read a table whose text begins with `head`; or give None if no line of that is a header."""
    quantities = _QUANTITIES | (_OF_BEARINGS if of_bearings else {})
    if not (found := _header(head.splitlines()[:_SAMPLE_LINES], quantities)):
        return None
    delimiter, start, titles = found
    notes: list[str] = []
    rows = list(_rows(path, delimiter, start, titles, notes))
    first = {*words(" ".join(rows[0]))} if rows else set()
    if first & {*_SECONDS, *_DEGREES, *LENGTHS} and not any(map(str.isdigit, first)):  # of units
        titles = [f"{a} {b}".strip() for a, b in zip(titles, rows.pop(0), strict=True)]
    if not rows:
        raise Refusal("has no rows under its header; give a whole file")

    chosen = _chosen(titles, quantities)
    columns = {}
    for name, n in chosen.items():
        units = quantities[name][1]
        columns[name] = _Column(
            titles[n], [row[n] for row in rows], units.get(_unit(titles[n], units))
        )
    taken = ", ".join(f"{titles[n]!r} for the {name}" for name, n in chosen.items())
    unread = [repr(title) for n, title in enumerate(titles) if title and n not in chosen.values()]
    notes.insert(0, f"took {taken}" + f"; did not read {', '.join(unread)}" * bool(unread))
    for name in columns.keys() & {"heading", "bearing", "course"}:
        if "magnetic" in words(columns[name].title):
            notes.append(f"its {name} is magnetic, and was taken for true: add the declination")

    log = Log({}, notes=tuple(notes))
    if "time" in columns:
        log = _with_times(log, columns.pop("time"), columns.get("date"))
    for name in columns.keys() - {"date", "fix"}:
        column = columns[name]
        if name in _TEXTS:
            log.columns[name] = np.array([cell.strip() for cell in column.cells], object)
        else:
            log.columns[name] = _numbers(column) * (column.factor or 1)
    for name in columns.keys() & _HEMISPHERES:
        if {*words(columns[name].title)} & _COMPASS in _HEMISPHERES[name]:
            log.columns[name] = -abs(log.columns[name])
    if "fix" in columns:
        is_lost = [cell.strip().lower() in _NO_FIX for cell in columns["fix"].cells]
        for name in log.columns.keys() & {"time", "latitude", "x"}:
            log.columns[name][is_lost] = np.nan
    return _in_metres(log, columns, head.splitlines()[:start]) if "x" in columns else log


def _header(lines: list[str], quantities: dict) -> tuple[str, int, list[str]] | None:
    """Find the line that names most quantities; give its delimiter, its index and its titles."""

    def named(titles: list[str]) -> int:
        ranks = ((name, _rank(t, name, quantities)) for name in quantities for t in titles[:100])
        count = len({name for name, rank in ranks if rank is not None})
        return count * (len(titles) > 1 and not any(map(is_number, titles)))

    options = [
        (delimiter, index, _split(line.lstrip("#% ")[:4096], delimiter))
        for delimiter in DELIMITERS
        for index, line in reversed([*enumerate(lines)])
        if len(words(line[:4096])) < 400 and any(map(str.isalpha, line[:4096]))
    ]
    best = max(options, key=lambda option: named(option[2]), default=None)
    return best if best and named(best[2]) > 1 else None


def _split(line: str, delimiter: str) -> list[str]:
    text = " ".join(line.split()) if delimiter == " " else line
    return [
        cell.strip()
        for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    ]


def _rank(title: str, name: str, quantities: dict) -> int | None:
    """Say how well a title names a quantity: 0 exactly, 1 with other words, or None."""
    (spellings, units), found = quantities[name], set(words(title))
    others = found - {*spellings.split(), *units, *_NEUTRAL.split(), *(["date"] * (name == "time"))}
    is_compass = name == "heading" and found & {"bearing", "course"}
    if found.isdisjoint(spellings.split()) or is_compass or others & {*_OTHER.split()}:
        return None
    if name in ("relative bearing", "bearing error") and "bearing" not in found:
        return None
    return 0 if not others else 1 if name in _LOOSE or others & WAVELENGTHS else None


def _chosen(titles: list[str], quantities: dict) -> dict[str, int]:
    """Choose the column of each quantity that the table has."""
    chosen: dict[str, int] = {}
    for name in quantities:
        ranks = {
            n: r for n, t in enumerate(titles) if (r := _rank(t, name, quantities)) is not None
        }
        best = [n for n in ranks if ranks[n] == min(ranks.values()) and n not in chosen.values()]
        if name == "time":  # a clock says more than a count of seconds
            best.sort(key=lambda n: not {"utc", "datetime", "timestamp"} & {*words(titles[n])})
        if best[1:] and name not in _SPARE:
            raise Refusal(
                f"{titles[best[0]]!r} and {titles[best[1]]!r} could both be the {name}; rename or "
                "remove one"
            )
        chosen |= {name: best[0]} if best else {}
    if "time" not in chosen and "date" in chosen:
        chosen["time"] = chosen.pop("date")
    is_geographic = {"latitude", "longitude"} <= chosen.keys()
    spare = ["x", "y"] if is_geographic else ["latitude", "longitude"]
    spare += ["x", "y"] * (not {"x", "y"} <= chosen.keys())
    spare += ["course"] * ("heading" in chosen) + ["azimuth"] * ("bearing" in chosen)
    return {name: n for name, n in sorted(chosen.items(), key=lambda e: e[1]) if name not in spare}


def _rows(
    path: Path, delimiter: str, start: int, titles: list[str], notes: list[str]
) -> Iterator[list[str]]:
    """Yield the rows under the header, as wide as it is."""
    width, short = len(titles), 0
    needed = max(n for n, title in enumerate(titles, 1) if title)
    has_names = bool(set(words(titles[0])) & {"station", "name", "site"})
    with open_text(path) as file:
        lines: Iterator[str] = islice(file, start + 1, None)
        lines = (" ".join(line.split()) for line in lines) if delimiter == " " else lines
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        for row in reader:
            if not any(row) or row == titles:
                continue
            if not row[0][:1].isdigit() and ASIDE.match(row[0]):
                is_name = has_names and len(row) >= needed and row[0][1:2].strip().isalnum()
                if not (is_name and row[0][0] in "#%") or not any(row[1:]):
                    continue
            if short or (len(row) > width and any(map(str.strip, row[width:]))):
                line = short or start + 1 + reader.line_num
                raise Refusal(f"line {line} does not have {needed} cells; complete or fix it")
            if len(row) < needed:
                short = start + 1 + reader.line_num
            else:
                yield row if len(row) == width else (row + [""] * width)[:width]
    notes += [CUT_SHORT] * bool(short)


def _unit(title: str, units: dict[str, float]) -> str:
    """Return the last of the `units` that a title names, or "". Only a final "in" is inches."""
    *others, last = words(title)
    if last in _UNCONVERTED.split():
        raise Refusal(f"the unit of {title!r} is not read; convert it to seconds or degrees")
    named = [word for word in others if word != "in"] + [last]
    return next(filter(units.get, reversed(named)), "")


def _numbers(column: _Column) -> np.ndarray:
    """Read a column's numbers, with NaN for a blank."""
    try:
        return np.array([cell or "nan" for cell in column.cells], float)
    except ValueError:
        pass
    text = "\0".join(column.cells).replace("\N{MINUS SIGN}", "-").replace("°", "").lower()
    if "," in text and "." in text:
        raise Refusal(f"column {column.title!r} has both commas and points; use one decimal mark")
    values = []
    for cell in text.replace(",", ".").split("\0"):
        try:
            values.append(math.nan if cell.strip() in _BLANK else float(cell))
        except ValueError:
            raise Refusal(
                f"{cell[:40]!r} in column {column.title!r} is not a number; give plain decimals"
            ) from None
    return np.array(values)


def _with_times(log: Log, column: _Column, date: _Column | None) -> Log:
    cells = [cell.strip() for cell in column.cells]
    first = next(filter(None, cells), "")
    if is_number(first) or not first:
        times = _numbers(column)
        typical = np.nanmedian(times)
        # Of seconds, milliseconds and so on, only one puts a Unix time in these decades.
        own = [unit for unit in (1, 1e-3, 1e-6, 1e-9) if 3 * _CLOCK < typical * unit < 50 * _CLOCK]
        steps = np.diff(times)
        if not (column.factor or own) and (
            typical > _CLOCK or (len(steps) > 9 and np.nanmedian(steps) >= 50)
        ):
            raise Refusal(
                f"the unit of {column.title!r} is unclear; name it, as in time_s or time_ms"
            )
        times = times * (column.factor or min(own, default=1))
        is_utc = bool(np.nanmedian(times) > _CLOCK)
        return log._replace(columns={"time": times}, is_utc=is_utc)

    is_of_day = ":" in first[:3]
    if is_of_day and date is not None:
        cells = [
            cell and f"{day.strip()}T{cell}" for day, cell in zip(date.cells, cells, strict=True)
        ]
    elif is_of_day:
        cells = [
            cell and f"1970-01-01T{cell if cell[2:3] == ':' else '0' + cell}" for cell in cells
        ]
    times = np.empty(len(cells))
    try:
        for n, cell in enumerate(cells):
            times[n] = unix_time(cell.removesuffix(" UTC")) if cell else math.nan
    except ValueError:
        raise Refusal(
            f"{cell[:40]!r} is no time; give seconds, or ISO 8601 as in 2025-12-25T12:00:00Z"
        ) from None
    if is_of_day and date is None:
        known = np.isfinite(times)
        start = float(times[known][0])
        times[known] = np.unwrap(times[known] - start, period=DAY)
        return log._replace(columns={"time": times}, time_of_day=start)
    has_zone = first.endswith(("Z", "UTC")) or "+" in first or "-" in first[10:]
    is_stated = has_zone or "utc" in words(column.title)
    log = log._replace(columns={"time": times}, is_utc=True)
    return log if is_stated else log.noted("its times have no zone, and were taken for UTC")


def _in_metres(log: Log, columns: dict[str, _Column], above: list[str]) -> Log:
    """Give each of x, y and z that names no unit the one of the others, or of a title `above`."""
    axes = {name: columns[name] for name in "xyz" if name in columns}
    if all(column.factor for column in axes.values()):
        return log._replace(has_unit=True)
    named = (_unit(column.title, LENGTHS) for column in axes.values() if column.factor)
    titles = [*above, *(f"({unit})" for unit in named)]
    units = agreed([each for title in titles for each in mentions(title, POSITIONS)], POSITIONS)
    for name, column in axes.items():
        log.columns[name] *= 1 if column.factor else units.factors[0]
    return log._replace(has_unit=units.is_stated).noted(*units.notes)
