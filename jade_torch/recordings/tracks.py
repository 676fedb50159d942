"""Linking each window's sources to those before. It names them, and never moves them."""

import math
from dataclasses import dataclass, field

import numpy as np

from jade_torch.results.result import Result

# A source may be this far from where its track was heading, in degrees: a jitter, a speed for each
# second since, and at most so much in all; and then three error bars, up to the last.
_JITTER, _SPEED, _FARTHEST, _WIDEST_BARS = 12.0, 60.0, 25.0, 20.0
_SILENCE, _MISSED = 5.0, 3  # a track ends after so many seconds and so many windows
_MOST_TRACKS = 64
_STEP = 0.25  # seconds that a window counts for, without a sample rate


@dataclass
class _Track:
    number: int
    at: np.ndarray  # (3,) a unit vector
    bar: float  # degrees
    window: int
    velocity: np.ndarray = field(default_factory=lambda: np.zeros(3))  # for each window


class Tracker:
    """Numbers the sources of windows that are `hop` seconds apart, if that is known."""

    def __init__(self, hop: float | None) -> None:
        self._hop = hop or _STEP
        self._tracks: list[_Track] = []
        self._numbers = 0

    def link(self, result: Result, windows: np.ndarray) -> np.ndarray:
        """The tracks (B, K) of a batch of windows with these numbers (B,); 0 in unused slots."""
        points, bars = _measured(result)
        bars = np.nan_to_num(bars, nan=90)
        tracks = np.zeros(bars.shape, int)
        for row, (window, K) in enumerate(zip(windows, result.count, strict=True)):
            found = points[row, :K], bars[row, :K], result.weak[row, :K]
            tracks[row, :K] = self._step(int(window), *found)
        return tracks

    def _step(
        self, window: int, points: np.ndarray, bars: np.ndarray, weak: np.ndarray
    ) -> list[int]:
        from scipy.optimize import linear_sum_assignment

        patience = max(_SILENCE / self._hop, _MISSED + 1)
        alive = [track for track in self._tracks if window - track.window <= patience]
        self._tracks = sorted(alive, key=lambda track: track.window)[-_MOST_TRACKS:]
        cost = np.array([self._costs(track, window, points, bars) for track in self._tracks])
        # A weak source takes a track only if no other wants it.
        cost = cost.reshape(len(self._tracks), len(points)) * np.where(weak, 0.01, 1)
        pairs = zip(*linear_sum_assignment(cost), strict=True)
        linked = {k: self._tracks[t] for t, k in pairs if cost[t, k] < 0}
        for k, (point, bar) in enumerate(zip(points, bars, strict=True)):
            if (track := linked.get(k)) is None:
                self._numbers += 1
                linked[k] = _Track(self._numbers, point, bar, window)
                self._tracks.append(linked[k])
                continue
            moved = (point - track.at) / (window - track.window)
            track.velocity += 0.3 * (moved - track.velocity)
            track.at, track.bar, track.window = point, bar, window
        return [linked[k].number for k in range(len(points))]

    def _costs(
        self, track: _Track, window: int, points: np.ndarray, bars: np.ndarray
    ) -> np.ndarray:
        """Negative inside the gate, and least where the track was heading; zero outside it."""
        elapsed = window - track.window
        heading = track.at + track.velocity * min(elapsed, _MISSED + 1)
        angle = np.degrees(np.arccos(np.clip(points @ heading / math.hypot(*heading), -1, 1)))
        gate = min(_JITTER + _SPEED * elapsed * self._hop, _FARTHEST)
        gate += np.minimum(3 * np.hypot(track.bar, bars), _WIDEST_BARS)
        # Of two tracks that are as near, the one seen last goes on.
        return np.where(angle < gate, angle + min(elapsed, 5) - 100, 0)


def _measured(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors (B, K, 3) that move as the sources do, and their bars (B, K) in degrees."""
    if result.broadside is None:
        sideways = result.azimuth_std * np.cos(np.radians(result.elevation))
        return result.direction, np.hypot(sideways, result.elevation_std)
    # A line's direction is a convention, which may leap about the cone while the source stays.
    angle = np.radians(result.broadside)
    return np.stack([np.cos(angle), np.sin(angle), 0 * angle], -1), result.broadside_std
