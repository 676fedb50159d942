"""The unit of a table of coordinates."""

from typing import NamedTuple

from jade_torch.toolkit.readers.cells import words
from jade_torch.toolkit.readers.errors import Refusal
from jade_torch.toolkit.readers.quantities import FILLER_WORDS, Quantity
from jade_torch.toolkit.readers.table import Table
from jade_torch.toolkit.readers.titles import Mention, mentions


class Units(NamedTuple):
    """What a file says of the unit of its coordinates.

    Attributes:
        factors: To the quantity's own unit: one for each coordinate, or one for all.
        is_stated: Whether it names a unit that was converted.
        in_wavelengths: Whether it names that one instead.
        notes: What was assumed.
    """

    factors: tuple[float, ...] = (1.0,)
    is_stated: bool = False
    in_wavelengths: bool = False
    notes: tuple[str, ...] = ()


def table_units(
    table: Table, headings: list[str], titles: list[list[str]], quantity: Quantity
) -> Units:
    """Each heading's unit, or else the one that the file names elsewhere."""
    known = FILLER_WORDS.union(quantity.units, *quantity.axes)
    for heading in headings:
        if not known.issuperset(words(heading)):
            raise Refusal(f"the unit of column {heading!r} is unclear; use {quantity.header}")
    named = [[word for word in words(heading) if word in quantity.units] for heading in headings]
    own = [quantity.units[names[-1]] if names else None for names in named]
    rest = Units()
    if None in own:
        found = [Mention(names[-1], "known") for names in named if names]
        for row in titles:
            found += mentions(table.text(row), quantity)
        found += _unit_cells(table, quantity)
        if not found:
            below = (m for row in table.footnotes() for m in mentions(table.text(row), quantity))
            found = [mention for mention in below if mention.kind in ("known", "wavelengths")]
        rest = agreed(found, quantity)
    factors = tuple(factor or rest.factors[0] for factor in own)
    return rest._replace(factors=factors, is_stated=rest.is_stated or any(own))


def agreed(found: list[Mention], quantity: Quantity) -> Units:
    """The one unit that these amount to."""
    factors = {quantity.units[word.lower()] for word, kind in found if kind == "known"}
    in_wavelengths = any(kind == "wavelengths" for _, kind in found)
    cure = f"name the unit in a header, as in {quantity.header}"
    if len(factors) + in_wavelengths > 1:
        units = sorted({word for word, kind in found if kind in ("known", "wavelengths")})
        raise Refusal(f"its unit is unclear, as it names {' and '.join(units)}; {cure}")
    if factors or in_wavelengths:
        return Units((min(factors, default=1.0),), bool(factors), in_wavelengths)
    for word, kind in found:
        if kind == "unknown":
            raise Refusal(f"its unit {word!r} is unknown; convert the numbers, and {cure}")
    return Units(
        notes=tuple(f"{word!r} was taken for no unit; if unsure, {cure}" for word, _ in found)
    )


def _unit_cells(table: Table, quantity: Quantity) -> list[Mention]:
    """The words in a column that gives each row's unit."""
    rows, found = [row for _, row in table.cells()], []
    for column in sorted(set(range(table.width)) - set(table.columns)):
        cells = {row[column] for row in rows if column < len(row)} - {""}
        is_headed = any(words(row[column]) in (["unit"], ["units"]) for row in table.headings())
        are_units = all(cell.lower() in quantity.units for cell in cells)
        # A column headed "unit" may also name each row's device.
        if are_units or (is_headed and len(cells) == 1 and min(cells).islower()):
            found += [mention for cell in cells for mention in mentions(f"unit: {cell}", quantity)]
    return found
