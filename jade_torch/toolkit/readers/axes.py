"""Which axes of a stored array are the sensors'."""

from itertools import combinations

import numpy as np

from jade_torch.toolkit.readers.errors import Refusal
from jade_torch.toolkit.readers.layout import Layout
from jade_torch.toolkit.readers.variable import Variable

MOST_SENSORS = 256  # Where the array's size is unknown, a longer axis is taken for time.
Axes = tuple[int, ...]


def sensor_axes(data: Variable, layout: Layout, stored: int | None) -> tuple[Axes, tuple[str, ...]]:
    """The axes, and a note if they are a guess. The file holds the places of `stored` sensors."""
    shape, last = data.shape, len(data.shape) - 1
    named = layout.axes(shape)
    if len(shape) == 2 and 1 in shape:
        return (0 if shape[1] == 1 else 1,), ()
    if named is not None:
        return named, ()
    # With `channels`, the file may be wider than the array.
    width = layout.num_channels or (None if layout.channels else layout.sensors) or stored
    least = max(layout.channels or [0]) + 1
    fits = [axis for axis, n in enumerate(shape) if (n == width if width else n >= least)]
    if not fits:
        raise Refusal(f"is {data}, and {_no_axis_fits(data, width or least)}")
    if len(fits) == 1:
        return (fits[0],), ()
    if len(shape) == 2 and data.sensors_last:
        return (1,), ()
    if covariance_axes(data):
        raise Refusal("holds a Hermitian matrix; if it is a covariance, pass `covariance=True`")

    shortest = min(fits, key=shape.__getitem__)
    if len(shape) > 2 and last in fits:
        unknown = not (width or layout.channels)
        if unknown or shape[last] <= max(shape[shortest], 2 * least):
            return (last,), (f"took the last axis of {data} for the channels",)
    stands_out = min(shape) == layout.sensors or min(shape) <= MOST_SENSORS < max(shape)
    stands_out |= bool(layout.channels) and min(shape) <= 2 * least < max(shape)
    if len(shape) == 2 and shape[0] != shape[1] and stands_out:
        name = ("rows", "columns")[shortest]
        return (shortest,), (f"took the {min(shape)} {name} for the channels",)
    choices = ("rows", "columns") if len(shape) == 2 else fits
    raise Refusal(
        f"is {data}, and more than one axis could be the sensors; "
        + "describe the array with `sensors=`, or " * (not layout.sensors)
        + "pass "
        + " or ".join(f"`sensor_axis={choice!r}`" for choice in choices)
    )


def covariance_axes(data: Variable) -> Axes | None:
    """The last two axes or, as MATLAB stacks them, the first two, if the matrices are Hermitian."""
    for axes in (len(data.shape) - 2, len(data.shape) - 1), (0, 1):
        size, other = (data.shape[axis] for axis in axes)
        if size == other <= MOST_SENSORS:
            matrices = next(data.rows(8, axes)).reshape(-1, size, size)
            if are_hermitian(matrices) and (len(matrices) == 1 or matrices.any()):
                return axes
    return None


def are_hermitian(matrices: np.ndarray) -> bool:
    """Of (..., N, N), loosely enough for one that was printed with four digits."""
    finite = np.nan_to_num(matrices, posinf=0, neginf=0)
    excess = np.abs(finite - finite.conj().swapaxes(-1, -2)).max((-2, -1))
    return bool((excess <= 1e-3 * np.abs(finite).max((-2, -1))).all())


def _no_axis_fits(data: Variable, width: int) -> str:
    cause = f"{'neither' if len(data.shape) == 2 else 'no'} axis fits {width} sensors; "
    for first, second in combinations(range(len(data.shape)), 2):
        if data.shape[first] * data.shape[second] == width:
            return cause + (
                f"if they are a panel, pass `sensor_axis=({first}, {second})` where the positions "
                f"count through axis {second} first, or else `sensor_axis=({second}, {first})`"
            )
    if not data.is_complex and (2 * width in data.shape or data.shape[-1] == 2):
        return cause + "for I and Q pass `iq='pairs'` or `iq='blocks'`; for sound, `channels=`"
    return cause + "check the array's size, or choose with `sensor_axis=` and `channels=`"
