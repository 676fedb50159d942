"""The geometry of `model/sky`, for one point at a time. A test holds the two equal."""

import math

from jade_torch.search.kernels.jit import kernel
from jade_torch.search.records import LEVEL, LINE, SOLID, THIN, Point, Record

# The slope of the height over a disc is infinite at its rim.
_LOWEST_HEIGHT = 1e-3


@kernel
def at(points: Record, k: int) -> Point:
    """Row k of `points` (K, 3)."""
    return points[k, 0], points[k, 1], points[k, 2]


@kernel
def put(points: Record, k: int, p: Point) -> None:
    """Set row k of `points` (K, 3)."""
    points[k, 0], points[k, 1], points[k, 2] = p


@kernel
def dot(p: Point, q: Point) -> float:
    """p·q."""
    return p[0] * q[0] + p[1] * q[1] + p[2] * q[2]


@kernel
def times(factor: float, p: Point) -> Point:
    """factor·p."""
    return factor * p[0], factor * p[1], factor * p[2]


@kernel
def plus(p: Point, factor: float, q: Point) -> Point:
    """p + factor·q."""
    return p[0] + factor * q[0], p[1] + factor * q[1], p[2] + factor * q[2]


@kernel
def minus(p: Point, q: Point) -> Point:
    """p − q."""
    return p[0] - q[0], p[1] - q[1], p[2] - q[2]


@kernel
def in_frame(axes: Record, p: Point) -> Point:
    """The vector whose parts along the rows of `axes` (3, 3) are p."""
    return plus(plus(times(p[0], at(axes, 0)), p[1], at(axes, 1)), p[2], at(axes, 2))


@kernel
def distance(sky: Record, p: Point, q: Point) -> float:
    """Measure between two points in cosines that are scaled to make the beam round."""
    x, y, z = minus(p, q)
    return math.sqrt(x * x + (sky.stretch * y) ** 2 + z * z)


@kernel
def nearest(sky: Record, p: Point, points: Record, size: int) -> int:
    """Which of the first `size` of `points` (K, 3) is nearest p."""
    index = 0
    for k in range(1, size):
        if distance(sky, p, at(points, k)) < distance(sky, p, at(points, index)):
            index = k
    return index


@kernel
def parted(sky: Record, p: Point) -> tuple[Point, float]:
    """The point of the far sky, and the nearness."""
    if not sky.nearness[1]:
        return p, 0.0
    if sky.kind == SOLID:
        return unit(p), math.sqrt(dot(p, p)) - 1
    return ((p[0], 0.0, 0.0), p[1]) if sky.kind == LINE else ((p[0], p[1], 0.0), p[2])


@kernel
def _joined(sky: Record, p: Point, nearness: float) -> Point:
    if sky.kind == SOLID:
        return times(1 + nearness, p)
    return (p[0], nearness, 0.0) if sky.kind == LINE else (p[0], p[1], nearness)


@kernel
def lifted(sky: Record, p: Point) -> Point:
    """A point of a disc as the unit vector above it; any other as it is."""
    if sky.kind == LINE or sky.kind == SOLID:
        return p
    return p[0], p[1], math.sqrt(max(1 - p[0] ** 2 - p[1] ** 2, 1e-20))


@kernel
def tangent(sky: Record, p: Point, index: int) -> Point:
    """The change in a point for a unit step in one of its angles."""
    if sky.kind != SOLID:
        return (0.0, 1 / sky.stretch, 0.0) if index else (1.0, 0.0, 0.0)
    east = unit(_cross((sky.pole[0], sky.pole[1], sky.pole[2]), p))
    return _cross(p, east) if index else east


@kernel
def lifted_tangent(sky: Record, p: Point, index: int) -> Point:
    """Return how `lifted` changes along one tangent of the sky."""
    step = tangent(sky, p, index)
    if sky.kind == LINE or sky.kind == SOLID:
        return step
    return step[0], step[1], -dot(p, step) / max(lifted(sky, p)[2], _LOWEST_HEIGHT)


