"""Why pilots do not fit their directions: the usual mistakes, tried one by one."""

import numpy as np
import torch

from jade_torch.model.array import Array
from jade_torch.model.directions import to_angles, to_direction
from jade_torch.toolkit.calibration.pilots import Pilots

_FITS = 0.7  # the share of the pilots' power that one set of gains explains, once it is undone
_FAR_BETTER = 0.5  # of what the gains leave as the directions stand
OTHERWISE = (
    "Check that the directions are in the pilots' order, that each pilot holds one source, and "
    "the geometry and frequency"
)


def likely_mistake(pilots: Pilots, array: Array) -> str | None:
    """The cause and the cure, if the pilots fit another reading of their directions far better."""
    azimuth, elevation = (angle.numpy() for angle in to_angles(torch.from_numpy(pilots.toward)))
    azimuth = (azimuth + 180) % 360 - 180
    readings = {
        "the directions are in radians: head them azimuth_rad,elevation_rad": (
            np.degrees(azimuth),
            np.degrees(elevation),
        ),
        "the phases have the opposite sign: add or drop `conjugate=True`": (
            azimuth + 180,
            -elevation,
        ),
        "the ring or the azimuths run the other way: add or drop `clockwise=True`": (
            -azimuth,
            elevation,
        ),
        "the azimuths are compass bearings: give 90° minus each": (90 - azimuth, elevation),
        "the elevations are measured from the zenith: give 90° minus each": (
            azimuth,
            90 - elevation,
        ),
        "the columns are exchanged: head them elevation,azimuth": (elevation, azimuth),
    }

    def left(angles: tuple[np.ndarray, np.ndarray]) -> float:
        toward = to_direction(*map(torch.from_numpy, angles)).numpy()
        aligned = pilots.y * pilots._replace(toward=toward).responses(array).conj()
        return float(1 - np.linalg.norm(aligned, 2) ** 2 / np.linalg.norm(aligned) ** 2)

    best = min(readings, key=lambda cause: left(readings[cause]))
    enough = min(1 - _FITS, _FAR_BETTER * left((azimuth, elevation)) - 1e-9)
    return f"It looks as if {best}" if left(readings[best]) < enough else None
