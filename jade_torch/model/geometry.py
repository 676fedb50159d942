"""What a layout must satisfy before directions can be read from it."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jade_torch.runtime import on_host

MAX_SENSORS = 256
MIN_RADIUS, MAX_RADIUS = 0.005, 24.0  # wavelengths, from the centroid to the farthest sensor
MAX_RELIEF = 0.25  # largest height off the plane, as a share of the radius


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
