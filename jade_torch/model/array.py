"""The sensor array."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from jade_torch.model.directions import to_direction
from jade_torch.model.geometry import (
    as_positions,
    in_space,
    line_positions,
    positive,
    ring_positions,
    virtual_positions,
    warn_of_gradient,
    whole_number,
)
from jade_torch.model.imperfections import Distance, Imperfections, read_only, stated
from jade_torch.model.response import steering
from jade_torch.model.sky.base import Sky
from jade_torch.model.sky.near import NearSky
from jade_torch.model.sky.shape import sky_of
from jade_torch.model.view import Limits, View
from jade_torch.tensors import on_host

# A calibration holds while no sensor moves by more than this share of the radius, in wavelengths.
_CALIBRATION_REACH = 0.1


class AmbiguityWarning(UserWarning):
    """The sensors are so far apart that different directions give nearly the same snapshot."""


class Array:
    """Sensors on a line, in a plane or in space. Immutable, and equal to one of the same values.

    Args:
        positions: (N, 2) or (N, 3), one row per channel, about any origin. Some may coincide.
        wavelength: in the unit of `positions`.
        coupling: (N, N) complex C, or (N,) gains, that make the response C·a.
            `calibrate` finds it.
        directivity: b, for sensors that face away from the centroid, with a gain of
            1 − b + b·cos(the angle from there). 0.5 is a cardioid.
        distance: of the sources from the centroid, in the unit of `positions`, if they are near.
            With a span, such as (0.3, math.inf), each source's own is estimated.
        azimuth_range: where sources can be, in degrees, counter-clockwise from the first to the
            second; it may wrap, as (300, 60) does.
        elevation_range: likewise, from the lower to the higher, within −90 to 90.

    Attributes:
        sky, imperfections, centroid: what the sensors can tell of a direction, how they differ from
            ideal ones, and their mean (3,) in wavelengths, unless it is the origin. These are for
            the package's own use.

    >>> Array.uca(8, radius=0.06, wavelength=0.12)
    Array(8 sensors, radius 0.5 wavelengths)
    """

    def __init__(
        self,
        positions: ArrayLike,
        wavelength: float = 1.0,
        *,
        coupling: ArrayLike | None = None,
        directivity: float = 0.0,
        distance: Distance = None,
        azimuth_range: ArrayLike | None = None,
        elevation_range: ArrayLike | None = None,
    ) -> None:
        points = self._positions = read_only(as_positions(positions))
        self._wavelength = positive(wavelength, "the wavelength")
        for values in (coupling, directivity, distance):
            warn_of_gradient(values, "the sensors' response")
        self.imperfections = stated(points, coupling, directivity, distance)

        sensors = in_space(points) / self._wavelength
        self._far = sky_of(sensors - sensors.mean(0), View.of(azimuth_range, elevation_range))
        self.centroid = sensors.mean(0) if np.abs(sensors.mean(0)).max() > 1e-12 else None
        if self._far.lobes.are_grating:
            cure = "set a" if self._far.is_whole else "narrow the"
            warnings.warn(
                "the sensor spacing makes some directions ambiguous: different directions give "
                f"nearly the same snapshot. Check the units, or {cure} field of view with "
                "`azimuth_range=` and `elevation_range=`",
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
        directivity: float = 0.0,
        distance: Distance = None,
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
            directivity, distance, azimuth_range, elevation_range: as in `Array`.
        """
        points = ring_positions(num_sensors, radius, first_angle, clockwise)
        return cls(
            points,
            wavelength,
            directivity=directivity,
            distance=distance,
            azimuth_range=azimuth_range,
            elevation_range=elevation_range,
        )

    @classmethod
    def ula(
        cls,
        num_sensors: int,
        spacing: float = 0.5,
        wavelength: float = 1.0,
        *,
        directivity: float = 0.0,
        distance: Distance = None,
        azimuth_range: ArrayLike | None = None,
        elevation_range: ArrayLike | None = None,
    ) -> Array:
        """A uniform line about the origin, numbered along +y: azimuth is its broadside angle.

        Args:
            num_sensors: how many sensors.
            spacing: between neighbours, in the unit of `wavelength`.
            wavelength: 1 by default, so that the spacing is in wavelengths.
            directivity, distance, azimuth_range, elevation_range: as in `Array`.
        """
        points = line_positions(num_sensors, spacing)
        return cls(
            points,
            wavelength,
            directivity=directivity,
            distance=distance,
            azimuth_range=azimuth_range,
            elevation_range=elevation_range,
        )

    @classmethod
    def mimo(
        cls,
        transmitters: ArrayLike,
        receivers: ArrayLike,
        wavelength: float = 1.0,
        *,
        azimuth_range: ArrayLike | None = None,
        elevation_range: ArrayLike | None = None,
    ) -> Array:
        """A MIMO radar's virtual array: channel t·R + r lies at transmitter t plus receiver r.

        Args:
            transmitters, receivers: (T, 2 or 3) and (R, 2 or 3), in the unit of `wavelength`.
            wavelength: 1 by default, so that the positions are in wavelengths.
            azimuth_range, elevation_range: the field of view, as in `Array`.

        >>> Array.mimo([[0, 0], [0, 2]], [[0, 0], [0, 0.5], [0, 1], [0, 1.5]])
        Array(8 sensors, radius 1.75 wavelengths)
        """
        points = virtual_positions(transmitters, receivers)
        return cls(points, wavelength, azimuth_range=azimuth_range, elevation_range=elevation_range)

    @cached_property
    def sky(self) -> Sky:
        span, centre = self.imperfections.span, self.imperfections.centre
        if span is None:
            return self._far
        elements = self.imperfections.elements(self._far.sensors, self._wavelength)
        return NearSky(self._far, span, self._wavelength, centre, elements)

    @property
    def positions(self) -> NDArray[np.float64]:
        """The sensors' positions, (N, 2) or (N, 3), as they were given."""
        return self._positions

    @property
    def wavelength(self) -> float:
        """The wavelength, in the unit of `positions`."""
        return self._wavelength

    @property
    def coupling(self) -> NDArray[np.complex128] | None:
        """The complex coupling (N, N) at this wavelength, or None for ideal sensors."""
        return self.imperfections.coupling

    @property
    def directivity(self) -> float:
        """The sensors' directivity, from 0 for those that hear all directions alike, to 1."""
        return self.imperfections.directivity

    @property
    def distance(self) -> float | tuple[float, float] | None:
        """One or a span, in the unit of `positions`; or None for far sources."""
        return self.imperfections.span or self.imperfections.distance

    @property
    def azimuth_range(self) -> Limits | None:
        """The azimuths in view, in degrees, or None for all around."""
        return self.sky.view.azimuth

    @property
    def elevation_range(self) -> Limits | None:
        """The elevations in view, in degrees, or None for all on the side that is reported."""
        return self.sky.view.elevation

    @property
    def num_sensors(self) -> int:
        """How many there are, N."""
        return len(self._positions)

    @property
    def radius(self) -> float:
        """The distance from the centroid to the farthest sensor, in wavelengths."""
        return float(np.linalg.norm(self.sky.sensors, axis=1).max())

    @property
    def max_sources(self) -> int:
        """The most sources that one snapshot identifies, about half the distinct places."""
        return self.sky.max_sources

    def steering(
        self, azimuth: ArrayLike, elevation: ArrayLike, distance: ArrayLike | None = None
    ) -> NDArray[np.complex128]:
        """The steering vectors (..., N) of sources of amplitude 1 at angles (...) in degrees.

        Their `distance` (...) is by default the array's if that is one number, and else infinite.
        """
        given = (on_host(part) for part in (azimuth, elevation, distance) if part is not None)
        places = torch.from_numpy(np.array(np.broadcast_arrays(*given), dtype=np.float64))
        toward = to_direction(*places[:2])[..., None, :]
        own: Any = None if distance is None else places[2, ..., None, None]
        positions = in_space(self._positions) / self._wavelength
        if unheard := self.imperfections.unheard:
            positions = np.vstack(
                [positions, unheard.places / self._wavelength + positions.mean(0)]
            )
        heard = steering(torch.from_numpy(positions), toward)[..., 0]
        for gain in self.imperfections.gains(
            self._far.sensors, self._wavelength, np.eye(3), toward, own
        ):
            heard = heard * gain(toward, slopes=False)[..., 0, 0, :]
        mixing = self.imperfections.mixing
        return heard.numpy() if mixing is None else heard.numpy() @ mixing.T

    def with_wavelength(self, wavelength: float) -> Array:
        """Return the same sensors at another wavelength."""
        return changed(self, wavelength=wavelength)

    def subset(self, channels: Sequence[int]) -> Array:
        """The array of these channels alone, in this order. The others still couple into them."""
        kept = list(channels)
        imperfections = self.imperfections.subset(kept, in_space(self._positions))
        return changed(self, imperfections, positions=self._positions[kept])

    @cached_property
    def _key(self) -> tuple:
        layout = self._positions.tobytes(), self._positions.shape, self._wavelength
        return *layout, self.imperfections.key, self.sky.view

    @cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A copy of a NumPy array is writeable, and a change would go unseen by every cache.
        vars(self).update(state)
        vars(self).pop("_hash", None)  # which differs between processes
        read_only(self._positions)
        if self.coupling is not None:
            read_only(self.coupling)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Array) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        facts = [f"{self.num_sensors} sensors", f"radius {self.radius:.4g} wavelengths"]
        facts += self.imperfections.facts
        facts += [str(self.sky.view)] * (not self.sky.view.is_whole)
        return f"Array({', '.join(facts)})"


