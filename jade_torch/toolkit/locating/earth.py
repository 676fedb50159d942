"""Between latitude, longitude and altitude on WGS 84, and metres east, north and up of a place."""

import numpy as np
import pymap3d


def to_local(places: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return metres (R, 3), and the rotations (R, 3, 3) from each place's own east, north and up.

    `places` (R, 3) and the `reference` (3,) are latitudes, longitudes and altitudes.
    """
    axes = pymap3d.enu2uvw(*np.eye(3)[..., None], *places.T[:2])
    turns = np.transpose(pymap3d.uvw2enu(*axes, *reference[:2]), (2, 0, 1))
    return np.transpose(pymap3d.geodetic2enu(*places.T, *reference)), turns


def to_geographic(local: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Turn local metres (..., 3) about a `reference` into latitudes, longitudes and altitudes."""
    return np.stack(pymap3d.enu2geodetic(*np.moveaxis(local, -1, 0), *reference), -1)