@kernel
def moved(sky: Record, p: Point, first: float, second: float, nearer: float) -> Point:
    """After steps along the tangents, which may take it out of view. A line has no second."""
    p, nearness = parted(sky, p)
    q = plus(p, first, tangent(sky, p, 0))
    if sky.kind != LINE:
        q = plus(q, second, tangent(sky, p, 1))
    q = unit(q) if sky.kind == SOLID else q
    return _joined(sky, q, nearness + nearer) if sky.nearness[1] else q


@kernel
def clip(sky: Record, p: Point) -> Point:
    """The nearest point in view, and within the span. One that is there stays as it is."""
    p, nearness = parted(sky, p)
    return _joined(sky, in_view(sky, p), min(max(nearness, sky.nearness[0]), sky.nearness[1]))


@kernel
def in_view(sky: Record, p: Point) -> Point:
    """Move a point of the far sky into the view."""
    x, y, _ = p
    if sky.kind == LINE:
        return min(max(x, sky.bounds[0]), sky.bounds[1]), 0.0, 0.0
    if sky.kind == SOLID:
        p = p if abs(dot(p, p) - 1) < 1e-14 else unit(p)
        return p if sky.is_whole else nearest_in_view(sky, p)
    if sky.kind == LEVEL and not sky.is_whole:
        azimuth, excess = _on_arc(math.atan2(y, x), sky.azimuth)
        reach = math.sqrt(x * x + y * y) * math.cos(excess)
        radius = min(max(reach, sky.bounds[0]), sky.bounds[1])
        if excess == 0 and radius == reach:
            return p
        return radius * math.cos(azimuth), radius * math.sin(azimuth), 0.0

    if x * x + y * y > 1:
        if sky.kind == THIN:  # noise throws the second cosine far out, and must not pull the first
            x = min(max(x, -1.0), 1.0)
            y = math.copysign(math.sqrt(1 - x * x), y)
        else:
            x, y, _ = unit(p)
    inside = closest = x, y, 0.0
    if sky.is_whole:
        return inside
    least, height, frame = math.inf, lifted(sky, inside)[2], sky.frame
    for side in range(2):
        d = in_frame(frame, (x, y, (1 - 2 * side) * height))
        shift = minus(nearest_in_view(sky, d), d)
        q = x + dot(shift, at(frame, 0)), y + dot(shift, at(frame, 1)), 0.0
        if distance(sky, q, inside) < least:
            least, closest = distance(sky, q, inside), q
    return closest


@kernel
def nearest_in_view(sky: Record, d: Point) -> Point:
    """The unit vector in view that is nearest `d`, in the user's frame."""
    azimuth, aside = _on_arc(math.atan2(d[1], d[0]), sky.azimuth)
    reach = math.sqrt(d[0] ** 2 + d[1] ** 2) * math.cos(aside)
    elevation, above = _on_arc(math.atan2(d[2], reach), sky.elevation)
    if aside == 0 and above == 0:
        return d
    level = math.cos(elevation)
    return level * math.cos(azimuth), level * math.sin(azimuth), math.sin(elevation)


@kernel
def _on_arc(angle: float, arc: Record) -> tuple[float, float]:
    """The nearest angle on an arc, and by how much `angle` is beyond it."""
    turn = (angle - arc[0] + math.pi) % (2 * math.pi) - math.pi
    allowed = min(max(turn, -arc[1]), arc[1])
    return arc[0] + allowed, turn - allowed


@kernel
def _cross(p: Point, q: Point) -> Point:
    return p[1] * q[2] - p[2] * q[1], p[2] * q[0] - p[0] * q[2], p[0] * q[1] - p[1] * q[0]


@kernel
def unit(p: Point) -> Point:
    """p/‖p‖."""
    length = math.sqrt(dot(p, p))
    return (p[0] / length, p[1] / length, p[2] / length) if length > 1e-12 else (1.0, 0.0, 0.0)
