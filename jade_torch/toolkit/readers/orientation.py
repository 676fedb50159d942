"""Whether a matrix of coordinates gives each point a row or, as MATLAB does, a column."""

from typing import NamedTuple

import numpy as np

from jade_torch.toolkit.readers.quantities import POSITIONS, Quantity


class Oriented(NamedTuple):
    """A matrix with a point on each row.

    Attributes:
        values: The likelier reading.
        other: A reading with another number of points, if there is one.
        guess: What was assumed, to be said unless the number of points settles it.
    """

    values: np.ndarray
    other: np.ndarray | None = None
    guess: str | None = None


def oriented(matrix: np.ndarray, quantity: Quantity, is_matlab: bool = False) -> Oriented:
    """Only up to 3×3 can both ways be right."""
    (count, width), most = matrix.shape, len(quantity.axes)
    if not 2 <= count <= most or width < 2:
        return Oriented(matrix)
    if width > most:
        return Oriented(matrix.T)
    if quantity is not POSITIONS or np.array_equal(matrix, matrix.T):
        return Oriented(matrix)
    is_turned, is_sure = (_square if count == width else _pair_or_three)(matrix, is_matlab)
    values = matrix.T if is_turned else matrix
    way = "column" if is_turned else "row"
    guess = f"took each {way} of the {count}×{width} positions for a sensor"
    return Oriented(values, None if count == width else values.T, None if is_sure else guess)


def is_numbered(values: np.ndarray) -> bool:
    """Whether the first column counts the rows."""
    return values[0, 0] in (0, 1) and bool((np.diff(values[:, 0]) == 1).all())


def _pair_or_three(matrix: np.ndarray, is_matlab: bool) -> tuple[bool, bool]:
    """Whether to turn it, and whether that is beyond doubt."""
    is_tall = len(matrix) == 3
    if not _are_distinct(matrix if is_tall else matrix.T):
        return is_tall, True
    return not is_tall, is_tall and not is_matlab


def _square(rows: np.ndarray, is_matlab: bool) -> tuple[bool, bool]:
    """Whether to turn it, and whether that is beyond doubt."""
    columns = rows.T
    if not _are_distinct(columns):
        return False, True
    if _is_level(rows) and not _is_level(columns):
        is_turned = not _are_distinct(rows) and _is_aligned(columns)
        return is_turned, not is_turned
    if not _are_distinct(rows):
        return True, True
    if _is_level(columns):
        is_turned = not _is_level(rows)
        # A last row of zeros may also be a sensor at the origin.
        return is_turned, is_turned and (is_matlab or bool(rows[2].any()))
    favours_columns = _is_aligned(columns) and not _is_aligned(rows)
    return is_matlab and favours_columns, not (is_matlab or favours_columns)


def _are_distinct(points: np.ndarray) -> bool:
    return len(np.unique(points, axis=0)) == len(points)


def _is_level(points: np.ndarray) -> bool:
    return points.shape[1] == 3 and bool(np.ptp(points[:, 2]) < np.ptp(points) / 4)


def _is_aligned(points: np.ndarray) -> bool:
    """Whether they share a coordinate, as those of an upright panel do."""
    return bool((np.ptp(points, axis=0) == 0).any())
