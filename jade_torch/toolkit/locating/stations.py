"""Positions from files: each bearing gets the place and the heading that its array had then."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from jade_torch.batching import alike
from jade_torch.model.geometry import in_space
from jade_torch.toolkit.locating.bearings import blank, from_compass, stacked
from jade_torch.toolkit.locating.earth import to_local
from jade_torch.toolkit.locating.estimates import Estimates, read_estimates
from jade_torch.toolkit.locating.route import Route, apart, stated_heading
from jade_torch.toolkit.locating.triangulate import Fix, by_own_headings, fix_from
from jade_torch.toolkit.readers.coordinates import position_rows
from jade_torch.toolkit.readers.logs import read_log
from jade_torch.toolkit.readers.logs.log import Log

_MOUNTING = 2.0  # degrees, as well as an array is aligned by eye


class Located(NamedTuple):
    """The positions of one source."""

    label: dict[str, Any]  # its band, frequency or target, where there may be several
    time: np.ndarray  # (T,) in seconds from the recording's start, or NaN
    utc: np.ndarray | None  # (T,) Unix times
    fix: Fix  # (T,)
    reference: np.ndarray | None  # (3,) the latitude, longitude and altitude of the origin
    names: list[str]  # (R,) of the stations; none for a route
    unit: str | None


class _Sightings(NamedTuple):
    """The bearings (T, R, C) of one source, and the poses at which they were taken."""

    bearings: np.ndarray
    places: np.ndarray  # (R, 3) as the log has them
    angles: np.ndarray | None  # (R, 3) heading, pitch and roll; None for the bearings' own headings
    mounts: np.ndarray  # (R,) as in `fix_from`
    names: list[str]
    label: dict[str, Any]
    time: np.ndarray = np.full(1, np.nan)
    utc: np.ndarray | None = None
    moves: bool = False


def locate_files(
    files: Sequence[Path],
    poses: Path | None,
    bearing_error: float,
    mounting_error: float | None,
    notes: list[str],
) -> Iterator[Located]:
    """Locate the sources of estimates with their `poses`, or of bearings that have places."""
    if poses is None:
        logs = [_bearings_in(path, notes) for path in files]
        log, each = logs[0], _as_given(logs, mounting_error is not None)
    else:
        log = _poses_in(poses)
        each = _estimated([read_estimates(path, notes) for path in files], log, notes)
    first = log.places
    assert first is not None
    reference = first[0] * (1, 1, 0) if log.is_geographic else None
    for seen in each:
        origins, turns = seen.places, np.eye(3)
        if reference is not None:
            origins, turns = to_local(seen.places, reference)
        own = by_own_headings(seen.bearings) if seen.angles is None else _turns(seen.angles)
        mounting = (bearing_error or _MOUNTING) if mounting_error is None else mounting_error
        if mounting_error is None and seen.mounts.max() >= 0:
            notes.append(
                f"the bearings of one array are taken to share an error of {mounting:g}°: "
                "`mounting_error=` sets that"
            )
        fix = fix_from(seen.bearings, origins, turns @ own, bearing_error, seen.mounts, mounting)
        if seen.moves and fix.ambiguous.all():
            notes.append("turn the line, or estimate with an `azimuth_range=` on the source's side")
            lost = {"position": fix.position * np.nan, "covariance": fix.covariance * np.nan}
            fix = replace(fix, used=fix.used & False, **lost)
        unit = "m" if log.is_geographic or log.has_unit else None
        yield Located(seen.label, seen.time, seen.utc, fix, reference, seen.names, unit)


def _turns(angles: np.ndarray) -> np.ndarray:
    """Return the rotations (R, 3, 3) of headings, pitches and rolls (R, 3); NaN without them."""
    from_east = angles * (-1, 1, 1) + (90, 0, 0)
    turns = Rotation.from_euler("ZYX", np.nan_to_num(from_east), degrees=True).as_matrix()
    return np.where(np.isfinite(angles).all(-1)[:, None, None], turns, np.nan)


# Estimates, with a log of poses.


def _poses_in(path: Path) -> Log:
    log = read_log(path)
    if log is not None and log.places is not None:
        return log
    if log is not None and log.columns.keys() & {"time", "heading", "course", "yaw"}:
        raise ValueError(
            f"{path} has no places ({log.notes[0]}): name two columns x and y, or latitude and "
            "longitude"
        )
    rows = position_rows(path)
    columns = dict(zip("xyz", in_space(rows.settled(path)).T, strict=True))
    return Log(columns, has_unit=rows.has_unit, name=str(path))


def _estimated(
    files: list[dict[Any, Estimates]], log: Log, notes: list[str]
) -> Iterator[_Sightings]:
    """Several files give a position for each estimate, and that of a moving array one in all."""
    route = None if files[1:] else Route(log)
    notes += [f"{log.name}: {note}" for note in (log if route is None else route.log).notes]
    if not (bands := [band for band in files[0] if all(band in file for file in files)]):
        raise ValueError("the files have no band in common: give each estimate the same `band=`")
    for band in bands:
        own = [file[band] for file in files]
        seen = _at_stations(own, log, notes) if route is None else _on_route(own[0], route, notes)
        is_found = np.isfinite(seen.bearings["azimuth"])
        has_own = np.isfinite(seen.bearings["heading"])
        if has_own.any() and route is not None and route.is_inferred:
            notes.append("the estimates' own headings take the place of the track's direction")
            seen = seen._replace(angles=None)
        elif has_own.any() and seen.angles is not None:
            notes.append(f"the headings in {log.name} take the place of the estimates' own")
        elif seen.angles is None and (is_found & ~has_own).any():
            if log.is_geographic:
                raise ValueError(
                    f"{log.name} has no headings: add that column, or estimate with `heading=`"
                )
            notes.append(f"{log.name} has no headings, so the arrays' axes are taken for its own")
        yield seen._replace(label={"band": band} if band else {})


def _angles(log: Log, heading: np.ndarray | None) -> np.ndarray | None:
    """Return the heading, pitch and roll (R, 3) of each row, if the log has any of them."""
    pitch, roll = log.columns.get("pitch"), log.columns.get("roll")
    if heading is None and pitch is None and roll is None:
        return None
    given = (
        default if each is None else each
        for each, default in ((heading, 90.0), (pitch, 0.0), (roll, 0.0))
    )
    return np.stack(np.broadcast_arrays(*given), -1)


def _at_stations(files: list[Estimates], log: Log, notes: list[str]) -> _Sightings:
    """Match each file's estimates to those of the first, by their times or else by their order."""
    stems = [Path(file.name).stem for file in files]
    names = [*log.columns.get("station", stems)]
    keys, listed = ([name.casefold() for name in each] for each in (stems, names))
    if keys != listed and sorted(keys) == sorted({*listed}) == sorted(listed):
        rows = [listed.index(key) for key in keys]
        log, names = log.rows(np.array(rows)), [names[row] for row in rows]
        notes.append(f"each file takes the row of {log.name} that has its name")
    places, angles, first = log.places, _angles(log, stated_heading(log)), files[0]
    assert places is not None
    if len(places) != len(files):
        raise ValueError(
            f"{log.name} has {len(places)} rows for {len(files)} files: give one for each"
        )
    if angles is not None and np.isnan(angles).any():
        raise ValueError(f"{log.name} has a row without its heading, pitch or roll: fill it in")
    times = [file.time if file.utc is None else file.utc for file in files]
    has_clocks = all(file.utc is not None for file in files)
    if not has_clocks and any(file.utc is not None for file in files):
        notes.append("only some files have a clock, so all are taken to start together")
        times = [file.time for file in files]
    if all(np.isfinite(each).all() for each in times) and max(map(len, times)) > 1:
        each = [
            _nearest(file, own, first, times[0], has_clocks)
            for file, own in zip(files, times, strict=True)
        ]
    elif len(lengths := {len(file.time) for file in files}) > 1:
        raise ValueError(
            f"the files hold from {min(lengths)} to {max(lengths)} estimates, with no times to "
            "match them by: estimate each with `combine=True`, or in windows with a sample rate"
        )
    else:
        each = [file.bearings for file in files]
    mounts = np.full(len(files), -1)
    return _Sightings(stacked(each), places, angles, mounts, names, {}, first.time, first.utc)


