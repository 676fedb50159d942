"""The sensor array."""

from __future__ import annotations

import math
import operator
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from jade_torch.model.directions import to_direction
from jade_torch.model.geometry import as_positions, check_layout, check_sensor_count
from jade_torch.model.sky.base import Sky
from jade_torch.model.sky.level import LevelSky
from jade_torch.model.steering import steering
from jade_torch.model.view import Limits, View
from jade_torch.runtime import on_host

MAX_SOURCES = 16
# A calibration holds while no sensor moves by more than this share of the radius, in wavelengths.
_CALIBRATION_REACH = 0.1


class AmbiguityWarning(UserWarning):
    """The sensors are so far apart that different directions give nearly the same snapshot."""


class Array:
    """Sensors in or near the x-y plane. Immutable, and equal to another of the same values.

    Args:
        positions: (N, 2) or (N, 3), one row per channel, about any origin.
        wavelength: in the unit of `positions`.
        coupling: (N, N) complex C, or (N,) gains, that make the response C·a.
            `calibrate` finds it.
        azimuth_range: where sources can be, in degrees, counter-clockwise from the first to the
            second; it may wrap, as (300, 60) does.
        elevation_range: likewise, from the lower to the higher.

    Attributes:
        sky: what the sensors can tell of a direction. It is for the package's own use.

    >>> Array.uca(8, radius=0.06, wavelength=0.12)
    Array(8 sensors, radius 0.5 wavelengths)
    """

    def __init__(
        self,
        positions: ArrayLike,
        wavelength: float = 1.0,
        *,
        coupling: ArrayLike | None = None,
        azimuth_range: ArrayLike | None = None,
        elevation_range: ArrayLike | None = None,
    ) -> None:
        points, wavelength = as_positions(positions), on_host(wavelength)
        if not 0 < wavelength < math.inf:
            raise ValueError(f"the wavelength must be positive and finite, got {wavelength}")
        self._positions = _read_only(points)
        self._wavelength = float(wavelength)
        self._coupling = None if coupling is None else _coupling_matrix(coupling, len(points))

        in_wavelengths = np.pad(self._positions, [(0, 0), (0, 3 - points.shape[1])]) / wavelength
        centred = in_wavelengths - in_wavelengths.mean(0)
        check_layout(centred)
        self.sky: Sky = LevelSky(centred, np.eye(3), View.of(azimuth_range, elevation_range))
        if self.sky.lobes.are_grating:
            cure = "set a" if self.sky.is_whole else "narrow the"
            warnings.warn(
                "the sensor spacing makes some directions ambiguous: different directions give "
                f"nearly the same snapshot. Check the units, or {cure} field of view with "
                "azimuth_range and elevation_range (--azimuth-range, --elevation-range)",
                AmbiguityWarning,
                stacklevel=2,
            )

    @classmethod
    def uca(
        cls,
        num_sensors: int,
        radius: float,
        wavelength: float = 1.0,
        *,
        first_angle: float = 0.0,
        clockwise: bool = False,
        azimuth_range: ArrayLike | None = None,
        elevation_range: ArrayLike | None = None,
    ) -> Array:
        """A uniform ring about the origin.

        Args:
            num_sensors: how many sensors.
            radius: in the unit of `wavelength`.
            wavelength: 1 by default, so that the radius is in wavelengths.
            first_angle: the azimuth of sensor 0, in degrees counter-clockwise from +x.
            clockwise: whether the numbers rise clockwise, seen from above.
            azimuth_range, elevation_range: the field of view, as in `Array`.
        """
        points = ring_positions(num_sensors, radius, first_angle, clockwise)
        return cls(points, wavelength, azimuth_range=azimuth_range, elevation_range=elevation_range)

    @property
    def positions(self) -> NDArray[np.float64]:
        """(N, 2) or (N, 3), as given."""
        return self._positions

    @property
    def wavelength(self) -> float:
        """In the unit of `positions`."""
        return self._wavelength

    @property
    def coupling(self) -> NDArray[np.complex128] | None:
        """(N, N) complex, or None for ideal sensors."""
        return self._coupling

    @property
    def azimuth_range(self) -> Limits | None:
        """In degrees, or None for all around."""
        return self.sky.view.azimuth

    @property
    def elevation_range(self) -> Limits | None:
        """In degrees, or None for 0 to 90."""
        return self.sky.view.elevation

    @property
    def num_sensors(self) -> int:
        """N."""
        return len(self._positions)

    @property
    def radius(self) -> float:
        """From the centroid to the farthest sensor, in wavelengths."""
        return float(np.linalg.norm(self.sky.sensors, axis=1).max())

    @property
    def max_sources(self) -> int:
        """The most sources that one snapshot identifies: it has 2N numbers, and each takes 4."""
        return min((self.num_sensors - 1) // 2, MAX_SOURCES)

    def steering(self, azimuth: ArrayLike, elevation: ArrayLike) -> NDArray[np.complex128]:
        """The response (..., N) to a source of amplitude 1 at angles (...) in degrees."""
        angles = np.array(
            np.broadcast_arrays(on_host(azimuth), on_host(elevation)), dtype=np.float64
        )
        toward = to_direction(*torch.from_numpy(angles))[..., None, : self._positions.shape[1]]
        positions = torch.from_numpy(self._positions / self._wavelength)
        ideal = steering(positions, toward)[..., 0].numpy()
        return ideal if self._coupling is None else ideal @ self._coupling.T

    def with_wavelength(self, wavelength: float) -> Array:
        """The same sensors at another wavelength."""
        return changed(self, wavelength=wavelength)

    def subset(self, channels: Sequence[int]) -> Array:
        """The array of these channels alone, in this order."""
        kept = list(channels)
        # A sensor that is left out still leaks into the others; a square C cannot say so.
        coupling = None if self._coupling is None else self._coupling[np.ix_(kept, kept)]
        return changed(self, positions=self._positions[kept], coupling=coupling)

    @cached_property
    def _key(self) -> tuple[bytes, tuple[int, ...], float, bytes, View]:
        coupling = b"" if self._coupling is None else self._coupling.tobytes()
        return (
            self._positions.tobytes(),
            self._positions.shape,
            self._wavelength,
            coupling,
            self.sky.view,
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Array) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        facts = [f"{self.num_sensors} sensors", f"radius {self.radius:.4g} wavelengths"]
        facts += ["calibrated"] * (self._coupling is not None)
        facts += [str(self.sky.view)] * (not self.sky.view.is_whole)
        return f"Array({', '.join(facts)})"


def changed(array: Array, **changes: Any) -> Array:
    """`array`, with other values for some of its arguments."""
    names = ("positions", "wavelength", "coupling", "azimuth_range", "elevation_range")
    return Array(**{name: getattr(array, name) for name in names} | changes)


def with_view_of(array: Array, other: Array) -> Array:
    """`array`, with each range that it lacks taken from `other`."""
    azimuth = array.azimuth_range or other.azimuth_range
    elevation = array.elevation_range or other.elevation_range
    if View(azimuth, elevation) == array.sky.view:
        return array
    return changed(array, azimuth_range=azimuth, elevation_range=elevation)


def with_calibration(array: Array, calibrated: Array) -> Array:
    """`array`, with the coupling of a calibration that was made for it."""
    ours, theirs = (a.positions[:, :2] / a.wavelength for a in (array, calibrated))
    reach = _CALIBRATION_REACH * calibrated.radius
    if ours.shape != theirs.shape or np.abs(ours - theirs).max() > reach:
        raise ValueError(
            f"the calibration is for {calibrated}, not for the layout of {array}: give the "
            "geometry, frequency and speed that it was made with, or calibrate again"
        )
    return changed(array, coupling=calibrated.coupling)


def ring_positions(
    num_sensors: int, radius: float, first_angle: float = 0.0, clockwise: bool = False
) -> NDArray[np.float64]:
    """Positions (N, 2) of a uniform ring; see `Array.uca`."""
    check_sensor_count(whole_number(num_sensors, "the number of sensors"))
    radius, first_angle = on_host(radius), on_host(first_angle)
    if not 0 < radius < math.inf:
        raise ValueError(f"the radius must be positive and finite, got {radius}")
    step = (-360 if clockwise else 360) / num_sensors
    angle = np.radians(first_angle + step * np.arange(num_sensors))
    return radius * np.stack([np.cos(angle), np.sin(angle)], -1)


def check_num_sources(num_sources: int, array: Array, most: int | None = None) -> int:
    """Return `num_sources` as an int, if it is from 1 to `most` (the one-snapshot limit)."""
    most = array.max_sources if most is None else most
    count = whole_number(num_sources, "the number of sources")
    if not 1 <= count <= most:
        raise ValueError(
            f"expected at least 1 and at most {most} source{'s' * (most > 1)}, the largest number "
            f"that these {array.num_sensors} sensors can identify, got {count}"
        )
    return count


def whole_number(value: int, name: str) -> int:
    """Return `value` as an int, refusing 2.5 and "2"."""
    try:
        return operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, got {value!r}") from None


def _read_only(values: NDArray) -> NDArray:
    values.flags.writeable = False
    return values


def _coupling_matrix(coupling: ArrayLike, size: int) -> NDArray[np.complex128]:
    matrix = np.array(on_host(coupling), dtype=np.complex128)
    if matrix.shape not in ((size,), (size, size)):
        raise ValueError(
            f"expected coupling of shape ({size},) or ({size}, {size}), got {matrix.shape}"
        )
    if not np.isfinite(matrix).all() or not matrix.any():
        raise ValueError("the coupling must be finite and not all zero")
    return _read_only(np.diag(matrix) if matrix.ndim == 1 else matrix)
