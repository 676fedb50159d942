"""Sensor positions and pilot directions, from any file that can hold them."""

import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pymap3d

from jade_torch.toolkit.readers.errors import Refusal, first_bytes, reading, refuse_by_name
from jade_torch.toolkit.readers.logs import tables
from jade_torch.toolkit.readers.matrices import is_numbered, leaf, oriented
from jade_torch.toolkit.readers.registry import FORMATS, by_content
from jade_torch.toolkit.readers.table import Doubt, Table, is_index, open_text, read_text, words
from jade_torch.toolkit.readers.units import (
    DIRECTIONS,
    POSITIONS,
    Quantity,
    Units,
    agreed,
    mentions,
    table_units,
)

TITLE_WORDS = {"array", "ring", "geometry", "layout", "positions", "coordinates", "directions"}


class Rows(NamedTuple):
    """Coordinates from a file.

    Attributes:
        values: One row for each sensor or pilot.
        units: What the file says of their unit, which they have been converted from.
        doubt: Whether a first row of 0, 1 looks more like a heading or like data, if it has one.
        other: The matrix read the other way, if that gives another number of rows.
        guess: What was assumed of the way in which it lies.
        channel_map: Each sensor's channel in a recording, from 0, if the file says.
    """

    values: np.ndarray
    units: Units = Units()
    doubt: Doubt | None = None
    other: np.ndarray | None = None
    guess: str | None = None
    channel_map: tuple[int, ...] | None = None

    @property
    def has_unit(self) -> bool:
        """Whether they are known to be in metres, or in degrees."""
        return self.units.is_stated

    def settled(
        self, path: str | os.PathLike, fits: Callable[[int], bool] | None = None
    ) -> np.ndarray:
        """The reading of the file that `fits`, which says how many rows there can be."""
        readings = [self.values, self.values[1:] if self.doubt else None, self.other]
        choices = [rows for rows in readings if rows is not None]
        possible = [rows for rows in choices if len(choices) > 1 and fits and fits(len(rows))]
        values, notes = self.values, list(self.units.notes)
        cure = "put a header with the columns' names in its place, or above it"
        if len({len(rows) for rows in possible}) == 1:
            values = possible[0]
        elif self.doubt == "heading":
            raise ValueError(f"{path}: its first row could be data or pandas's heading; {cure}")
        elif self.doubt:
            notes.append(f"its first row was taken for data; if unsure, {cure}")
        elif self.guess:
            notes.append(f"{self.guess}; if unsure, give them as a CSV with the header x,y,z")
        for note in notes:
            warnings.warn(f"{path}: {note}", stacklevel=2)
        return values


def from_table(table: Table, quantity: Quantity) -> Rows:
    """The coordinates in a table, in the quantity's own unit."""
    headings = [row for row in table.headings() if not all(map(is_index, row))]
    headings = [row for row in headings if not _is_remark(row, table, quantity)]
    names = [words(" ".join(cells)) for cells in zip(*headings, strict=True)]
    matches = [[n for n, name in enumerate(names) if set(name) & set(a)] for a in quantity.axes]
    columns = [match[0] for match in matches if match]
    if all(matches[:2]) and len(set(columns)) == sum(map(len, matches)):
        named = next(n for n, row in enumerate(headings) if _names_axis(row, quantity))
        # A row of units may follow the names.
        cells = [" ".join(row[column] for row in headings[named:]) for column in columns]
        titles = [row for row in table.preamble if row[: table.width] not in headings[named:]]
        units = table_units(table, cells, titles, quantity)
        return Rows(_values(table, columns) * units.factors, units)
    is_foreign = not all(_is_title(row, quantity) for row in headings)
    if is_foreign or any(_names_axis(row, quantity) and len(row) > 1 for row in table.preamble):
        raise Refusal(f"its header is not understood; use {quantity.header}")
    # pandas leaves the heading of its index empty.
    has_index = bool(table.preamble) and table.preamble[-1][:2] == ["", "0"]
    values = _values(table, table.columns[has_index:])
    labels = [row[0] for _, row in table.cells()] if len(values) <= len(quantity.axes) else []
    places = [
        [n for n, label in enumerate(labels) if set(words(label)) & set(a)] for a in quantity.axes
    ]
    is_compass = all(places[:2]) and "north" in words(labels[places[1][0]])
    # Sensors, too, may be named East and North.
    may_be_sensors = is_compass and values.shape[1] <= len(quantity.axes)
    if all(places[:2]) and not (may_be_sensors and sum(map(bool, places)) < len(labels)):
        # Each coordinate has a row, which begins with its name.
        order = [place[0] for place in places if place]
        units = table_units(table, [labels[n] for n in order], table.preamble, quantity)
        guess = "took East and North for coordinates, and not sensors" if may_be_sensors else None
        return Rows(values[order].T * units.factors, units, guess=guess)
    rows, other, guess = oriented(values, quantity)
    if rows is not values and len(rows) > len(quantity.axes) and not _is_unclear(values, quantity):
        rows, other = values, rows  # The first column counts the rows.
    is_plain = rows is values and not headings and not has_index
    if _is_unclear(rows, quantity):
        raise Refusal(f"the meaning of its columns is unclear; add a header: {quantity.header}")
    if rows.shape[1] > len(quantity.axes):
        rows, is_plain = rows[:, 1:], False
    units = table_units(table, [""], table.preamble, quantity)
    other = None if other is None or _is_unclear(other, quantity) else other * units.factors
    doubt = table.first_row_doubt if is_plain else None
    return Rows(rows * units.factors, units, doubt, other, guess)


