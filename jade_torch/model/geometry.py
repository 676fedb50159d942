"""What a layout must satisfy before directions can be read from it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from jade_torch.model.steering import steering
from jade_torch.model.view import View
from jade_torch.runtime import on_host

MAX_SENSORS = 256
MIN_RADIUS, MAX_RADIUS = 0.005, 24.0  # wavelengths, from the centroid to the farthest sensor
MAX_RELIEF = 0.25  # largest height off the plane, as a share of the radius
# Correlations between two directions: one that does no harm, and one that makes them twins.
_LOW_LOBE, _TWIN = 0.7, 0.96


def as_positions(positions: ArrayLike) -> NDArray[np.float64]:
    """A copy of `positions`, if they are (N, 2) or (N, 3) finite numbers."""
    points = np.asarray(on_host(positions))
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise ValueError(f"expected positions of shape (N, 2) or (N, 3), got {points.shape}")
    check_sensor_count(len(points))
    if points.dtype.kind not in "fiu" or not np.isfinite(points).all():
        raise ValueError("positions must be finite real numbers")
    return points.astype(np.float64)


def check_sensor_count(count: int) -> None:
    """Refuse fewer sensors than a plane needs, or more than the stated limit."""
    if not 3 <= count <= MAX_SENSORS:
        raise ValueError(f"an array needs 3 to {MAX_SENSORS} sensors, got {count}")


def check_layout(centred: NDArray[np.float64]) -> None:
    """Refuse positions (N, 3), in wavelengths about their centroid, that cannot work."""
    radius = np.linalg.norm(centred, axis=1).max()
    apart = distances(centred)
    if apart.min() <= 1e-6 * radius:
        first, second = np.unravel_index(apart.argmin(), apart.shape)
        raise ValueError(f"sensors {first} and {second} are coincident: check their positions")
    if not MIN_RADIUS <= radius <= MAX_RADIUS * (1 + 1e-9):
        raise ValueError(
            f"the array's radius is {radius:.4g} wavelengths, outside the supported "
            f"{MIN_RADIUS:g} to {MAX_RADIUS:g}. Check the units: positions and wavelength must "
            "share one (metres, not millimetres), and a frequency is in Hz"
        )
    if np.abs(centred[:, 2]).max() > MAX_RELIEF * radius:
        raise ValueError(
            f"the sensors are not near the x-y plane: z strays by more than {MAX_RELIEF:.0%} "
            "of the radius. Give positions in the array's own frame, with z across it"
        )
    length, width = np.linalg.svd(centred[:, :2], compute_uv=False)
    if width < 5e-3 * length:
        raise ValueError(
            "the sensors are collinear, and a line cannot tell azimuth from elevation: "
            "add a sensor off the line"
        )


def distances(positions: NDArray[np.float64]) -> NDArray[np.float64]:
    """Distances (N, N) between sensors, infinite on the diagonal."""
    apart = np.linalg.norm(positions[:, None] - positions, axis=-1)
    np.fill_diagonal(apart, np.inf)
    return apart


class Lobes(NamedTuple):
    """The side lobes of the correlation between two directions in view."""

    highest: float  # a bound on their height
    twins: list[list[float]]  # the offsets in (u, v), of either sign, of those near 1

    @property
    def are_grating(self) -> bool:
        """Whether twins matter: a half-wavelength grid has them only from horizon to horizon."""
        return any(math.hypot(*offset) < 1.85 for offset in self.twins)


def side_lobes(xy: NDArray[np.float64], view: View) -> Lobes:
    """Those of sensors at `xy` (N, 2), in wavelengths about their centroid."""
    positions = torch.from_numpy(xy)
    steps = math.ceil(45 * np.linalg.norm(xy, axis=1).max()) + 9
    offset = torch.linspace(-2, 2, 2 * steps + 1, dtype=torch.float64, device="cpu")
    du, dv, zero = offset[:, None], offset[steps:], torch.zeros_like(offset)
    along_u = steering(positions, torch.stack([offset, zero], -1))
    along_v = steering(positions, torch.stack([zero, offset], -1)[steps:])
    spread = (2 * math.pi) ** 2 * positions.mT @ positions / len(xy)
    phase_variance = spread[0, 0] * du**2 + 2 * spread[0, 1] * du * dv + spread[1, 1] * dv**2
    outside = (phase_variance > 4) & (du**2 + dv**2 <= 4)
    height = (along_u.mT @ along_v).abs() / len(xy) * outside
    is_peak = (height == torch.max_pool2d(height[None], 3, 1, 1)[0]) & (height > _LOW_LOBE)
    row, column = is_peak.nonzero().mT
    offsets, heights = torch.stack([offset[row], dv[column]], -1), height[row, column]
    if not view.is_whole:
        fits = has_twin(view, view.grid(600, offset.device)[:, None], offsets).any(0)
        offsets, heights = offsets[fits], heights[fits]
    # The map is sampled, so a peak can be a little higher than it shows.
    highest = min(max(heights.tolist(), default=_LOW_LOBE) + 0.01, 1.0)
    return Lobes(highest, offsets[heights > _TWIN].tolist())


def has_twin(view: View, uv: Tensor, offsets: Tensor) -> Tensor:
    """Whether (...) directions (..., 2) are still in view when moved either way by `offsets`."""
    return view.contains(uv + offsets, 0.01) | view.contains(uv - offsets, 0.01)
