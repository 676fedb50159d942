"""Which arrays a set of weights suits: those like its own, or those that it was trained over."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from jade_torch.model.array import Array, with_view_of
from jade_torch.model.geometry import line_positions, ring_positions
from jade_torch.names import SPEED_OF_LIGHT

# Weights suit an array whose distances between sensors are within this share of their own.
_TOLERANCE = 0.03
_SHAPES = {1: "lines", 2: "flat arrays", 3: "solid arrays"}


class Sizes(NamedTuple):
    """The arrays of one shape. A radius runs from the centroid to the farthest sensor."""

    fewest: int  # sensors
    most: int
    smallest: float  # radius, in wavelengths
    largest: float

    def holds(self, array: Array) -> bool:
        """Whether `array` is of these sizes."""
        has_radius = self.smallest <= array.radius <= self.largest
        return has_radius and self.fewest <= array.num_sensors <= self.most


Coverage = dict[int, Sizes]  # by the number of dimensions that the sensors span


def warn_outside(coverage: Coverage, array: Array, source: str) -> None:
    """Say so if the weights of `source` were trained over no array of this size."""
    shape = array.sky.dimensions
    if not (sizes := coverage[shape]).holds(array):
        warnings.warn(
            f"{source} were trained on {_SHAPES[shape]} of {sizes.fewest} to {sizes.most} sensors "
            f"and a radius of {sizes.smallest:g} to {sizes.largest:g} wavelengths, and may lose "
            f"more scenes on {_size(array)}: check them with a benchmark, or go on training with "
            f"`{_training_command(array)}`",
            stacklevel=3,
        )


def suited(array: Array, trained: Array, source: str) -> Array:
    """`array` with the view of the `trained` one, if that one's weights suit it."""
    if not alike(trained, array):
        raise ValueError(
            f"{source} were not trained for {_size(array)}. Leave `weights=` out to take the "
            f"shipped ones, or train your own with `{_training_command(array)}`"
        )
    array = with_view_of(array, trained)
    if not trained.sky.covers(array.sky):
        raise ValueError(
            f"{source} were trained for {trained.sky.view}, not for {array.sky.view}: "
            "narrow the field of view, or train for this one"
        )
    return array


def _size(array: Array) -> str:
    return f"this array ({array.num_sensors} sensors, radius {array.radius:.4g} wavelengths)"


def alike(first: Array, second: Array) -> bool:
    """Whether two arrays are nearly the same, but for their placing, numbering and response."""
    if (first.num_sensors, first.sky.dimensions) != (second.num_sensors, second.sky.dimensions):
        return False
    ours, theirs = (
        np.sort(np.linalg.norm(points[:, None] - points, axis=-1), axis=None)
        for points in (first.sky.sensors, second.sky.sensors)
    )
    return bool(np.abs(ours - theirs).max() <= _TOLERANCE * ours.max())


def _training_command(array: Array) -> str:
    N, radius = array.num_sensors, array.radius
    with warnings.catch_warnings(action="ignore"):
        if N > 2 and alike(Array(ring_positions(N, radius)), array):
            return f"jade train --uca {N} --radius {radius:.4g} --start shipped"
        if alike(Array(line_positions(N, spacing := 2 * radius / (N - 1))), array):
            return f"jade train --ula {N} --spacing {spacing:.4g} --start shipped"
    if math.isclose(array.wavelength, 1):
        return "jade train --positions POSITIONS.csv --start shipped"
    hertz = SPEED_OF_LIGHT / array.wavelength
    return f"jade train --positions POSITIONS.csv --frequency {hertz:.6g} --start shipped"