def _is_remark(row: list[str], table: Table, quantity: Quantity) -> bool:
    """Such as "# all in cm", whose words would otherwise go one to each column."""
    names = words(" ".join(row))
    is_comment = not any(row == cells[: table.width] for cells in table.preamble)
    is_phrase = names[-2:-1] in (["in"], ["unit"], ["units"]) and names[-1] != "in"
    return is_comment and is_phrase and not _names_axis(row, quantity)


def _is_title(row: list[str], quantity: Quantity) -> bool:
    """Such as "# sensor positions" or "# units: mm", which may have a word for each column."""
    names = set(words(" ".join(row)))
    is_setting = any(cell.endswith((":", "=")) for cell in row)
    return (
        is_setting or bool(names & TITLE_WORDS) or names <= {"in", "unit", "units", *quantity.units}
    )


def _names_axis(row: list[str], quantity: Quantity) -> bool:
    return any(word in quantity.axes[0] for cell in row for word in words(cell))


def _values(table: Table, columns: list[int]) -> np.ndarray:
    values = np.array(list(table.numbers(columns)))
    unusable = (~np.isfinite(values) | (values.imag != 0)).any(axis=1)
    if unusable.any():
        line, _ = list(table.cells())[unusable.argmax()]
        raise Refusal(f"line {line} has an empty, NaN, infinite or complex cell; correct it")
    return values.real


def _is_unclear(values: np.ndarray, quantity: Quantity) -> bool:
    """Whether a bare table has the wrong width, or a first column that may be x or an index."""
    width, most = values.shape[1], len(quantity.axes)
    if width > most or width < 2:
        return not (width == most + 1 and is_numbered(values))
    return width > 2 and is_numbered(values) and bool(np.ptp(values[:, 1:], axis=0).any())


# The readers themselves.

LARGEST_TEXT = 2**22  # bytes of XML or libconfig
MOST_POINTS = 4096  # A longer matrix is taken for samples.
METRES = Units(is_stated=True)


def position_rows(path: str | os.PathLike) -> Rows:
    """Read positions (N, 2) or (N, 3) in float64, in metres if the file names a unit."""
    path = Path(path)
    with reading(path):
        head, suffix = first_bytes(path), path.suffix.lower()
        refuse_by_name(path)
        if suffix in (".xml", ".cfg"):
            if path.stat().st_size > LARGEST_TEXT:
                raise Refusal("is too large for a geometry; name the file of the positions")
            rows = (_acoular if suffix == ".xml" else _odas)(path)
        elif name := by_content(head):
            rows = _from_variables(
                path, "pt" if suffix in FORMATS["pt"].suffixes else name, POSITIONS
            )
        else:
            try:
                return from_table(Table(path), POSITIONS)
            except Refusal:
                if (surveyed := _surveyed(path)) is None:
                    raise
                return surveyed
        if rows.values.shape[1:] not in ((2,), (3,)) or not np.isfinite(rows.values).all():
            raise Refusal("gives no finite x, y or x, y, z for each sensor; correct it")
        return rows


