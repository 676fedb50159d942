"""Which sky a layout has."""

import numpy as np

from jade_torch.model.geometry import places
from jade_torch.model.sky import flat, line, solid
from jade_torch.model.sky.base import Sky
from jade_torch.model.sky.flat import FlatSky, LevelSky, ThinSky, is_round, sees_behind
from jade_torch.model.sky.line import LineSky, line_frame, toward_first
from jade_torch.model.sky.solid import SolidSky
from jade_torch.model.view import View

MIN_RADIUS = 0.005  # wavelengths, from the centroid to the farthest sensor
# Limits on the rms offset across a line or a plane, in wavelengths, and likewise as a share of the
# rms length. Ignoring the first misplaces at most the power that a source needs to be counted.
_NEGLIGIBLE, _SLIGHT = 0.005, 0.05
_MAX_RELIEF = 0.25  # the largest height off a flat array's plane, as a share of its radius
# The rms relief, in wavelengths, that a level array may have. At this, a source 30° up and its
# mirror image still correlate by 0.9. Any more, and the response tells up from down.
_UNEVEN = 0.07
_ROUNDING = 1 + 1e-9


def sky_of(sensors: np.ndarray, view: View) -> Sky:
    """Choose the sky of sensors (N, 3), in wavelengths about their centroid, if its size allows."""
    if len(places(sensors)) < 2:
        raise ValueError(
            f"all {len(sensors)} sensors are in one place, and a direction needs two distinct "
            "places: check their positions"
        )
    radius = np.linalg.norm(sensors, axis=1).max()
    sky = _fitting(sensors, radius, view) if radius >= MIN_RADIUS else None
    if sky is None or sky.oversize > _ROUNDING:
        raise ValueError(
            f"the array's radius is {radius:.4g} wavelengths, outside the supported "
            f"{MIN_RADIUS:g} to {flat.MAX_RADIUS:g} ({line.MAX_LENGTH:g} for a line, "
            f"{solid.MAX_RADIUS:g} for a solid). Check the units: positions and wavelength must "
            "share one (metres, not millimetres), and a frequency is in Hz"
        )
    return sky


def _fitting(sensors: np.ndarray, radius: float, view: View) -> Sky:
    variances, vectors = np.linalg.eigh(sensors.T @ sensors / len(sensors))
    (depth, width, length), (normal, across, along) = np.sqrt(variances.clip(0)), vectors.T
    if width <= _NEGLIGIBLE * min(length, 1):
        return LineSky(sensors, line_frame(sensors, along), view)
    normal = toward_first(normal, (2, 0, 1))
    if width <= _SLIGHT * min(length, 1):
        if is_round(
            depth**2, width**2
        ):  # the sides of its plane differ, so both must be in the disc
            return ThinSky(sensors, _toward_view(line_frame(sensors, along), view), view)
        if normal @ line_frame(sensors, along)[2] < -0.25:  # the line's front must be on our side
            normal = -normal
        return ThinSky(sensors, _facing(np.array([along, across, normal]), view), view)

    is_flat = np.abs(sensors @ normal).max() <= _MAX_RELIEF * radius
    is_flat &= depth <= min(_SLIGHT, _MAX_RELIEF * width) or radius > solid.MAX_RADIUS
    is_level = np.abs(sensors[:, 2]).max() <= _MAX_RELIEF * radius
    # A long panel has little height for its radius even when it stands upright.
    is_level &= radius <= flat.MAX_RADIUS * _ROUNDING and not (is_flat and normal[2] < 0.5**0.5)
    if is_flat or radius <= solid.MAX_RADIUS:  # no other sky could hold the rest
        # The mirror is the sensors' own plane, which is level if it slopes no more than they stray.
        is_level &= sensors[:, 2].std() <= max(_SLIGHT * min(width, 1), 2 * depth)
        is_level &= depth <= _UNEVEN or radius > solid.MAX_RADIUS
    sky: Sky
    if is_level:
        sky = LevelSky(sensors, _facing(np.eye(3), view), view)
    elif is_flat:
        sky = FlatSky(sensors, _facing(np.array([along, across, normal]), view), view)
    else:
        return SolidSky(sensors, np.eye(3), view)
    # Heights off the plane respond differently to its two sides, which only a sphere holds.
    relief = (sensors @ sky.frame[2]).std()
    if sky.is_two_sided and relief > _NEGLIGIBLE and radius <= solid.MAX_RADIUS:
        return SolidSky(sensors, np.eye(3), view)
    return sky


def _toward_view(frame: np.ndarray, view: View) -> np.ndarray:
    """A line's `frame`, turned about the line to face the middle of the view."""
    middle = view.draw(np.random.default_rng(0), 1000).numpy().mean(0) * (not view.is_whole)
    across = middle - (middle @ frame[0]) * frame[0]
    if view.azimuth is None or (length := np.linalg.norm(across)) < 0.1:
        return frame
    return np.array([frame[0], np.cross(across / length, frame[0]), across / length])


def _facing(frame: np.ndarray, view: View) -> np.ndarray:
    """Turn `frame` over if all the view lies behind it."""
    is_behind = sees_behind(frame[2], view) and not sees_behind(-frame[2], view)
    return frame * [[1], [1], [-1]] if is_behind else frame
