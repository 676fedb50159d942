"""From the geometry flags, and what a file says, to an `Array`."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jade_torch.cli.options import parse_pair
from jade_torch.model.array import Array, changed, ring_positions, with_view_of
from jade_torch.model.array_file import load_calibration
from jade_torch.names import SPEED_OF_LIGHT
from jade_torch.readers import read_positions

# A calibration holds while no sensor moves by more than this share of the radius, in wavelengths.
_CALIBRATION_REACH = 0.1


@dataclass(frozen=True)
class Geometry:
    """The flags as they were given."""

    uca: int | None
    radius: float | None
    first_angle: float
    clockwise: bool
    positions: Path | None
    frequency: float | None
    speed: float | None
    azimuth_range: str | None
    elevation_range: str | None

    def __post_init__(self) -> None:
        is_ring = self.uca is not None or self.radius is not None
        if is_ring and self.positions:
            raise ValueError("give either --uca and --radius, or --positions, not both")
        if is_ring and None in (self.uca, self.radius):
            raise ValueError("a ring needs both --uca N and --radius R")
        if not is_ring and (self.first_angle or self.clockwise):
            raise ValueError(
                "--first-angle and --clockwise describe a ring: add --uca and --radius"
            )
        for flag, value in (("--frequency", self.frequency), ("--speed", self.speed)):
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{flag} must be positive and finite, got {value}")

    @property
    def ranges(self) -> dict[str, Any]:
        """The field of view, as keywords of `Array`."""
        return {
            "azimuth_range": parse_pair(self.azimuth_range, "--azimuth-range"),
            "elevation_range": parse_pair(self.elevation_range, "--elevation-range"),
        }

    def points(self) -> np.ndarray | None:
        """The positions (N, 2) or (N, 3) that the flags give, if they give any."""
        if self.uca is not None and self.radius is not None:
            return ring_positions(self.uca, self.radius, self.first_angle, self.clockwise)
        return read_positions(self.positions) if self.positions else None

    def wavelength(self, recorded_hz: np.ndarray | None = None) -> np.ndarray | None:
        """In metres, from the flag or else the file's frequencies; None if neither is known."""
        frequency = self.frequency or recorded_hz
        if frequency is None and self.speed is not None:
            raise ValueError("--speed needs a frequency: add --frequency HZ")
        return None if frequency is None else (self.speed or SPEED_OF_LIGHT) / np.asarray(frequency)

    def simulated_array(self, calibration: Path | None) -> Array:
        """The array to simulate; by default the calibration's, or else the paper's ring."""
        points, wavelength = self.points(), self.wavelength()
        calibrated = load_calibration(calibration) if calibration else None
        if points is not None:
            array = Array(points, 1.0 if wavelength is None else float(wavelength), **self.ranges)
        elif calibrated is None:
            array = Array.uca(16, radius=1.0, **self.ranges)
        else:
            # A calibration in wavelengths holds at whatever frequency it was made.
            keep = wavelength is None or calibrated.wavelength == 1
            length = calibrated.wavelength if keep else float(np.asarray(wavelength))
            array = Array(calibrated.positions, length, **self.ranges)
        if calibrated is None:
            return array
        return with_view_of(with_calibration(array, calibrated), calibrated)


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