def changed(array: Array, imperfections: Imperfections | None = None, **changes: Any) -> Array:
    """Copy `array` with other imperfections, or with another layout, wavelength or view."""
    names = ("positions", "wavelength", "azimuth_range", "elevation_range")
    new = Array(**{name: getattr(array, name) for name in names} | changes)
    new.imperfections = (imperfections or array.imperfections).at(new.wavelength)
    return new


def with_view_of(array: Array, other: Array) -> Array:
    """Fill in each range of the view that `array` lacks from `other`."""
    azimuth = array.azimuth_range or other.azimuth_range
    elevation = array.elevation_range or other.elevation_range
    if View(azimuth, elevation) == array.sky.view:
        return array
    return changed(array, azimuth_range=azimuth, elevation_range=elevation)


def with_calibration(array: Array, calibrated: Array) -> Array:
    """Give `array` the response of a calibration that was made for it."""
    sizes = [a.radius * a.wavelength for a in (array, calibrated)]
    scale, nearest = sizes[0] / sizes[1], calibrated.wavelength
    ours = in_space(array.positions) / array.wavelength
    if cables := calibrated.imperfections.cables:  # it holds across the band that was measured
        nearest = float(np.clip(array.wavelength / scale, *cables.span))
    theirs = in_space(calibrated.positions) / nearest
    reach = _CALIBRATION_REACH * sizes[1] / nearest
    if ours.shape != theirs.shape or np.abs(ours - theirs).max() > reach:
        raise ValueError(
            f"the calibration is for {calibrated}, not for the layout of {array}: give the "
            "geometry, frequency and speed that it was made with, or calibrate again"
        )
    return changed(array, calibrated.imperfections.scaled(scale))


def described(array: Array, directivity: float | None, distance: Distance) -> Array:
    """Give `array` the directivity and the distance that are not None. Infinity is far."""
    was = array.imperfections
    if directivity not in (None, was.directivity) and was.pattern:
        raise ValueError("the calibration holds the sensors' patterns: drop `directivity=`")
    directivity = was.directivity if directivity is None else directivity
    now = stated(
        array.positions, None, directivity, array.distance if distance is None else distance
    )
    told = {name: getattr(now, name) for name in ("directivity", "distance", "span")}
    is_same = all(getattr(was, name) == value for name, value in told.items())
    return array if is_same else changed(array, replace(was, **told))


def check_array(array: object) -> Array:
    """Return a user's argument, if it is an `Array`."""
    if not isinstance(array, Array):
        raise ValueError(f"expected a jade_torch.Array, got {type(array).__name__}")
    return array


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