def _nearest(
    file: Estimates, own: np.ndarray, first: Estimates, times: np.ndarray, is_utc: bool
) -> np.ndarray:
    """Return the bearings of a file that has its `own` times, at the `times` of the `first`."""
    rows = np.searchsorted((own[1:] + own[:-1]) / 2, times)
    step = max(np.median(np.diff(each)) if len(each) > 1 else np.inf for each in (times, own))
    if not (is_near := abs(own[rows] - times) <= 0.51 * step).any():
        raise ValueError(apart({first.name: times, file.name: own}, is_utc))
    return np.where(is_near[:, None], file.bearings[rows], blank())


def _on_route(file: Estimates, route: Route, notes: list[str]) -> _Sightings:
    log, bearings = route.log, file.bearings
    places, angles = log.places, _angles(log, route.heading)
    assert places is not None
    is_timed = np.isfinite(file.time).all() or (log.is_utc and file.utc is not None)
    if "time" in log.columns and is_timed:
        when, how = route.aligned(file.time, file.utc)
        route.check_overlap(when, least=min(len(when), 2))
        places = route.places_at(when)
        if angles is not None:
            angles = np.transpose([route.angles_at(angle, when) for angle in angles.T])
        is_covered = np.isfinite(places[:, 0])
        notes += how
        if missed := (~is_covered).sum():
            notes.append(f"{log.name} does not cover {missed} of the {len(when)} estimates")
        bearings, places = bearings[is_covered], places[is_covered]
        angles = None if angles is None else angles[is_covered]
    elif len(places) != len(bearings):
        raise ValueError(
            f"{log.name} has {len(places)} rows for {len(bearings)} estimates: give a file for "
            "each row, a row for each estimate, or times in both"
        )
    return _Sightings(
        bearings[None], places, angles, np.zeros(len(places), int), [], {}, moves=True
    )


