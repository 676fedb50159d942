"""The units of positions and of directions, from a table's titles and comments."""

import math
import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from jade_torch.names import LENGTHS, with_plurals
from jade_torch.toolkit.readers.errors import Refusal
from jade_torch.toolkit.readers.table import Table, words


class Quantity(NamedTuple):
    """What a table's headings may say.

    Attributes:
        axes: The accepted names of each coordinate. The first two coordinates are required.
        units: The factor that each accepted unit brings.
        header: A header to suggest.
        nouns: What a title may call it.
    """

    axes: tuple[tuple[str, ...], ...]
    units: dict[str, float]
    header: str
    nouns: tuple[str, ...]


POSITIONS = Quantity(
    (("x", "east"), ("y", "north"), ("z", "up", "height")),
    LENGTHS,
    "x,y,z or x_mm,y_mm,z_mm",
    (
        "position",
        "pos",
        "coordinate",
        "coord",
        "location",
        "offset",
        "length",
        "dimension",
        "xy",
        "xyz",
    ),
)
DIRECTIONS = Quantity(
    (("azimuth", "az", "azim"), ("elevation", "el", "elev")),
    with_plurals(
        {
            "deg degree": 1.0,
            "rad radian": 180 / math.pi,
            "mrad milliradian": 0.18 / math.pi,
            "gon": 0.9,
        }
    ),
    "azimuth,elevation or azimuth_rad,elevation_rad",
    ("direction", "angle", "bearing", "pilot"),
)
FILLER_WORDS = {"pos", "position", "coord", "coordinate", "angle", "sensor", "mic", "antenna"}


# What a table's titles and comments say of its unit, among all else that they say.

WAVELENGTHS = {"wavelength", "wavelengths", "lambda", "lambdas", "λ", "wl"}
# Units that are also plain words or symbols, and so count only where a unit is expected.
HOMONYMS = {"m", "in", "ins", "um", "meter", "metro", "foot", "yard", "zoll", "gon"}
UNCONVERTED = {"px", "pixel", "mil", "thou", "mile", "nmi", "deg", "degree", "rad", "arcmin"}
SUBJECTS = {"array", "ring", "geometry", "layout", "value", "number", "data", "all", *FILLER_WORDS}
ARRANGEMENTS = {"row", "column", "order", "bracket", "pair", "channel", "microphone", "element"}
SIZES = {"radius", "diameter", "spacing", "pitch", "height", "altitude", "distance", "wavelength"}
LINKS = {"in", "is", "are", "of"}
_TOKEN = re.compile(r"[^\W\d_]+|\d+|[^\w\s]")
_MULTIPLE = re.compile(r"(?i)\b(?:units?\s*[:=]|units\s+of|in)\s*(\d[\d./e-]*\s*([^\W\d]+))\W*$")


class Mention(NamedTuple):
    """A word in a title that may be the unit of the columns.

    Attributes:
        word: As it is written.
        kind: A unit of the quantity; wavelengths; a unit that we cannot convert; or perhaps one.
    """

    word: str
    kind: Literal["known", "wavelengths", "unknown", "doubtful"]


class _Place(NamedTuple):
    """A word, with the lower-case tokens on either side of it."""

    word: str
    left: list[str]
    right: list[str]

    @property
    def earlier(self) -> list[str]:
        """The words and numbers before it, the nearest last, after two blanks."""
        return ["", "", *filter(str.isalnum, self.left)]

    @property
    def ends_clause(self) -> bool:
        mark, following = [*self.right, "", ""][:2]
        return mark in ("", *",;:)]") or (mark == "." and (len(self.word) > 1 or not following))

    @property
    def is_declared(self) -> bool:
        """Whether the unit is declared, as in "unit: X" and "in units of X"."""
        *others, last = self.earlier
        if last in LINKS:
            return "units" in others[-2:]
        is_key = last in ("unit", "units") and self.left[-1] in ":="
        return is_key or (last == "units" and not any(others))

    @property
    def is_introduced(self) -> bool:
        """Whether the unit is introduced, as in "in X" and "(X)"."""
        around = "".join(self.left[-1:] + self.right[:1])
        return self.is_declared or self.left[-1:] in (["in"], ["en"]) or around in ("()", "[]")

    @property
    def is_measure(self) -> bool:
        """Whether it measures something other than the columns, as in "radius (mm): 32"."""
        later = next(filter(str.isalnum, self.right), "")
        if not (self.earlier[-1].isdigit() or later.isdigit()):
            return False
        is_parted = self.left[-1:] == [","] and self.ends_clause and not later
        return not SIZES.isdisjoint(self.left) or not (self.is_introduced or is_parted)


