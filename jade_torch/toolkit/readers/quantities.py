"""The names and units of positions and of directions."""

import math
from typing import NamedTuple

from jade_torch.units import LENGTHS, with_plurals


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
