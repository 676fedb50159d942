"""Sensor positions and pilot directions in tables of text."""

import os
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jade_torch.readers.errors import Refusal
from jade_torch.readers.orientation import by_row, is_numbered
from jade_torch.readers.quantities import Quantity
from jade_torch.readers.table import Doubt, Table, is_index, words
from jade_torch.readers.units import Units, table_units

TITLE_WORDS = {"array", "ring", "geometry", "layout", "positions", "coordinates", "directions"}


class Rows(NamedTuple):
    """Coordinates from a file.

    Attributes:
        values: One row for each sensor or pilot.
        units: What the file says of their unit, which they have been converted from.
        doubt: Whether a first row of 0, 1 looks more like a heading or like data, if it has one.
    """

    values: np.ndarray
    units: Units = Units()
    doubt: Doubt | None = None

    @property
    def has_unit(self) -> bool:
        """Whether they are known to be in metres, or in degrees."""
        return self.units.is_stated

    def settled(
        self, path: str | os.PathLike, fits: Callable[[int], bool] | None = None
    ) -> np.ndarray:
        """The values, without a first row that is a heading. `fits` says how many there can be."""
        for note in self.units.notes:
            warnings.warn(f"{path}: {note}", stacklevel=2)
        if self.doubt is None:
            return self.values
        readings = [self.values, self.values[1:]]
        if len(possible := [rows for rows in readings if fits and fits(len(rows))]) == 1:
            return possible[0]
        cure = "put a header with the columns' names in its place, or above it"
        if self.doubt == "heading":
            raise ValueError(f"{path}: its first row could be data or pandas's heading; {cure}")
        warnings.warn(f"{path}: its first row was taken for data; if unsure, {cure}", stacklevel=2)
        return self.values


def from_table(table: Table, quantity: Quantity) -> Rows:
    """The coordinates in a table, in the quantity's own unit."""
    headings = [row for row in table.headings() if not all(map(is_index, row))]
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
    if all(places[:2]):  # Each coordinate has a row, which begins with its name.
        order = [place[0] for place in places if place]
        units = table_units(table, [labels[n] for n in order], table.preamble, quantity)
        return Rows(values[order].T * units.factors, units)
    rows = _without_index(by_row(values, quantity), quantity)
    units = table_units(table, [""], table.preamble, quantity)
    is_plain = rows.shape == values.shape and not headings and not has_index
    return Rows(rows * units.factors, units, table.first_row_doubt if is_plain else None)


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


def _without_index(values: np.ndarray, quantity: Quantity) -> np.ndarray:
    """The coordinates in a table that has no header."""
    count, width = values.shape
    widths = range(2, len(quantity.axes) + 1)
    numbered = is_numbered(values)
    if numbered and width == widths[-1] + 1:
        return values[:, 1:]
    if width not in widths or (numbered and width > 2 and count > 2):
        raise Refusal(f"the meaning of its columns is unclear; add a header: {quantity.header}")
    return values
