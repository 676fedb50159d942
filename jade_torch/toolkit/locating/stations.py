"""Positions from what `jade estimate` printed and from a file of poses, on the Earth too."""

import json
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from jade_torch.storage import existing_file
from jade_torch.toolkit.locating.triangulate import Angles, Fix, fix_from
from jade_torch.toolkit.readers.errors import first_bytes
from jade_torch.toolkit.readers.poses import Poses, read_poses
from jade_torch.toolkit.readers.table import encoding_of

_RADIUS, _ECCENTRICITY2 = 6_378_137.0, 6.694_379_990_14e-3


def to_local(places: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Metres (R, 3), and the rotations (R, 3, 3) from each place's own east, north and up.

    `places` (R, 3) and the `reference` (3,) are latitudes, longitudes and altitudes.
    """
    axes = _axes(reference)
    return (_centred(places) - _centred(reference)) @ axes.T, axes @ _axes(places).swapaxes(-1, -2)


def to_geographic(local: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Turn local metres (..., 3) about a `reference` into geographic coordinates."""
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
    """Return the distance from the ground straight down to the Earth's axis."""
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


# The stations' estimates, matched in time and crossed.


class Log(NamedTuple):
    """The T estimates of one file in one band."""

    angles: Angles  # (T,)
    time: np.ndarray  # (T,); NaN if they have none
    yaw: np.ndarray  # (T,) of the array, where they have compass bearings; else NaN


class Located(NamedTuple):
    """The positions in one band."""

    band: tuple[float, ...] | None
    time: np.ndarray  # (T,)
    fix: Fix  # (T,)
    reference: np.ndarray | None  # (3,) the latitude, longitude and altitude of the origin


def locate_files(
    files: Sequence[Path], poses_file: Path, bearing_error: float
) -> Iterator[Located]:
    """Several files give a position for each estimate, and that of a moving array one in all."""
    logs, poses = [read_logs(path) for path in files], read_poses(poses_file)
    reference = poses.places[0] * (1, 1, 0) if poses.is_geographic else None
    origins, to_world = (
        (poses.places, np.eye(3)) if reference is None else to_local(poses.places, reference)
    )
    to_world = np.broadcast_to(to_world, (len(origins), 3, 3))
    if not (bands := [band for band in logs[0] if all(band in log for log in logs)]):
        raise ValueError("the files have no band in common: give each estimate the same `band=`")
    for band in bands:
        own = [log[band] for log in logs]
        if own[1:]:
            if len(origins) != len(own):
                raise ValueError(
                    f"{poses_file} has {len(origins)} rows for {len(own)} files: give one for each"
                )
            own, places, turns, angles = _in_step(own), origins, to_world, poses.angles
            time = own[0].time
        else:
            own, places, turns, angles = _along_the_way(
                own[0], poses, origins, to_world, poses_file
            )
            time = np.full(1, np.nan)
        if angles is not None:
            turns = turns @ Rotation.from_euler("ZYX", angles, degrees=True).as_matrix()
        seen = [
            log.angles if angles is not None else _by_compass(log, poses, poses_file) for log in own
        ]
        yield Located(band, time, fix_from(seen, places, turns, bearing_error), reference)


def read_logs(path: Path) -> dict[Any, Log]:
    """The strongest source of each estimate in a file of JSON or JSON lines, by band."""
    text = existing_file(path).read_text(encoding_of(first_bytes(path)), "replace").strip()
    try:
        first, end = json.JSONDecoder().raw_decode(text)
        rest = map(json.loads, filter(str.strip, text[end:].splitlines()))
        bands: dict[Any, list] = {}
        for entry in first.get("estimates", [first, *rest]):
            bands.setdefault(tuple(entry.get("band") or ()) or None, []).append(entry)
        return {band: _log(entries, path) for band, entries in bands.items()}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise ValueError(
            f"{path} is damaged or holds no estimates: give the JSON that jade estimate prints"
        ) from None


def _log(entries: list[dict[str, Any]], path: Path) -> Log:
    strongest = [(entry["sources"] or [{}])[0] for entry in entries]

    def column(name: str, rows: list[dict[str, Any]] = strongest) -> np.ndarray:
        return np.array([row.get(name) for row in rows], float)

    is_line, axis = any("broadside" in source for source in strongest), entries[0].get("axis")
    if is_line and axis is None:
        warnings.warn(
            f"{path} does not say how its line lies, so it is taken to lie along y", stacklevel=2
        )
    line = (column("broadside_std"), np.reshape(axis or (0, 1, 0), 3)) if is_line else ()
    angles = Angles(*map(column, Angles._fields[:5]), *line)
    return Log(angles, column("time", entries), 90 - column("bearing") - angles.azimuth)


def _in_step(logs: list[Log]) -> list[Log]:
    """Each at the first one's times, if all have times; otherwise they must be as long."""
    times = logs[0].time
    if not all(np.isfinite(log.time).all() for log in logs):
        if len(lengths := {len(log.time) for log in logs}) > 1:
            raise ValueError(
                f"the files hold from {min(lengths)} to {max(lengths)} estimates, with no times to "
                "match them by: estimate each with `combine=True`, or in windows with a sample rate"
            )
        return logs
    matched = []
    for log in logs:
        rows = np.searchsorted((log.time[1:] + log.time[:-1]) / 2, times)
        step = max(
            np.median(np.diff(each)) if len(each) > 1 else np.inf for each in (times, log.time)
        )
        log = _rows(log, rows)
        azimuth = np.where(abs(log.time - times) <= 0.51 * step, log.angles.azimuth, np.nan)
        matched.append(log._replace(angles=log.angles._replace(azimuth=azimuth)))
    return matched


def _along_the_way(
    log: Log, poses: Poses, origins: np.ndarray, to_world: np.ndarray, path: Path
) -> tuple[list[Log], np.ndarray, np.ndarray, np.ndarray | None]:
    """Each estimate of an array that moves as a log of its own, with its pose."""
    rows = at = np.arange(len(log.time))
    if poses.time is not None and np.isfinite(log.time).all():
        rows = rows[(poses.time[0] <= log.time) & (log.time <= poses.time[-1])]
        at = np.interp(log.time[rows], poses.time, np.arange(len(origins)))
        if len(rows) < 2 <= len(log.time):
            raise ValueError(
                f"{path} covers under two estimates: count its times from the recording's start"
            )
    elif len(origins) != len(rows):
        raise ValueError(
            f"{path} has {len(origins)} rows for {len(rows)} estimates: give a file for "
            "each row, a row for each estimate, or times in both"
        )

    def between(values: np.ndarray) -> np.ndarray:
        return np.transpose([np.interp(at, np.arange(len(values)), part) for part in values.T])

    angles = None if poses.angles is None else between(np.unwrap(poses.angles, period=360, axis=0))
    return (
        [_rows(log, row) for row in rows[:, None]],
        between(origins),
        to_world[at.astype(int)],
        angles,
    )


def _by_compass(log: Log, poses: Poses, path: Path) -> Angles:
    """Turned by the headings that the estimates were given, if they were given any."""
    angles, is_found = log.angles, np.isfinite(log.angles.azimuth)
    if np.isnan(log.yaw[is_found]).all():
        if poses.is_geographic and is_found.any():
            raise ValueError(
                f"{path} has no headings: add that column, or estimate with `heading=`"
            )
        return angles
    if angles.axis is None:
        return angles._replace(azimuth=angles.azimuth + log.yaw)
    turn = Rotation.from_euler("z", np.nan_to_num(log.yaw)[:, None], degrees=True)
    return angles._replace(
        azimuth=angles.azimuth + log.yaw, axis=turn.apply(np.array(angles.axis, float))
    )


def _rows(log: Log, rows: np.ndarray) -> Log:
    angles = (None if part is None else np.asarray(part)[rows] for part in log.angles[:-1])
    return Log(Angles._make([*angles, log.angles.axis]), log.time[rows], log.yaw[rows])