# Bearings that come with their places.


def _bearings_in(path: Path, notes: list[str]) -> Log:
    """Read a log whose "bearing" is from true north."""
    command = "jade locate FILE --poses LOG"
    if path.suffix.lower() in (".json", ".jsonl"):
        raise ValueError(f"{path} does not say where its estimates were made: run {command}")
    log = read_log(path, of_bearings=True) or Log({})
    if "azimuth" in log.columns and log.places is not None:
        raise ValueError(
            f"the azimuth in {path} could run from north or from +x: rename that column to bearing "
            "if it is clockwise from north"
        )
    if log.places is None or not log.columns.keys() & {"bearing", "relative bearing"}:
        raise ValueError(
            f"{path} needs the columns latitude, longitude and bearing, or x, y and bearing; for "
            f"what jade estimate printed, run {command}"
        )
    for name, least in {"bearing": -360, "relative bearing": -360, "bearing error": 0}.items():
        values = log.columns.get(name, np.empty(0))
        if len(odd := values[(values < least) | (values > 360)]):
            raise ValueError(
                f"{path} has a {name} of {odd[0]:g}: give degrees, and leave an unknown one blank"
            )
    if "time" in log.columns:
        log = log.noted("a source is taken to stay in one place: if it moves, name a new target")
    if "bearing" not in log.columns:
        log, heading = (route := Route(log)).log, route.heading
        if heading is None:
            raise ValueError(f"{path} has relative bearings and no headings: add that column")
        log.columns["bearing"] = heading + log.columns["relative bearing"]
    elif stated_heading(log) is not None:
        log = log.noted(
            "its bearings are taken from north, so its headings are not used: if they count from "
            "the vehicle's front, call them relative bearing"
        )
    notes += [f"{path}: {note}" for note in log.notes]
    return log


def _as_given(logs: list[Log], shares_error: bool) -> Iterator[_Sightings]:
    """Yield all the bearings of each target or frequency."""
    if len({log.is_geographic for log in logs}) > 1:
        raise ValueError("some files have latitudes, and some x and y: give all in one way")

    def column(name: str, default: Any) -> np.ndarray:
        own = (log.columns.get(name, [default] * len(log.columns["bearing"])) for log in logs)
        return np.concatenate([*own])

    places = np.vstack([log.places for log in logs if log.places is not None])
    bearings = from_compass(column("bearing", 0.0), np.nan_to_num(column("bearing error", 0.0)))
    names, targets = column("station", "").tolist(), column("target", "").tolist()
    files = np.repeat(range(len(logs)), [len(log.columns["bearing"]) for log in logs]).tolist()
    # Without names, only bearings from one spot are known to come from one instrument.
    spots = [0] * len(places) if shares_error else map(tuple, places.tolist())
    owners = [(file, name or spot) for file, name, spot in zip(files, names, spots, strict=True)]
    frequencies = np.nan_to_num(column("frequency", 0.0)).tolist()
    for (target, hertz), rows in alike(zip(targets, frequencies, strict=True)):
        mounts = np.full(len(rows), -1)
        groups = (members for _, members in alike(owners[row] for row in rows) if len(members) > 1)
        for number, members in enumerate(groups):
            mounts[members] = number
        label = {name: value for name, value in (("target", target), ("frequency", hertz)) if value}
        # A lone bearing gives no position, and must not cost the other sources theirs.
        if len(rows) == 1 < len(places):
            rows, mounts = rows.repeat(2), mounts.repeat(2)
        own = [names[row] for row in rows]
        own = own if len(np.unique(places[rows], axis=0)) <= max(len({*own}), 20) else []
        yield _Sightings(bearings[None, rows], places[rows], None, mounts, own, label)
