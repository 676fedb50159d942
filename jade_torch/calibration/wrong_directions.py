"""Why pilots do not fit their directions: the usual mistakes, tried one by one."""

import numpy as np

from jade_torch.model.array import Array

_FITS = 0.7  # the share of the pilots' power that one set of gains explains, once it is undone


def likely_mistake(
    pilots: np.ndarray, array: Array, azimuth: np.ndarray, elevation: np.ndarray
) -> str:
    """The cause and the cure, for pilots (P, N) that are said to come from angles (P,)."""
    readings = {
        "the directions are in radians: head them azimuth_rad,elevation_rad": (
            np.degrees(azimuth),
            np.degrees(elevation),
        ),
        "the phases have the opposite sign: add or drop `conjugate=True`": (
            azimuth + 180,
            elevation,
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
    unit = np.nan_to_num(pilots, posinf=0, neginf=0)
    unit = unit / np.linalg.norm(unit, axis=1, keepdims=True).clip(1e-30)

    def fit(cause: str) -> float:
        aligned = unit * array.steering(*readings[cause]).conj()
        return np.linalg.norm(aligned, 2) ** 2 / np.linalg.norm(aligned) ** 2

    best = max(readings, key=fit)
    if fit(best) > _FITS:
        return f"It looks as if {best}"
    return (
        "Check that the directions are in the pilots' order, that each pilot holds one source, and "
        "the geometry and frequency"
    )