def direction_rows(path: str | os.PathLike) -> Rows:
    """Read azimuths and elevations (P, 2) in degrees."""
    with reading(Path(path)):
        refuse_by_name(Path(path))
        if by_content(first_bytes(Path(path))) == "octave":
            rows = _from_variables(Path(path), "octave", DIRECTIONS)
        else:
            rows = from_table(Table(Path(path)), DIRECTIONS)
        if not np.isfinite(rows.values).all():
            raise Refusal("has a direction that is not finite; correct it")
        if (np.abs(rows.values[:, 1]) > 90.01).any():  # The margin admits π/2 rounded up.
            raise Refusal("has an elevation beyond 90°; put azimuth first, or add a header")
        return rows


def read_positions(path: str | os.PathLike) -> np.ndarray:
    """Read positions where nothing else says how many sensors there are."""
    return position_rows(path).settled(path)


def read_directions(path: str | os.PathLike) -> np.ndarray:
    """Read directions where nothing else says how many pilots there are."""
    return direction_rows(path).settled(path)


def _from_variables(path: Path, file_format: str, quantity: Quantity) -> Rows:
    listing = FORMATS[file_format].variables
    matrices = {
        name: value
        for name, value in (listing(path) if listing else {}).items()
        if not (value.is_complex or value.is_hollow) and len(value.shape) == 2
        if 2 <= min(value.shape) <= len(quantity.axes) and max(value.shape) <= MOST_POINTS
    }
    names = [name for name in matrices if leaf(name) == "positions_m"]
    names = names or [name for name in matrices if "pos" in leaf(name)]
    names = names or [name for name in matrices if matrices[name].size > 4] or list(matrices)
    if len(names) != 1:
        raise Refusal(
            "has no single real N×2 or N×3 matrix; name the positions positions_m"
            if quantity is POSITIONS
            else "has no single real N×2 matrix; save the directions alone"
        )
    matrix = matrices[names[0]]
    _, mark, suffix = leaf(names[0]).rpartition("_")
    found = mentions(f"unit: {suffix}", quantity) if mark else ()
    units = agreed([mention for mention in found if mention.kind != "unknown"], quantity)
    values = matrix.load().astype(float) * units.factors
    rows, other, guess = oriented(values, quantity, matrix.is_matlab)
    return Rows(rows, units, other=other, guess=guess)


def _surveyed(path: Path) -> Rows | None:
    """Read sites by latitude and longitude, or easting and northing, as metres from their mean."""
    with open_text(path) as file:
        head = file.read(2**16)
    names = set(words(head))
    if not ({"easting", "northing"} <= names or names & {"latitude", "lat"}):
        return None
    if (log := tables.from_table(path, head, of_bearings=False)) is None or log.places is None:
        return None
    if not np.isfinite(places := log.places).all():
        raise Refusal("has a sensor without its place; fill that in, or remove the row")
    if log.is_geographic:
        if (abs(places[:, :2]) > (90, 360)).any():
            raise Refusal("has a latitude or a longitude out of range; give decimal degrees")
        places = np.transpose(pymap3d.geodetic2enu(*places.T, *places[0]))
    note = f"{log.notes[0]}; +x is east and +y north, so `heading=90` gives compass bearings"
    values = (places - places.mean(0))[:, : 2 + ("z" in log.columns)]
    return Rows(values, METRES._replace(notes=(note,)))


def _acoular(path: Path) -> Rows:
    from defusedxml import ElementTree

    places = ElementTree.parse(path).iter("pos")
    points = [[float(place.get(axis, "nan")) for axis in "xyz"] for place in places]
    return Rows(np.array(points), METRES)


def _odas(path: Path) -> Rows:
    import libconf

    # A user's file must not make us read another.
    settings = libconf.loads(re.sub(r"(?m)^\s*@include.*", "", read_text(path)))
    points = np.array(
        [sensor["mu"] for sensor in settings.get("general", {}).get("mics", ())], float
    )
    channels = settings.get("mapping", {}).get("map")
    if channels is None:
        return Rows(points, METRES)
    usable = {channel for channel in channels if isinstance(channel, int) and channel > 0}
    if len(usable) == len(channels) == len(points):
        return Rows(points, METRES, channel_map=tuple(channel - 1 for channel in channels))
    note = "ignored mapping.map, which does not give each microphone its own channel, from 1"
    return Rows(points, METRES._replace(notes=(note,)))
