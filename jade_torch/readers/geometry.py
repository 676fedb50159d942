"""Sensor positions and pilot directions from CSV files."""

import math
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jade_torch.readers.errors import Refusal, reading
from jade_torch.readers.table import Table, words


class Quantity(NamedTuple):
    """What a table's headings may say.

    Attributes:
        axes: The accepted names of each coordinate. The first two coordinates are required.
        units: The factor that each accepted unit brings.
        header: A header to suggest.
    """

    axes: tuple[tuple[str, ...], ...]
    units: dict[str, float]
    header: str


def _units(factors: dict[str, float]) -> dict[str, float]:
    return {
        name + plural: factor
        for names, factor in factors.items()
        for name in names.split()
        for plural in ("", "s")
    }


POSITIONS = Quantity(
    (("x", "east"), ("y", "north"), ("z", "up", "height")),
    _units(
        {
            "m metre meter": 1.0,
            "cm centimetre centimeter": 0.01,
            "mm millimetre millimeter": 0.001,
            "km kilometre kilometer": 1000.0,
            "in inch inches": 0.0254,
            "ft foot feet": 0.3048,
        }
    ),
    "x,y,z or x_mm,y_mm,z_mm",
)
DIRECTIONS = Quantity(
    (("azimuth", "az", "azim"), ("elevation", "el", "elev")),
    _units({"deg degree": 1.0, "rad radian": 180 / math.pi}),
    "azimuth,elevation or azimuth_rad,elevation_rad",
)
FILLER_WORDS = {"pos", "position", "coord", "coordinate", "angle", "sensor", "mic", "antenna"}
TITLE_WORDS = {"array", "ring", "geometry", "layout", "positions", "coordinates", "directions"}


def read_positions(path: str | os.PathLike) -> np.ndarray:
    """(N, 2) or (N, 3) float64 positions, converted to metres if the file names a unit."""
    with reading(Path(path)):
        return _read(Table(Path(path)), POSITIONS)


def read_directions(path: str | os.PathLike) -> np.ndarray:
    """(P, 2) float64 azimuth and elevation, in degrees."""
    with reading(Path(path)):
        directions = _read(Table(Path(path)), DIRECTIONS)
        if (np.abs(directions[:, 1]) > 90.01).any():  # The margin admits π/2 rounded up.
            raise Refusal("has an elevation beyond 90°; put azimuth first, or add a header")
        return directions


def _read(table: Table, quantity: Quantity) -> np.ndarray:
    headings = table.headings()
    names = [words(" ".join(cells)) for cells in zip(*headings, strict=True)]
    matches = [[n for n, name in enumerate(names) if set(name) & set(a)] for a in quantity.axes]
    columns = [match[0] for match in matches if match]
    if all(matches[:2]) and len(set(columns)) == sum(map(len, matches)):
        named = next(n for n, row in enumerate(headings) if _names_axis(row, quantity))
        # A row of units may follow the names.
        cells = [" ".join(row[column] for row in headings[named:]) for column in columns]
        titles = [row for row in table.preamble if row[: table.width] not in headings[named:]]
        return _values(table, columns) * _factors(cells, titles, table.first_row, quantity)
    # A title such as "# sensor positions" can happen to have one word for each column.
    is_foreign = any(TITLE_WORDS.isdisjoint(words(" ".join(row))) for row in headings)
    if is_foreign or any(_names_axis(row, quantity) and len(row) > 1 for row in table.preamble):
        raise Refusal(f"its header is not understood; use {quantity.header}")
    values = _without_index(_values(table, table.columns), quantity)
    return values * _factors([""], table.preamble, table.first_row, quantity)


def _names_axis(row: list[str], quantity: Quantity) -> bool:
    return any(word in quantity.axes[0] for cell in row for word in words(cell))


def _values(table: Table, columns: list[int]) -> np.ndarray:
    values = np.array(list(table.numbers(columns)))
    unusable = (~np.isfinite(values) | (values.imag != 0)).any(axis=1)
    if unusable.any():
        line, _ = list(table.cells())[unusable.argmax()]
        raise Refusal(f"line {line} has an empty, NaN, infinite or complex cell; correct it")
    return values.real


def _without_index(values: np.ndarray, quantity: Quantity) -> np.ndarray:
    """The coordinates in a table that has no header."""
    count, width = values.shape
    widths = range(2, len(quantity.axes) + 1)
    numbered = values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all()
    if numbered and width == widths[-1] + 1:
        return values[:, 1:]
    if width not in widths or (numbered and width > 2 and count > 2):
        raise Refusal(f"the meaning of its columns is unclear; add a header: {quantity.header}")
    return values


def _factors(
    headings: list[str], titles: list[list[str]], first_row: list[str], quantity: Quantity
) -> list[float]:
    """Each heading's unit; failing that, the one unit that the file names elsewhere."""
    mentioned = {cell.lower() for cell in first_row}
    for row in (*titles, headings):
        text = ["", *words(" ".join(row)), ""]
        for before, word, after in zip(text, text[1:], text[2:], strict=False):
            # "Radius 32 mm" and "radius_mm 32" say nothing about the columns.
            if before in ("in", "unit", "units") or not (before.isdigit() or after.isdigit()):
                mentioned.add(word)
    fallback = {quantity.units[word] for word in (mentioned - {"in"}) & quantity.units.keys()} or {
        1.0
    }
    known = FILLER_WORDS.union(quantity.units, *quantity.axes)
    factors = []
    for heading in headings:
        name = words(heading)
        units = [quantity.units[word] for word in name if word in quantity.units]
        if not known.issuperset(name) or (not units and len(fallback) > 1):
            raise Refusal(f"the unit of column {heading!r} is unclear; use {quantity.header}")
        factors.append(units[-1] if units else min(fallback))
    return factors
