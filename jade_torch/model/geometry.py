"""Layouts of sensors: the named ones, and what any must satisfy."""

import math
import operator
import warnings

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from jade_torch.tensors import on_host

MAX_SENSORS = 256
# Sensors nearer each other than this share of the array's size are in one place.
_COINCIDENT = 1e-6


def as_positions(positions: ArrayLike) -> NDArray[np.float64]:
    """A copy of `positions`, if they are (N, 2) or (N, 3) finite numbers."""
    points = _as_points(positions, "positions")
    check_sensor_count(len(points))
    return points


def check_sensor_count(count: int) -> None:
    """Refuse fewer sensors than a direction needs, or more than the stated limit."""
    if not 2 <= count <= MAX_SENSORS:
        raise ValueError(f"an array needs 2 to {MAX_SENSORS} sensors, got {count}")


def places(positions: NDArray[np.float64]) -> NDArray[np.float64]:
    """The distinct rows of `positions` (N, P)."""
    same = distances(positions) <= _COINCIDENT * np.ptp(positions, axis=0).max()
    return positions[~np.tril(same).any(1)]


def distances(positions: NDArray[np.float64]) -> NDArray[np.float64]:
    """Distances (N, N) between sensors, infinite on the diagonal."""
    apart = np.linalg.norm(positions[:, None] - positions, axis=-1)
    np.fill_diagonal(apart, np.inf)
    return apart


def ring_positions(
    num_sensors: int, radius: float, first_angle: float = 0.0, clockwise: bool = False
) -> NDArray[np.float64]:
    """Positions (N, 2) of a uniform ring; see `Array.uca`."""
    check_sensor_count(whole_number(num_sensors, "the number of sensors"))
    warn_of_gradient(first_angle, "the first angle")
    step = (-360 if clockwise else 360) / num_sensors
    angle = np.radians(on_host(first_angle) + step * np.arange(num_sensors))
    return positive(radius, "the radius") * np.stack([np.cos(angle), np.sin(angle)], -1)


def line_positions(num_sensors: int, spacing: float) -> NDArray[np.float64]:
    """Positions (N, 2) of a uniform line; see `Array.ula`."""
    check_sensor_count(whole_number(num_sensors, "the number of sensors"))
    steps = np.arange(num_sensors) - (num_sensors - 1) / 2
    return np.outer(steps, [0, positive(spacing, "the spacing")]) + 0.0


def virtual_positions(transmitters: ArrayLike, receivers: ArrayLike) -> NDArray[np.float64]:
    """Positions (T·R, 2) or (T·R, 3) of a MIMO radar's virtual elements; see `Array.mimo`."""
    sending = _as_points(transmitters, "transmitters")
    receiving = _as_points(receivers, "receivers")
    check_sensor_count(len(sending) * len(receiving))
    width = max(sending.shape[1], receiving.shape[1])
    return (in_space(sending)[:, None] + in_space(receiving)).reshape(-1, 3)[:, :width]


def in_space(positions: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return positions as (N, 3), with z = 0 if it was not given."""
    return np.pad(positions, [(0, 0), (0, 3 - positions.shape[1])])


def positive(value: float, name: str) -> float:
    """Return `value` as a float, if it is positive and finite."""
    warn_of_gradient(value, name)
    if not 0 < (value := on_host(value)) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}")
    return float(value)


def whole_number(value: int, name: str) -> int:
    """Return `value` as an int, refusing 2.5 and "2"."""
    try:
        return operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, got {value!r}") from None


def check_counts(**counts: int) -> None:
    """Refuse any that is not a whole number of at least 1."""
    for name, count in counts.items():
        if whole_number(count, f"`{name}=`") < 1:
            raise ValueError(f"`{name}=` must be at least 1, got {count}")


def warn_of_gradient(values: object, name: str) -> None:
    """Warn if `values`, which are to be taken as plain numbers, have a gradient."""
    if isinstance(values, torch.Tensor) and values.requires_grad and torch.is_grad_enabled():
        warnings.warn(
            f"the gradient of {name} is dropped here. `cramer_rao_bound(positions, ...)` keeps "
            "that of a tensor of positions, and `Solver(array, learn_array=True)` learns the "
            "sensors' places and gains. Detach the tensor if you need none",
            stacklevel=2,
        )


def _as_points(values: ArrayLike, name: str) -> NDArray[np.float64]:
    warn_of_gradient(values, f"the {name}")
    points = np.asarray(on_host(values))
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise ValueError(f"expected {name} of shape (N, 2) or (N, 3), got {points.shape}")
    if points.dtype.kind not in "fiu" or not np.isfinite(points).all():
        raise ValueError(f"{name} must be finite real numbers")
    return points.astype(np.float64)
