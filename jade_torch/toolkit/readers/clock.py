"""When a recording's samples were taken."""

from bisect import bisect_right
from datetime import UTC, datetime

import numpy as np

DAY = 86_400  # seconds
# Seconds by which a stamp may come early, before it is more than the jitter of a host's clock.
_JITTER = 1.0


class Clock:
    """The Unix time of some samples. Those after each follow at the sample rate.

    Attributes:
        went_back: whether a stamp was ignored, because it would have made time run backward.
    """

    def __init__(self) -> None:
        self._samples: list[int] = []
        self._seconds: list[float] = []
        self.went_back = False

    def __bool__(self) -> bool:
        return bool(self._samples)

    def stamp(self, sample: int, seconds: float, rate: float | None, tolerance: float) -> None:
        """Note the time of a later sample, if it shows a gap of over `tolerance` seconds."""
        late = seconds - self.at(np.array([sample]), rate)[0] if self else np.inf
        self.went_back |= bool(late < -_JITTER)
        if late > tolerance:
            self._samples.append(sample)
            self._seconds.append(seconds)

    def from_start(self, seconds: float, rate: float | None) -> "Clock":
        """Return a clock with the same gaps, by which the first sample came at these `seconds`."""
        shift, clock = seconds - self.at(np.zeros(1), rate)[0] if self else 0.0, Clock()
        clock._samples = self._samples or [0]
        clock._seconds = [each + shift for each in self._seconds] or [seconds]
        return clock

    def at(self, samples: np.ndarray, rate: float | None) -> np.ndarray:
        """Return the Unix times (T,) of samples (T,), which need not be whole numbers."""
        latest = [max(bisect_right(self._samples, sample) - 1, 0) for sample in samples.tolist()]
        first, seconds = np.array([(self._samples[n], self._seconds[n]) for n in latest]).T
        return seconds + (samples - first) / (rate or np.inf)


def unix_time(moment: str | datetime) -> float:
    """Return the seconds since 1970 of a date or its ISO 8601 text. Without a zone, it is UTC."""
    moment = moment if isinstance(moment, datetime) else datetime.fromisoformat(moment)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def as_utc(seconds: np.ndarray | float) -> np.ndarray:
    """Turn Unix times into NumPy's dates, to the microsecond."""
    return np.rint(np.multiply(seconds, 1e6)).astype("datetime64[us]")


def iso(seconds: float) -> str:
    """Write a Unix time as ISO 8601, to the millisecond."""
    return f"{np.datetime_as_string(as_utc(seconds), 'ms')}Z"
