"""The names and units of positions and of directions."""

import math
from typing import NamedTuple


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
