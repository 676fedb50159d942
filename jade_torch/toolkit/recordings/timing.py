"""When each estimate of a recording was made, and how its array was turned then."""

import os
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jade_torch.storage import PathLike
from jade_torch.toolkit.locating.route import Route
from jade_torch.toolkit.readers import Recording
from jade_torch.toolkit.readers.clock import as_utc, iso, unix_time
from jade_torch.toolkit.readers.errors import Refusal, reading
from jade_torch.toolkit.readers.logs import read_log
from jade_torch.toolkit.readers.logs.log import Log
from jade_torch.toolkit.readers.table import Table

_OUTSIDE = "the log of headings does not cover some windows, which have no bearing"
_SPANS_GAP = "some windows span a gap in the recording, and are timed by their middle sample"
_WENT_BACK = "the recording's stamps go backward, so time is counted in samples across that"


class Timing:
    """A recording's clock and any log of headings.

    Attributes:
        notes: how the two were read and aligned.
    """

    def __init__(
        self,
        recording: Recording,
        start_time: str | datetime | None,
        heading: PathLike | ArrayLike | None,
    ) -> None:
        self._rate, self._clock, self.notes = recording.sample_rate, recording._clock, []
        if start_time is not None:
            self._start_at(start_time, is_stream=recording.length is None)
        self.notes += [_WENT_BACK] * self._clock.went_back
        self._route = None if heading is None else _route_of(heading)
        if self._route is not None:
            log = self._route.log
            when, how = self._route.aligned(*self.at(np.array([0.0, recording.length or 0])))
            self.notes += [*(f"{log.name}: {note}" for note in log.notes), *how]
            if log.is_utc and self._clock and recording.length:
                self._route.check_overlap(when)

    @property
    def has_clock(self) -> bool:
        """Whether estimates have a date."""
        return bool(self._clock)

    def at(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the seconds (T,) from the start to `samples` (T,), and any Unix times of them."""
        counted = samples / (self._rate or np.nan)
        if not self._clock:
            return counted, None
        utc, (start,) = (self._clock.at(each, self._rate) for each in (samples, np.zeros(1)))
        # Dates resolve only microseconds, so they give the gaps alone.
        return counted + np.round(utc - start - counted, 6), utc

    def of_windows(self, start: np.ndarray, length: int) -> tuple[dict[str, Any], list[str]]:
        """Return the fields of a `Result` that time the windows from `start` (B,) on, and notes."""
        time, utc = self.at(start + length / 2)
        fields, notes = {"start": start, "time": time}, []
        if utc is not None and self._rate:
            fields["utc"] = as_utc(utc)
            spans = self.at(start + length - 1.0)[0] - self.at(start + 0.0)[0]
            notes += [_SPANS_GAP] * bool((spans > 1.5 * length / self._rate).any())
        if self._route is not None and self._route.heading is not None:
            when, _ = self._route.aligned(time, utc)
            fields["heading"] = self._route.angles_at(self._route.heading, when)
            notes += [_OUTSIDE] * bool(np.isnan(fields["heading"]).any())
        return fields, notes

    def _start_at(self, moment: str | datetime, is_stream: bool) -> None:
        try:
            seconds = unix_time(moment)
        except (TypeError, ValueError):
            raise ValueError(
                f"`start_time=` takes ISO 8601, as in 2025-12-25T12:00:00Z; got {moment!r}"
            ) from None
        if self._clock and is_stream:
            raise ValueError("this stream has a clock of its own: drop `start_time=`")
        if self._clock:
            self.notes.append(
                f"its own clock began at {iso(self._clock.at(np.zeros(1), self._rate)[0])}"
            )
        if not (moment if isinstance(moment, datetime) else datetime.fromisoformat(moment)).tzinfo:
            self.notes.append("`start_time=` has no zone, and was taken for UTC")
        self._clock = self._clock.from_start(seconds, self._rate)


def _route_of(heading: PathLike | ArrayLike) -> Route:
    """Read a log of headings, or rows (T, 2) of seconds into the recording and degrees."""
    log, rows = None, heading
    if isinstance(heading, str | os.PathLike) and (log := read_log(heading)) is None:
        with reading(str(heading)):
            if (table := Table(Path(heading))).width != 2 or table.headings():
                raise Refusal("needs a time and a heading in each row; use the header time,heading")
            rows = np.real([*table.numbers([0, 1])])
    if log is None:
        rows = np.asarray(rows, float)
        if rows.ndim != 2 or rows.shape[1] != 2 or not np.isfinite(rows).all():
            raise ValueError("`heading=` takes rows of a time and a heading, as finite numbers")
        is_utc = bool(len(rows)) and rows[0, 0] > 1e8
        log = Log({"time": rows[:, 0], "heading": rows[:, 1]}, is_utc, name="`heading=`")
    route = Route(log) if len(log.columns.get("time", ())) > 1 else None
    if route is None or route.heading is None:
        raise ValueError(
            f"{log.name} needs two rows or more of a time and a heading, a course or a moving place"
            + "".join(f": it {note}" for note in log.notes[:1])
        )
    return route
