"""Logs in the formats that devices write: GPX, NMEA, gpsd's JSON and a KrakenSDR's own."""

import json
import math
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from xml.etree.ElementTree import iterparse

import numpy as np

from jade_torch.toolkit.readers.clock import unix_time
from jade_torch.toolkit.readers.errors import Refusal
from jade_torch.toolkit.readers.logs.log import Log
from jade_torch.toolkit.readers.table import open_text

KNOT = 1852 / 3600  # m/s
CUT_SHORT = "left out its last line, which was cut short"
_GPS = "time", "latitude", "longitude", "z", "course", "speed"
_SENTENCE = re.compile(r"\$[A-Z]{2}(?:RMC|GGA|HDT),.*")


def reader_for(head: str) -> Callable[[Path], Log] | None:
    """Choose by the text at a file's start."""
    marks = {
        r"<gpx[\s>]": _gpx,
        _SENTENCE.pattern: _nmea,
        r'"class"\s*:\s*"(VERSION|TPV|SKY|DEVICES)"': _gpsd,
        r"(?m)^\d{12,13},([^,\n]*,){4} ?(UCA|ULA|Custom),": _kraken,
    }
    return next((read for mark, read in marks.items() if re.search(mark, head)), None)


def json_lines(lines: Iterable[str], notes: list[str]) -> Iterator[dict]:
    """Yield the object on each line. If the last is cut short, say so in `notes`."""
    damaged = 0
    for number, line in enumerate(lines, 1):
        if line.strip() and damaged:
            raise Refusal(f"line {damaged} is damaged; correct or remove it")
        try:
            yield from [json.loads(line)] if line.strip() else ()
        except ValueError:
            damaged = number
    notes += [CUT_SHORT] * bool(damaged)


def _log(names: tuple[str, ...], rows: list[tuple], note: str, *notes: str) -> Log:
    columns = dict(zip(names, np.array(rows, float).reshape(-1, len(names)).T, strict=True))
    if np.isnan(columns["time"]).all():
        del columns["time"]
    return Log(columns, True, (note, *notes))


def _gpx(path: Path) -> Log:
    """Read the points of its tracks, or else its waypoints. gpxpy would take a minute for a day."""
    points: dict[str, list[tuple]] = {"trkpt": [], "rtept": [], "wpt": []}
    names, notes = [], []
    try:
        for _, point in iterparse(path):
            if (kind := point.tag.rpartition("}")[2]) in points:
                own = {each.tag.rpartition("}")[2]: each.text for each in point.iter()}
                time = unix_time(text.strip()) if (text := own.get("time")) else None
                place = [point.get(name) for name in ("lat", "lon") if own.get("fix") != "none"]
                others = own.get("ele"), own.get("course"), own.get("speed")
                points[kind].append((time, *(place or [None] * 2), *others))
                names += [own.get("name") or ""] * (kind == "wpt")
                point.clear()
    except SyntaxError as error:
        # Expat's codes for a file that ends inside an element, a token or a character.
        if getattr(error, "code", 0) not in (3, 5, 6):
            raise
        notes.append(CUT_SHORT)
    if rows := points["trkpt"] or points["rtept"]:
        return _log(_GPS, rows, "read as a GPX track", *notes)
    log = _log(_GPS, points["wpt"], "read as GPX waypoints", *notes)
    return log._replace(columns=log.columns | {"station": np.array(names, object)})


def _nmea(path: Path) -> Log:
    """Read each RMC sentence, with the altitude of the last GGA and the heading of a recent HDT."""
    import pynmea2

    rows, damaged, altitude, heading = [], 0, "", ""
    with open_text(path) as file:
        for found in filter(None, map(_SENTENCE.search, file)):
            text = found[0][: found[0].find("*") + 3] if "*" in found[0] else found[0]
            try:
                # A line without its end may have lost its checksum, and more.
                fields = pynmea2.parse(text, check=not found.string.endswith("\n")).data
                if text[3:6] == "GGA":
                    altitude = fields[8]
                elif text[3:6] == "HDT":
                    heading = fields[0]
                else:
                    rows.append((*_rmc(*fields[:9]), altitude or None, heading or None))
                    heading = ""
            except (ValueError, LookupError, TypeError):
                damaged += 1
    if not rows:
        raise Refusal("has no whole RMC sentence; have the receiver send those")
    names = "time", "latitude", "longitude", "course", "speed", "z", "heading"
    notes = [f"left out {damaged} damaged sentences"] * bool(damaged)
    return _log(names, rows, "read as NMEA, of which RMC, GGA and HDT are used", *notes)


def _rmc(
    clock: str,
    status: str,
    y: str,
    north: str,
    x: str,
    east: str,
    knots: str,
    course: str,
    day: str,
) -> tuple:
    if status != "A":
        return (None,) * 5

    def degrees(text: str, is_negative: bool) -> float:
        whole, minutes = divmod(float(text), 100)
        return (whole + minutes / 60) * (-1 if is_negative else 1)

    time = unix_time(f"{19 + (day[4:] < '80')}{day[4:]}{day[2:4]}{day[:2]}T{clock}Z")
    speed = KNOT * float(knots or math.nan)
    return time, degrees(y, north == "S"), degrees(x, east == "W"), float(course or math.nan), speed


def _gpsd(path: Path) -> Log:
    rows, notes = [], ["read as gpsd's JSON, of which the class TPV is used"]
    with open_text(path) as file:
        for report in json_lines((line * ('"SKY"' not in line) for line in file), notes):
            if report.get("class") == "TPV":
                get = (report if report.get("mode", 0) >= 2 else {}).get
                time = unix_time(time) if isinstance(time := get("time"), str) else time
                altitude = get("altHAE", get("alt", get("altMSL")))
                rows.append((time, get("lat"), get("lon"), altitude, get("track"), get("speed")))
    return _log(_GPS, rows, *notes)


def _kraken(path: Path) -> Log:
    rows, stations, shapes, notes = [], [], set(), []
    with open_text(path) as file:
        for number, line in enumerate(file, 1):
            if len(fields := line.split(",", 11)) == 12:
                milliseconds, *others = (float(fields[n]) for n in (0, 1, 4, 8, 9, 10))
                rows.append((milliseconds / 1000, *others))
                stations.append(fields[7].strip())
                shapes.add(fields[5].strip())
            elif line.strip() and line.endswith("\n"):
                raise Refusal(f"line {number} has too few fields; correct or remove it")
            elif line.strip():
                notes.append(CUT_SHORT)
    notes += ["a line cannot tell its two sides apart, so check the side"] * ("ULA" in shapes)
    names = "time", "relative bearing", "frequency", "latitude", "longitude", "course"
    note = "read as a KrakenSDR's log, whose confidence, power and spectrum are not used"
    log = _log(names, rows, note, *notes)
    latitude, longitude = log.columns["latitude"], log.columns["longitude"]
    latitude[(latitude == 0) & (longitude == 0)] = np.nan
    return log._replace(columns=log.columns | {"station": np.array(stations, object)})
