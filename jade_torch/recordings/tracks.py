"""Linking each window's sources to those before. It names them, and never moves them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import attrgetter, mul

import numpy as np

from jade_torch.results.result import Result

# A source may be this far from where its track was heading, in degrees: a jitter, a speed for each
# second since, and at most so much in all; and then three error bars, up to the last.
_JITTER, _SPEED, _FARTHEST, _WIDEST_BARS = 12.0, 60.0, 25.0, 20.0
_SILENCE, _MISSED = 5.0, 3  # a track ends after so many seconds and so many windows
_MOST_TRACKS = 64
_STEP = 0.25  # seconds that a window counts for, without a sample rate


Vector = Sequence[float]  # (3,). A window has few sources, and plain floats are quickest for those.


@dataclass
class _Path:
    """One arrival, from window to window."""

    at: Vector  # a unit vector
    bar: float  # degrees
    window: int
    velocity: Vector = (0.0, 0.0, 0.0)  # for each window
    number: int = 0  # of its track, once it has one

    def move(self, point: Vector, bar: float, window: int) -> None:
        elapsed = window - self.window
        self.velocity = [
            v + 0.3 * ((new - old) / elapsed - v)
            for v, new, old in zip(self.velocity, point, self.at, strict=True)
        ]
        self.at, self.bar, self.window = point, bar, window


class Tracker:
    """Numbers the signals of windows that are `hop` seconds apart, if that is known."""

    def __init__(self, hop: float | None) -> None:
        self._hop = hop or _STEP
        self._patience = max(_SILENCE / self._hop, _MISSED + 1)
        self._paths: list[_Path] = []
        self._numbers = 0

    def link(self, result: Result, windows: np.ndarray) -> np.ndarray:
        """The tracks (B, K) of a batch of windows with these numbers (B,); 0 in unused slots."""
        points, bars = _measured(result)
        bars = np.nan_to_num(bars, nan=90)
        tracks, most = np.zeros(bars.shape, int), result.count.max(initial=0)
        columns = (
            values[:, :most].tolist() for values in (points, bars, result.weak, result.signal)
        )
        rows = zip(windows.tolist(), result.count.tolist(), *columns, strict=True)
        for row, (window, K, at, bar, weak, signal) in enumerate(rows):
            if K:
                paths = self._followed(window, at[:K], bar[:K], weak[:K])
                tracks[row, :K] = self._numbered(paths, signal[:K])
        return tracks

    def _followed(
        self, window: int, points: list[Vector], bars: list[float], weak: list[bool]
    ) -> list[_Path]:
        """The path that each source continues, or begins."""
        alive = [path for path in self._paths if window - path.window <= self._patience]
        self._paths = sorted(alive, key=attrgetter("window"))[-_MOST_TRACKS:]
        # A weak source takes a path only if no other wants it.
        sources = [*zip(points, bars, [0.01 if is_weak else 1 for is_weak in weak], strict=True)]
        cost = [
            [weight * self._cost(path, window, point, bar) for path in self._paths]
            for point, bar, weight in sources
        ]
        linked = {k: self._paths[t] for k, t in _assigned(cost) if cost[k][t] < 0}
        for k, (point, bar, _) in enumerate(sources):
            if k in linked:
                linked[k].move(point, bar, window)
            else:
                linked[k] = _Path(point, bar, window)
                self._paths.append(linked[k])
        return [linked[k] for k in range(len(points))]

    def _numbered(self, paths: list[_Path], signals: list[int]) -> list[int]:
        """A signal takes the oldest track among its paths that no stronger signal has taken."""
        tracks: dict[int, int] = {}
        for signal in dict.fromkeys(signals):
            own = [path for path, s in zip(paths, signals, strict=True) if s == signal]
            free = {path.number for path in own} - {0, *tracks.values()}
            self._numbers += not free
            tracks[signal] = min(free, default=self._numbers)
            # A path keeps a number of its own, in case two signals were only alike for a while.
            for path in own:
                path.number = path.number if path.number in free else tracks[signal]
        return [tracks[signal] for signal in signals]

    def _cost(self, path: _Path, window: int, point: Vector, bar: float) -> float:
        """Negative inside the gate, and least where the path was heading; zero outside it."""
        elapsed = window - path.window
        ahead = min(elapsed, _MISSED + 1)
        heading = [at + v * ahead for at, v in zip(path.at, path.velocity, strict=True)]
        cosine = sum(map(mul, point, heading)) / (math.hypot(*heading) or 1)
        angle = math.degrees(math.acos(min(max(cosine, -1), 1)))
        gate = min(_JITTER + _SPEED * elapsed * self._hop, _FARTHEST)
        gate += min(3 * math.hypot(path.bar, bar), _WIDEST_BARS)
        # Of two paths that are as near, the one seen last goes on.
        return angle + min(elapsed, 5) - 100 if angle < gate else 0


def _assigned(cost: list[list[float]]) -> Iterable[tuple[int, int]]:
    """The pairs of a row and a column that cost least in all."""
    if len(cost) == 1:
        return [(0, cost[0].index(min(cost[0])))] if cost[0] else []
    from scipy.optimize import linear_sum_assignment

    return zip(*linear_sum_assignment(cost), strict=True)


def _measured(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors (B, K, 3) that move as the sources do, and their bars (B, K) in degrees."""
    if result.broadside is None:
        sideways = result.azimuth_std * np.cos(np.radians(result.elevation))
        return result.direction, np.hypot(sideways, result.elevation_std)
    # A line's direction is a convention, which may leap about the cone while the source stays.
    angle = np.radians(result.broadside)
    return np.stack([np.cos(angle), np.sin(angle), 0 * angle], -1), result.broadside_std
