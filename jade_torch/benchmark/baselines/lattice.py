"""Sensors at even steps along each of their axes: uniform lines, panels and blocks."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from jade_torch.model.array import Array

_TOLERANCE = 0.01  # wavelengths
_SPARSEST = 8  # places for each sensor


class Lattice(NamedTuple):
    """A box of places, in the order of the virtual array's."""

    corner: (
        np.ndarray
    )  # (D,): the first place, in wavelengths from the centroid, in the sky's frame
    steps: np.ndarray  # (D, D): from one place to the next along each axis
    sensors: np.ndarray  # the one at each place, in the box's shape; −1 where there is none

    def points(self, turns: Tensor) -> Tensor:
        """The cosines (..., D) of waves whose phase turns so far (..., D) at each step."""
        return turns @ turns.new_tensor(np.linalg.inv(self.steps).T)

    def subarrays(self, share: float, num_sources: int) -> np.ndarray:
        """The sensors (S, *sides) of the boxes whose sides are about this `share` of its own."""
        whole = np.array(self.sensors.shape)
        sides = np.ceil(share * whole).astype(int).clip(2)
        while sides.prod() * (1 - 1 / sides.min()) < num_sources and (sides < whole).any():
            sides = np.minimum(sides + 1, whole)
        return sliding_window_view(self.sensors, tuple(sides)).reshape(-1, *sides)


@lru_cache(maxsize=8)
def lattice_of(array: Array) -> Lattice | None:
    """The lattice that the sensors lie on, if there is one."""
    positions, steps = array.sky.positions, np.zeros((0, array.sky.dimensions))
    if positions.shape[1] != array.sky.dimensions:
        return None
    offsets = (positions[:, None] - positions).reshape(-1, positions.shape[1])
    offsets = offsets[np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")]
    for _ in range(array.sky.dimensions):  # the shortest offset that the earlier steps do not span
        across = offsets - offsets @ np.linalg.pinv(steps) @ steps
        steps = np.vstack([steps, offsets[(np.linalg.norm(across, axis=1) > _TOLERANCE).argmax()]])
    cells = np.rint((positions - positions[0]) @ np.linalg.pinv(steps)).astype(int)
    cells -= cells.min(0)
    centred = cells - cells.mean(0)
    steps = np.linalg.lstsq(centred, positions, rcond=None)[0]
    is_off = np.abs(centred @ steps - positions).max() > _TOLERANCE
    if is_off or not cells.max(0).all() or math.prod(cells.max(0) + 1) > _SPARSEST * len(cells):
        return None
    sensors = np.full(cells.max(0) + 1, -1)
    sensors[tuple(cells.T)] = range(len(cells))
    return Lattice(-cells.mean(0) @ steps, steps, sensors)


def filled_lattice(array: Array) -> Lattice | None:
    """Return the array's lattice, if it has no holes and its sensors hear all directions alike."""
    lattice = lattice_of(array)
    is_filled = lattice is not None and (lattice.sensors >= 0).all()
    return lattice if is_filled and not array.imperfections.is_directional else None


def smoothed(array: Array, Y: Tensor, subarrays: np.ndarray) -> Tensor:
    """Forward-backward spatial smoothing: columns (B, M, 2SL), from `Y` (B, N, L)."""
    if array.coupling is not None:
        Y = Y.new_tensor(np.linalg.pinv(array.coupling)) @ Y
    forward = Y[:, subarrays.reshape(len(subarrays), -1).T.tolist()].flatten(2)
    return torch.cat([forward, forward.flip(1).conj()], -1)
