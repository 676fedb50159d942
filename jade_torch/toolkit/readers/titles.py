"""What a table's titles and comments say of its unit, among all else that they say."""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from jade_torch.toolkit.readers.quantities import FILLER_WORDS, POSITIONS, Quantity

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
        """As in "unit: X" and "in units of X"."""
        *others, last = self.earlier
        if last in LINKS:
            return "units" in others[-2:]
        is_key = last in ("unit", "units") and self.left[-1] in ":="
        return is_key or (last == "units" and not any(others))

    @property
    def is_introduced(self) -> bool:
        """As in "in X" and "(X)"."""
        around = "".join(self.left[-1:] + self.right[:1])
        return self.is_declared or self.left[-1:] in (["in"], ["en"]) or around in ("()", "[]")

    @property
    def is_measure(self) -> bool:
        """As in "radius 32 mm" and "radius (mm): 32", which say nothing of the columns."""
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
