"""Linking each window's sources to those before. It names them, and never moves them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from operator import add, attrgetter, mul
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from jade_torch.estimation.result import Result
from jade_torch.model.directions import to_direction
from jade_torch.model.geometry import positive
from jade_torch.tensors import on_host

# A source may be this far from where its track was heading, in degrees: a jitter, a speed for each
# second since, and at most so much in all; and then three error bars, up to the last.
_JITTER, _SPEED, _FARTHEST, _WIDEST_BARS = 12.0, 60.0, 25.0, 20.0
_SILENCE, _MISSED = 5.0, 3  # a track ends after so many seconds and so many windows
_MOST_TRACKS = 64
# A source that has stayed within so many degrees for so many seconds may come back at any time.
_STILL, _SETTLED = 8.0, 1.0
STEP = 0.25  # seconds that a window counts for, without a time
_ROUNDING = 1 + 1e-9


Vector = Sequence[float]  # (3,). A window has few sources, and plain floats are quickest for those.


@dataclass
class _Path:
    """One arrival, from window to window."""

    at: Vector  # a unit vector
    bar: float  # degrees
    time: float  # seconds
    velocity: Vector = (0.0, 0.0, 0.0)  # for each second
    number: int = 0  # of its track, once it has one
    home: Vector = (0.0, 0.0, 0.0)  # the sum of its points since it last moved on
    since: float = math.inf  # in seconds

    def move(self, point: Vector, bar: float, time: float) -> None:
        if elapsed := time - self.time:
            self.velocity = [
                v + 0.3 * ((new - old) / elapsed - v)
                for v, new, old in zip(self.velocity, point, self.at, strict=True)
            ]
        if _angle(point, self.home) > _STILL + min(3 * bar, _WIDEST_BARS):
            self.home, self.since = (0.0, 0.0, 0.0), time
        self.home = [*map(add, self.home, point)]
        self.at, self.bar, self.time = point, bar, time

    @property
    def is_still(self) -> bool:
        return _ROUNDING * (self.time - self.since) >= _SETTLED


class Tracker:
    """Numbers the signals of one array's estimates, so that each keeps its number as it moves.

    Args:
        hop: the seconds from one estimate to the next; by default, the shortest step so far.
    """

    def __init__(self, hop: float | None = None) -> None:
        self._given_hop = None if hop is None else positive(hop, "`hop=`")
        self._hop = self._given_hop or math.inf
        self._paths: list[_Path] = []
        self._numbers, self._time = 0, -math.inf
        self._heading = 0.0

    def update(
        self,
        result: Result,
        time: ArrayLike | torch.Tensor | None = None,
        heading: ArrayLike | None = None,
    ) -> Result:
        """Return `result` with each source's `track` (..., K): from 1, and 0 in unused slots.

        Args:
            result: the next estimate, or a batch of the next (B,) in order.
            time: of each, in seconds. By default it is the result's own `time`; without that, each
                comes a `hop`, or a quarter of a second, after the last.
            heading: of each, for an array that turns: the compass bearing of +x, or NaN for the
                last that was known. Tracks then follow the bearings.
        """
        if not isinstance(result, Result):
            raise ValueError(f"expected a Result from `estimate`, got {type(result).__name__}")
        times, shape = self._times(result, time), tuple(result.azimuth.shape)
        count, slots = np.ravel(on_host(result.count)), (len(times), shape[-1])
        points, bars = _measured(result)
        if heading is not None:
            points = self._northward(result, heading)
        columns = [points.reshape(*slots, 3), np.nan_to_num(bars, nan=90).reshape(slots)]
        columns += [on_host(values).reshape(slots) for values in (result.weak, result.signal)]
        tracks, most = np.zeros(slots, int), count.max(initial=0)
        rows = zip(times, count.tolist(), *(c[:, :most].tolist() for c in columns), strict=True)
        for row, (now, K, at, bar, weak, signal) in enumerate(rows):
            if self._given_hop is None and now > self._time:
                self._hop = min(self._hop, now - self._time)
            self._time = now
            if K:
                paths = self._followed(at[:K], bar[:K], weak[:K])
                tracks[row, :K] = self._numbered(paths, signal[:K])
        fields: dict[str, Any] = {"track": tracks.reshape(shape)}
        if time is not None:
            fields["time"] = np.reshape(times, shape[:-1])
        if heading is not None:
            fields["heading"] = np.broadcast_to(on_host(heading), shape[:-1]) + 0.0
        if isinstance(result.count, torch.Tensor):
            fields = {k: torch.as_tensor(v, device=result.count.device) for k, v in fields.items()}
        return replace(result, **fields)

    def _northward(self, result: Result, heading: ArrayLike) -> np.ndarray:
        """Unit vectors (B, K, 3) in a frame that does not turn with the array."""
        result.bearing(heading)  # refuses a wrong shape
        known = []
        for degrees in np.broadcast_to(on_host(heading), result.count.shape).ravel().tolist():
            self._heading = degrees if math.isfinite(degrees) else self._heading
            known.append([self._heading])
        azimuth, elevation = (
            on_host(a).reshape(len(known), -1) for a in (result.azimuth, result.elevation)
        )
        return to_direction(azimuth - np.array(known), elevation)

    def _times(self, result: Result, time: ArrayLike | torch.Tensor | None) -> list[float]:
        """Return each estimate's time in seconds, if they can follow the last."""
        shape = tuple(result.count.shape)
        if len(shape) > 1:
            raise ValueError(
                f"a tracker takes one estimate or a batch (B,), got results of shape {shape}: "
                "give each series a tracker of its own"
            )
        if time is None and result.time is not None and np.isfinite(on_host(result.time)).all():
            time = result.time
        if time is None:
            steps = (self._given_hop or STEP) * np.arange(1, math.prod(shape) + 1)
            return (steps + (self._time if self._time > -math.inf else 0)).tolist()
        times = np.asarray(on_host(time))
        if times.dtype.kind not in "fiu" or not np.isfinite(times).all():
            raise ValueError("`time` must be finite real numbers: give it in seconds")
        if times.size != math.prod(shape) or times.ndim > 1:
            raise ValueError(
                f"expected `time` of shape {shape}, one for each estimate, got {times.shape}"
            )
        if (np.diff(times.astype(float).ravel(), prepend=self._time) < 0).any():
            raise ValueError(
                "`time` goes backward: give the estimates in order, or begin a new Tracker"
            )
        return times.astype(float).ravel().tolist()

    def _followed(self, points: list[Vector], bars: list[float], weak: list[bool]) -> list[_Path]:
        """The path that each source continues, or begins."""
        alive = [path for path in self._paths if path.is_still or not self._has_paused(path)]
        self._paths = sorted(alive, key=attrgetter("time"))[-_MOST_TRACKS:]
        # A weak source takes a path only if no other wants it.
        sources = [*zip(points, bars, [0.01 if is_weak else 1 for is_weak in weak], strict=True)]
        cost = [
            [weight * self._cost(path, point, bar) for path in self._paths]
            for point, bar, weight in sources
        ]
        linked = {k: self._paths[t] for k, t in _assigned(cost) if cost[k][t] < 0}
        for k, (point, bar, _) in enumerate(sources):
            if k in linked:
                linked[k].move(point, bar, self._time)
            else:
                linked[k] = _Path(point, bar, self._time, home=point, since=self._time)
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

    def _has_paused(self, path: _Path) -> bool:
        return self._time - path.time > _ROUNDING * max(_SILENCE, (_MISSED + 1) * self._hop)

    def _cost(self, path: _Path, point: Vector, bar: float) -> float:
        """Negative inside the gate, and least where the path was heading; zero outside it."""
        elapsed = self._time - path.time
        ahead = min(elapsed, (_MISSED + 1) * self._hop)
        expected: Vector = [at + v * ahead for at, v in zip(path.at, path.velocity, strict=True)]
        gate = min(_JITTER + _SPEED * elapsed, _FARTHEST)
        if self._has_paused(path):
            expected, gate = path.home, _STILL
        angle = _angle(point, expected)
        gate += min(3 * math.hypot(path.bar, bar), _WIDEST_BARS)
        # Of two paths that are as near, the one seen last goes on.
        return angle + min(elapsed / self._hop, 5) - 100 if angle < gate else 0


def _angle(point: Vector, other: Vector) -> float:
    """Return the degrees from a unit vector to a vector of any length."""
    cosine = sum(map(mul, point, other)) / (math.hypot(*other) or 1)
    return math.degrees(math.acos(min(max(cosine, -1), 1)))


def _assigned(cost: list[list[float]]) -> Iterable[tuple[int, int]]:
    """The pairs of a row and a column that cost least in all."""
    if len(cost) == 1:
        return [(0, cost[0].index(min(cost[0])))] if cost[0] else []
    from scipy.optimize import linear_sum_assignment

    return zip(*linear_sum_assignment(cost), strict=True)


def _measured(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors (..., K, 3) that move as the sources do, and their bars (..., K) in degrees."""
    if result.broadside is None:
        sideways = on_host(result.azimuth_std) * np.cos(np.radians(on_host(result.elevation)))
        return on_host(result.direction), np.hypot(sideways, on_host(result.elevation_std))
    # A line's direction is a convention, which may leap about the cone while the source stays.
    angle = np.radians(on_host(result.broadside))
    return np.stack([np.cos(angle), np.sin(angle), 0 * angle], -1), on_host(result.broadside_std)
