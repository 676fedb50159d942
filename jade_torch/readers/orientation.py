"""Whether a matrix of coordinates gives each point a row or a column."""

import numpy as np

from jade_torch.readers.quantities import Quantity


def by_row(values: np.ndarray, quantity: Quantity) -> np.ndarray:
    """`values`, turned if each coordinate has a row, as MATLAB's positions do."""
    count, width = values.shape
    is_wide = 2 <= count <= len(quantity.axes) and count < width
    if count == width == len(quantity.axes) == 3:  # z is whichever lets the three lie flat
        return values.T if np.ptp(values[2]) < np.ptp(values) / 4 < np.ptp(values[:, 2]) else values
    has_index = width == len(quantity.axes) + 1 and is_numbered(values)
    return values.T if is_wide and not has_index else values


def is_numbered(values: np.ndarray) -> bool:
    return values[0, 0] in (0, 1) and bool((np.diff(values[:, 0]) == 1).all())
