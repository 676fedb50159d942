"""Sensor positions and pilot directions, from any file that can hold them."""

import os
import re
from pathlib import Path

import numpy as np

from jade_torch.toolkit.readers.coordinates import Rows, from_table
from jade_torch.toolkit.readers.encoding import read_text
from jade_torch.toolkit.readers.errors import Refusal, first_bytes, reading
from jade_torch.toolkit.readers.foreign import refuse_by_name
from jade_torch.toolkit.readers.matrices import leaf
from jade_torch.toolkit.readers.orientation import oriented
from jade_torch.toolkit.readers.quantities import DIRECTIONS, POSITIONS, Quantity
from jade_torch.toolkit.readers.registry import FORMATS, by_content
from jade_torch.toolkit.readers.table import Table
from jade_torch.toolkit.readers.titles import mentions
from jade_torch.toolkit.readers.units import Units, agreed

LARGEST_TEXT = 2**22  # bytes of XML or libconfig
MOST_POINTS = 4096  # A longer matrix is taken for samples.
METRES = Units(is_stated=True)


def position_rows(path: str | os.PathLike) -> Rows:
    """(N, 2) or (N, 3) float64 positions, in metres if the file names a unit."""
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
            return from_table(Table(path), POSITIONS)
        if rows.values.shape[1:] not in ((2,), (3,)) or not np.isfinite(rows.values).all():
            raise Refusal("gives no finite x, y or x, y, z for each sensor; correct it")
        return rows


def direction_rows(path: str | os.PathLike) -> Rows:
    """(P, 2) float64 azimuth and elevation, in degrees."""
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
    """`position_rows`, where nothing else says how many sensors there are."""
    return position_rows(path).settled(path)


def read_directions(path: str | os.PathLike) -> np.ndarray:
    """`direction_rows`, where nothing else says how many pilots there are."""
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
