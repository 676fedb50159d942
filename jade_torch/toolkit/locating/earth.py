"""Latitude and longitude on WGS 84, and metres east, north and up from one point."""

import numpy as np

_RADIUS, _ECCENTRICITY2 = 6_378_137.0, 6.694_379_990_14e-3


def to_local(places: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Metres (R, 3), and the rotations (R, 3, 3) from each place's own east, north and up.

    `places` (R, 3) and the `reference` (3,) are latitudes, longitudes and altitudes.
    """
    axes = _axes(reference)
    return (_centred(places) - _centred(reference)) @ axes.T, axes @ _axes(places).swapaxes(-1, -2)


def to_geographic(local: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Undo `to_local`, for metres (..., 3)."""
    x, y, z = np.moveaxis(local @ _axes(reference) + _centred(reference), -1, 0)
    latitude = np.arctan2(z, np.hypot(x, y))
    for _ in range(6):
        lifted = z + _ECCENTRICITY2 * _normal(latitude) * np.sin(latitude)
        latitude = np.arctan2(lifted, np.hypot(x, y))
    altitude = np.hypot(np.hypot(x, y), lifted) - _normal(latitude)
    return np.stack([np.degrees(latitude), np.degrees(np.arctan2(y, x)), altitude], -1)


def _centred(places: np.ndarray) -> np.ndarray:
    up, normal = _axes(places)[..., 2, :], _normal(np.radians(places[..., :1]))
    return up * (normal * [1, 1, 1 - _ECCENTRICITY2] + places[..., 2:])


def _normal(latitude: np.ndarray) -> np.ndarray:
    """From the ground straight down to the Earth's axis."""
    return _RADIUS / np.sqrt(1 - _ECCENTRICITY2 * np.sin(latitude) ** 2)


def _axes(places: np.ndarray) -> np.ndarray:
    """East, north and up, as rows (..., 3, 3)."""
    latitude, longitude = np.radians(places[..., 0]), np.radians(places[..., 1])
    east = np.stack([-np.sin(longitude), np.cos(longitude), 0 * longitude], -1)
    up = np.cross(east, [0, 0, 1]) * np.cos(latitude)[..., None] + np.sin(latitude)[..., None] * [
        0,
        0,
        1,
    ]
    return np.stack([east, np.cross(up, east), up], -2)
