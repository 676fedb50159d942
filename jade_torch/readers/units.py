"""The unit of a table of coordinates."""

from jade_torch.readers.errors import Refusal
from jade_torch.readers.quantities import FILLER_WORDS, Quantity
from jade_torch.readers.table import words


def column_factors(
    headings: list[str], titles: list[list[str]], first_row: list[str], quantity: Quantity
) -> tuple[list[float], bool]:
    """Each heading's unit, or the one that the file names elsewhere; and whether it names any."""
    mentioned = {cell.lower() for cell in first_row}
    for row in (*titles, headings):
        text = ["", *words(" ".join(row)), ""]
        for before, word, after in zip(text, text[1:], text[2:], strict=False):
            # "Radius 32 mm" and "radius_mm 32" say nothing about the columns.
            if before in ("in", "unit", "units") or not (before.isdigit() or after.isdigit()):
                mentioned.add(word)
    fallback = {quantity.units[word] for word in (mentioned - {"in"}) & quantity.units.keys()}
    known = FILLER_WORDS.union(quantity.units, *quantity.axes)
    factors, has_unit = [], bool(fallback)
    for heading in headings:
        name = words(heading)
        units = [quantity.units[word] for word in name if word in quantity.units]
        if not known.issuperset(name) or (not units and len(fallback) > 1):
            raise Refusal(f"the unit of column {heading!r} is unclear; use {quantity.header}")
        factors.append(units[-1] if units else min(fallback, default=1.0))
        has_unit |= bool(units)
    return factors, has_unit