def mentions(title: str, quantity: Quantity) -> Iterator[Mention]:
    """Each word of a title that is or may be the unit of the columns."""
    title = title.lstrip("#% ")[:1000]
    if (match := _MULTIPLE.search(title)) and match[2].lower() in {*quantity.units, *WAVELENGTHS}:
        yield Mention(match[1], "unknown")
        return
    tokens = _TOKEN.findall(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", title))
    lower = [token.lower() for token in tokens]
    for n, token in enumerate(tokens):
        place = _Place(token, lower[:n], lower[n + 1 :])
        if not token.isalpha():
            continue
        if lower[n] in quantity.units:
            if _is_unit(place, quantity):
                yield Mention(token, "known")
        elif lower[n] in WAVELENGTHS and quantity is POSITIONS:
            yield from _wavelengths(place)
        elif place.is_introduced and not place.is_measure:
            yield from _stranger(place, quantity, title.isupper())


def _is_unit(place: _Place, quantity: Quantity) -> bool:
    word, name, before = place.word, place.word.lower(), place.earlier[-1]
    # Such as m/s, and the mm of a date.
    if place.is_measure or place.right[:1] == ["/"] or before in ("hh", "dd", "yy", "yyyy"):
        return False
    is_named = before.removesuffix("s") in _names(quantity) or before in ("unit", "units")
    if name == "in":
        return place.ends_clause and place.is_introduced
    if word == "M":  # More often a count, or an initial.
        return place.is_declared or (place.ends_clause and (is_named or before == "in"))
    if name not in HOMONYMS and (word.islower() or len(word) > 3):
        return True
    is_apart = before.removesuffix("s") in ("", *SUBJECTS) or place.left[-1] in ",:"
    return place.is_introduced or ((is_named or is_apart) and place.ends_clause)


def _wavelengths(place: _Place) -> Iterator[Mention]:
    if place.earlier[-1] in ("half", "quarter") and {"in", "unit", "units"} & {*place.earlier[-3:]}:
        yield Mention(f"{place.earlier[-1]} {place.word}", "unknown")
    elif place.is_introduced and place.right[:1] == ["/"]:
        yield Mention(place.word + "".join(place.right[:2]), "unknown")
    elif place.is_introduced and not place.is_measure:
        yield Mention(place.word, "wavelengths")


def _stranger(place: _Place, quantity: Quantity, is_shouted: bool) -> Iterator[Mention]:
    """A word that stands where a unit could. It may as well be a town, or a frame of reference."""
    name = place.word.lower()
    harmless = {"si", "unit", *_names(quantity), *SUBJECTS, *ARRANGEMENTS}
    if {name, name.removesuffix("s")} & harmless or not place.ends_clause:
        return
    earlier = {word.removesuffix("s") for word in place.earlier if word not in ("", "in")}
    is_relevant = not earlier or bool(earlier & {*_names(quantity), *SUBJECTS})
    is_plural = name.endswith("s") and not name.endswith("ss")
    is_like_unit = (place.word.islower() or is_shouted) and (is_plural or len(name) < 3)
    if place.is_declared or (is_relevant and (is_like_unit or name in UNCONVERTED)):
        yield Mention(place.word, "unknown")
    elif is_like_unit or (is_relevant and (is_plural or not place.word.istitle())):
        yield Mention(place.word, "doubtful")


def _names(quantity: Quantity) -> set[str]:
    return set(quantity.nouns).union(*quantity.axes)


# The unit of a table of coordinates.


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
