"""The names and units of positions and of directions."""

import math
from typing import NamedTuple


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


def _units(factors: dict[str, float]) -> dict[str, float]:
    return {
        name + plural: factor
        for names, factor in factors.items()
        for name in names.split()
        for plural in ("", "s")
        if name + plural != "ms"
    }


POSITIONS = Quantity(
    (("x", "east"), ("y", "north"), ("z", "up", "height")),
    _units(
        {
            "m metre meter mètre metro": 1.0,
            "dm decimetre decimeter": 0.1,
            "cm centimetre centimeter centimètre centímetro zentimeter": 0.01,
            "mm millimetre millimeter millimètre milímetro": 0.001,
            "\N{MICRO SIGN}m \N{GREEK SMALL LETTER MU}m um micrometre micrometer micron": 1e-6,
            "km kilometre kilometer": 1000.0,
            "in inch inches zoll": 0.0254,
            "ft foot feet": 0.3048,
            "yd yard": 0.9144,
        }
    ),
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
    _units(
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
