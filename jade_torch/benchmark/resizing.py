"""The same kind of array, with another number of sensors."""

import math

import numpy as np

from jade_torch.benchmark.baselines.lattice import filled_lattice
from jade_torch.benchmark.baselines.music import is_uniform_ring
from jade_torch.model.array import Array, changed
from jade_torch.model.geometry import in_space, ring_positions, whole_number


def with_sensors(array: Array, count: int) -> Array:
    """A uniform ring or line at the same spacing; of any other array, the first sensors."""
    N, count = array.num_sensors, whole_number(count, "the number of sensors")
    if count == N:
        return array
    if count < 2:
        raise ValueError(f"an array has at least 2 sensors, got {count}")
    points, is_plain = in_space(array.positions), not array.departures.is_calibrated
    if is_plain and is_uniform_ring(array):
        radius = array.radius * array.wavelength * math.sin(math.pi / N) / math.sin(math.pi / count)
        return changed(array, positions=ring_positions(count, radius, 0.0, False))
    if is_plain and (line := filled_lattice(array)) and line.sensors.ndim == 1:
        step = array.wavelength * abs(line.steps[0, 0]) * array.sky.axis
        return changed(array, positions=points[0] + np.outer(range(count), step))
    if count > N:
        raise ValueError(
            f"only a uniform ring or line with no calibration can grow: sweep num_sensors up to {N}"
        )
    return array.subset(range(count))
