"""A log as a function of time: where a vehicle was, and which way it pointed."""

import numpy as np
import pymap3d
from scipy.ndimage import minimum_filter1d

from jade_torch.toolkit.readers.clock import DAY, iso
from jade_torch.toolkit.readers.logs.log import Log

_STANDING = 0.5  # m/s, under which a course is the receiver's noise
_CLEAR = 7.0  # times a fix's jitter, that a vehicle must move to have a course
_SAME_ZONE = 450.0  # seconds; time zones lie twice that apart
_GAP = 5.0  # seconds, and also times the usual step, beyond which a log has a gap


class Route:
    """The rows of a log in order of time, or as they stand if it has no times.

    Attributes:
        log: with notes on what was done.
        heading: (R,) the compass bearing of +x, or None if the log says nothing of it.
        is_inferred: whether that is only the direction of the track.
    """

    def __init__(self, log: Log) -> None:
        if "time" in log.columns:
            if not log.is_utc and (np.diff(log.columns["time"]) < 0).any():
                raise ValueError(f"{log.name} has a time that goes backward: sort its rows by time")
            log = log.rows(np.argsort(log.columns["time"], kind="stable"))
        self.log, columns = log, log.columns
        self._time = columns.get("time", np.arange(len(next(iter(columns.values())))))
        self.heading, self.is_inferred = stated_heading(log), False
        if "time" not in columns or "heading" in columns:
            return
        along, is_moving = self._track()
        if "yaw" in columns:
            self._check_yaw(along, is_moving)
        elif "course" in columns or (log.is_geographic and is_moving.any()):
            course = columns.get("course", along * np.nan)
            if "speed" in columns:
                is_moving = np.where(columns["speed"] >= 0, columns["speed"] > _STANDING, is_moving)
            else:  # a chord that moves may hold rows that do not
                reach = np.searchsorted(self._time, self._time[0] + _GAP)
                is_steady = minimum_filter1d(is_moving, 2 * int(reach) + 1)
                course = np.where(is_steady, course, np.nan)
            self.is_inferred = "course" not in columns
            course = np.where(np.isnan(course) | (course == -1), along, course)
            self._hold(course, is_moving & np.isfinite(course))

    def aligned(self, time: np.ndarray, utc: np.ndarray | None) -> tuple[np.ndarray, list[str]]:
        """Put on the log's clock what happened at `time` (T,) into a recording; and say how."""
        name = self.log.name
        if self.log.is_utc and utc is not None:
            return utc, []
        if self.log.is_utc:
            return time + self._time[0], [
                "the recording has no clock, so it is taken to start with the first row of "
                f"{name}, at {iso(self._time[0])}: if not, estimate with `start_time=`"
            ]
        if (start := self.log.time_of_day) is not None:
            later = np.inf if utc is None else (utc[0] - time[0] - start + _SAME_ZONE) % DAY
            if later <= self._time[-1] + _SAME_ZONE:
                return time + later - _SAME_ZONE, [f"the times of day in {name} are taken for UTC"]
            return time, [f"the recording is taken to start with the first row of {name}"]
        note = f"{name} has no dates, so its times are taken for seconds into the recording"
        return time, [note] * (utc is not None)

    def check_overlap(self, when: np.ndarray, least: int = 1) -> None:
        """Refuse times (T,) on the log's clock, or the ends of a span, that lie beside its own."""
        ends = self._time[[0, -1]]
        inside = ((when >= ends[0]) & (when <= ends[1])).sum()
        spans_start = len(when) == 2 and when[0] <= ends[0] <= when[1]
        if inside < least and not spans_start:
            raise ValueError(apart({self.log.name: ends, "the recording": when}, self.log.is_utc))

    def places_at(self, when: np.ndarray) -> np.ndarray:
        """Return the places (T, 3) at times (T,); NaN beyond the log, and in its gaps."""
        places = self.log.places
        assert places is not None
        jumps = np.linalg.norm(self._offsets(places[:-1], places[1:]), axis=1)
        if self.log.is_geographic:
            places[:, 1] = np.unwrap(places[:, 1], period=360)
        between = np.transpose([np.interp(when, self._time, axis) for axis in places.T])
        return np.where(_is_covered(self._time, jumps, when, 0)[:, None], between, np.nan)

    def angles_at(self, degrees: np.ndarray, when: np.ndarray) -> np.ndarray:
        """Follow angles (R,) along the shorter way between rows, and a step beyond either end."""
        time, degrees = (each[np.isfinite(degrees)] for each in (self._time, degrees))
        degrees = np.unwrap(degrees, period=360)
        is_covered = _is_covered(time, abs(np.diff(degrees)) - 1, when, 1)
        time, degrees = (np.pad(each, 1, "reflect", reflect_type="odd") for each in (time, degrees))
        return np.where(is_covered, np.interp(when, time, degrees) % 360, np.nan)

    def _track(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the direction (R,) of the chord about each row, and whether that is clear."""
        time, places = self._time, self.log.places
        if places is None or len(time) < 2:
            return time * np.nan, np.full(len(time), places is None)
        steps = self._offsets(places[:-1], places[1:])
        # The median length of a second difference is 2.9 deviations of one coordinate.
        jitter = np.median(np.hypot(*np.diff(steps, axis=0).T)) / 2.9 if len(time) > 10 else 0.0

        def chords(seconds: float) -> tuple[np.ndarray, np.ndarray]:
            rows = np.arange(len(time))
            before = np.minimum(np.searchsorted(time, time - seconds), rows - 1).clip(0)
            after = np.maximum(np.searchsorted(time, time + seconds, "right") - 1, rows + 1)
            after = after.clip(max=len(time) - 1)
            east, north = self._offsets(places[before], places[after]).T
            return north + 1j * east, (time[after] - time[before]).clip(1e-9)

        chord, duration = chords(2.5)
        pace = np.quantile(abs(chord) / duration, 0.9) + 1e-9
        chord, duration = chords(np.clip(2 * _CLEAR * jitter / pace, 1, 5))
        is_moving = abs(chord) > np.maximum(_CLEAR * jitter, _STANDING * duration)
        return np.where(is_moving, np.angle(chord, deg=True), np.nan), is_moving

    def _offsets(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return how far east and north (R, 2) places (R, 3) lie from others."""
        if not self.log.is_geographic:
            return (second - first)[:, :2]
        return np.transpose(pymap3d.geodetic2enu(*second.T, *first.T)[:2])

    def _hold(self, course: np.ndarray, is_moving: np.ndarray) -> None:
        if not is_moving.any():  # a station, whose course is how it was set up
            return
        latest = np.maximum.accumulate(np.arange(len(course)) * is_moving)
        self.heading = course[latest.clip(is_moving.argmax())]
        source = "the direction of its track" if self.is_inferred else "its course"
        held = f", held in {(~is_moving).sum()} rows at rest" * (not is_moving.all())
        self.log = self.log.noted(f"the array's +x is taken to point along {source}{held}")

    def _check_yaw(self, along: np.ndarray, is_moving: np.ndarray) -> None:
        yaw = self.log.columns["yaw"]
        ours, compass = (np.cos(np.radians(each - along)) for each in (90 - yaw, yaw))
        if np.nansum(compass - ours) > 0.5 * is_moving.sum() and np.nanmean(compass) > 0.9:
            raise ValueError(
                f"the yaw in {self.log.name} follows its track as a compass would, where ours runs "
                "counter-clockwise from east: rename that column to heading"
            )


def stated_heading(log: Log) -> np.ndarray | None:
    """Return the compass bearing (R,) of +x as the columns of a log give it, if they do."""
    columns = log.columns
    if {"heading", "yaw"} <= columns.keys():
        raise ValueError(f"{log.name} has both a heading and a yaw: keep one")
    return (
        90 - columns["yaw"] if "yaw" in columns else columns.get("heading", columns.get("course"))
    )


def apart(times: dict[str, np.ndarray], is_utc: bool) -> str:
    """Say that the `times` (T,) of things, by name, do not overlap."""
    written = iso if is_utc else "{:g} s".format
    spans = (
        f"{name} runs from {written(t.min())} to {written(t.max())}" for name, t in times.items()
    )
    cure = "check the time zones, or estimate with `start_time=`"
    cure = cure if is_utc else "count a log's times in seconds from the recording's start"
    return f"the clocks do not overlap: {', and '.join(spans)}; {cure}"


def _is_covered(time: np.ndarray, jumps: np.ndarray, when: np.ndarray, beyond: int) -> np.ndarray:
    """Tell which times (T,) lie within so many steps `beyond` a log's rows, and in no gap.

    A long pause is no gap if the values `jump` (R − 1,) no more than usual, as at a stop.
    """
    if len(time) < 2:
        return when == time[0]
    steps = np.diff(time)
    usual = np.median(steps[steps > 0]) if steps.any() else 0.0
    is_long = steps > _GAP * max(usual, 1)
    is_gap = is_long & (jumps > _GAP * max(np.quantile(jumps[~is_long], 0.9), 1))
    row = (np.searchsorted(time, when, "right") - 1).clip(0, len(steps) - 1)
    is_inside = (time[0] - beyond * usual <= when) & (when <= time[-1] + beyond * usual)
    return is_inside & ~(is_gap[row] & (when > time[row]) & (when < time[row + 1]))
