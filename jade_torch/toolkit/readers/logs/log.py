"""What every kind of log becomes."""

from typing import NamedTuple

import numpy as np

from jade_torch.toolkit.readers.errors import Refusal


class Log(NamedTuple):
    """R rows of a file.

    Attributes:
        columns: arrays (R,) by name, with NaN where a row lacks a value. They are "time" in
            seconds; "latitude" and "longitude", or "x" and "y", and "z", in degrees and metres;
            "speed" in m/s; "heading", "course", "bearing" and "relative bearing" in degrees
            clockwise; "yaw", "pitch" and "roll"; "bearing error"; "frequency"; and the texts
            "station" and "target".
        is_utc: whether the times are Unix times. Otherwise they count from a recording's start.
        notes: how it was read.
        has_unit: whether x and y are known to be metres.
        name: what to call it in a message.
        time_of_day: of the first row in seconds, if the file gives that and no date.
    """

    columns: dict[str, np.ndarray]
    is_utc: bool = False
    notes: tuple[str, ...] = ()
    has_unit: bool = False
    name: str = "the log"
    time_of_day: float | None = None

    @property
    def is_geographic(self) -> bool:
        """Whether its places are latitudes and longitudes."""
        return "latitude" in self.columns

    @property
    def places(self) -> np.ndarray | None:
        """(R, 3) x, y and z, or latitude, longitude and altitude; None if it has none."""
        names = ("latitude", "longitude") if self.is_geographic else ("x", "y")
        if names[0] not in self.columns:
            return None
        first, second = (self.columns[name] for name in names)
        return np.c_[first, second, self.columns.get("z", np.zeros(len(first)))]

    def rows(self, index: np.ndarray) -> "Log":
        """Return the log of some rows."""
        return self._replace(columns={name: each[index] for name, each in self.columns.items()})

    def noted(self, *texts: str) -> "Log":
        """Return the log with more notes."""
        return self._replace(notes=(*self.notes, *texts))


def checked(log: Log) -> Log:
    """Leave out the columns that are empty and the rows that lack a fix or a time."""
    essential = "time", "latitude", "longitude", "x", "y"
    columns = {
        name: values
        for name, values in log.columns.items()
        if name in essential or values.dtype != float or np.isfinite(values).any()
    }
    is_whole = np.ones(len(next(iter(log.columns.values()))), bool)
    for name in columns.keys() & essential:
        is_whole &= np.isfinite(columns[name])
    if "latitude" in columns:
        degrees = np.abs([columns["latitude"], columns["longitude"]]).T * is_whole[:, None]
        if (degrees > (90, 360)).any():
            raise Refusal("has a latitude or a longitude out of range; give decimal degrees")
        # Receivers write 0, 0 until they have a fix.
        is_whole &= degrees.any(1) | (np.nanmax(degrees, initial=0) < 1)
    if not is_whole.any():
        raise Refusal("has no row with a fix; record again under an open sky")
    log = log._replace(columns=columns).rows(is_whole)
    if not is_whole.all():
        log = log.noted(f"left out {(~is_whole).sum()} of {len(is_whole)} rows, which have no fix")
    if (z := log.columns.get("z")) is not None and (known := np.flatnonzero(np.isfinite(z))).size:
        log.columns["z"] = np.interp(np.arange(len(z)), known, z[known])
    elif z is not None:
        del log.columns["z"]
    return log
