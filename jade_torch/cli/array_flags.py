"""From the geometry flags to what the library takes."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from jade_torch.cli.options import parse_channels, parse_pair
from jade_torch.model.array import Array, ring_positions, with_calibration, with_view_of
from jade_torch.model.array_file import load_calibration
from jade_torch.names import SPEED_OF_LIGHT
from jade_torch.readers.geometry import position_rows
from jade_torch.recordings.opening import check_unit, check_wave

_READING = "variable sensor_axis iq conjugate sample_rate sample_type num_channels covariance"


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

    @classmethod
    def among(cls, flags: dict[str, Any]) -> "Geometry":
        """Out of all the flags of a command."""
        return cls(*(flags[field.name] for field in fields(cls)))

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
        check_wave(self.frequency, self.speed)

    @property
    def ranges(self) -> dict[str, Any]:
        """The field of view, as keywords of `Array`."""
        return {
            "azimuth_range": parse_pair(self.azimuth_range, "--azimuth-range"),
            "elevation_range": parse_pair(self.elevation_range, "--elevation-range"),
        }

    @property
    def keywords(self) -> dict[str, Any]:
        """The wave and the view, as keywords of `estimate_recording`."""
        return {"frequency": self.frequency, "speed": self.speed} | self.ranges

    def layout(self) -> np.ndarray | Path | None:
        """The ring's positions, or the file of them, if the flags give any."""
        if self.uca is not None and self.radius is not None:
            return ring_positions(self.uca, self.radius, self.first_angle, self.clockwise)
        return self.positions

    def simulated_array(self, calibration: Path | None) -> Array:
        """The array to simulate; by default the calibration's, or else the paper's ring."""
        points, in_metres = self.layout(), False
        if isinstance(points, Path):
            rows = position_rows(points)
            points, in_metres = rows.settled(points), rows.has_unit
        if self.frequency is None:
            check_unit(in_metres, self.speed)
        wavelength = self.frequency and (self.speed or SPEED_OF_LIGHT) / self.frequency
        calibrated = load_calibration(calibration) if calibration else None
        if points is not None:
            array = Array(points, wavelength or 1.0, **self.ranges)
        elif calibrated is None:
            array = Array.uca(16, radius=1.0, **self.ranges)
        else:
            # A calibration in wavelengths holds at whatever frequency it was made.
            length = (
                wavelength if wavelength and calibrated.wavelength != 1 else calibrated.wavelength
            )
            array = Array(calibrated.positions, length, **self.ranges)
        if calibrated is None:
            return array
        return with_view_of(with_calibration(array, calibrated), calibrated)


def reading_among(flags: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `open_recording`, out of all the flags of a command."""
    named = {name: flags[name] for name in _READING.split() if name in flags}
    return named | {
        "file_format": flags["input_format"],
        "channels": parse_channels(flags["channels"]),
    }
