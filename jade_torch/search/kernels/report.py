"""A fit as the sources that are reported: their directions, amplitudes and error bars."""

import math

from jade_torch.model.directions import TINY
from jade_torch.model.sky.base import BARS, EDGE
from jade_torch.search.kernels.fit import factorise, linearise, scaled, substitute
from jade_torch.search.kernels.jit import kernel
from jade_torch.search.kernels.sky import (
    at,
    dot,
    in_frame,
    lifted,
    minus,
    nearest_in_view,
    parted,
    plus,
    put,
    tangent,
    unit,
)
from jade_torch.search.records import LINE, SOLID, Point, Record


@kernel
def report(model: Record, work: Record, sources: Record, noise: float, scale: float) -> None:
    """Write out `work.best`, the latest fit, with its blocks of the inverse Fisher matrix."""
    best, K, m = work.best, work.best.size, model.sky.unknowns
    linearise(model, work, K)
    for i in range(m * K):
        work.curvature[i, i] += 5e-13
    factorise(work.curvature, m * K)
    for k in range(K):
        stronger = 0
        for other in range(K):
            gap = best.powers[other] - best.powers[k]
            stronger += gap > 0 or (gap == 0 and other < k)
        source = sources[stronger]
        # Many columns share no phase.
        amplitude = work.amplitude[k, 0] if work.columns == 1 else math.sqrt(best.powers[k])
        source.amplitude, source.weak = scaled(amplitude, scale / model.gain), work.weak[k]
        for j in range(m):
            for i in range(m * K):
                work.step[i] = i == m * k + j
            substitute(work.curvature, work.step, m * K)
            for i in range(m):
                work.system[i, j] = work.step[m * k + i] * noise / 2 + model.bias**2 * (i == j)
        _place(model.sky, at(best.points, k), work.system, source)


@kernel
def _place(sky: Record, point: Point, of_tangents: Record, source: Record) -> None:
    """Set a source's point, its direction, and the covariance of that."""
    p, nearness = parted(sky, point)
    direction, steps = p, (tangent(sky, p, 0), tangent(sky, p, 1))
    if sky.kind != SOLID:
        direction, radial = _direction(sky, p), 0.0
        for i in range(sky.angles):
            for j in range(sky.angles):
                radial += of_tangents[i, j] * dot(p, steps[i]) * dot(p, steps[j])
        # The unseen part has the slope of a whole step inward or outward, which is finite.
        length = max(math.sqrt(dot(p, p)), 1e-20)
        inward = max(length - math.sqrt(abs(radial)) / length, -1.0)
        step = max(BARS * math.sqrt(abs(radial)) / length, 1e-20)
        outward = (_rest(length) - _rest(min(length + step, 1.0))) / step
        slope = max((length + inward) / (_rest(length) + _rest(inward)), outward) / length
        unseen = unit(minus(direction, in_frame(sky.frame, p)))
        steps = (
            plus(in_frame(sky.frame, steps[0]), -slope * dot(p, steps[0]), unseen),
            plus(in_frame(sky.frame, steps[1]), -slope * dot(p, steps[1]), unseen),
        )
    nearest = sky.nearness[1] if sky.nearness[1] else math.inf
    source.nearness_variance = of_tangents[sky.unknowns - 1, sky.unknowns - 1] / nearest**2
    for axis in range(3):
        source.point[axis], row = p[axis], (0.0, 0.0, 0.0)
        source.direction[axis] = direction[axis] * (1 + nearness / nearest)
        for i in range(sky.angles):
            for j in range(sky.angles):
                row = plus(row, of_tangents[i, j] * steps[i][axis], steps[j])
        put(source.covariance, axis, row)


@kernel
def _direction(sky: Record, p: Point) -> Point:
    """The unit vector that is reported for a point of a line's sky, or of a flat array's."""
    if sky.kind != LINE:
        x, y, z = lifted(sky, p)
        front, back = in_frame(sky.frame, (x, y, z)), in_frame(sky.frame, (x, y, -z))
        is_behind = sky.is_two_sided and _outside(sky, back) + EDGE < _outside(sky, front)
        return back if is_behind else front
    radius, least, chosen = _rest(p[0]), math.inf, p
    for cut in range(sky.cuts):
        rise = min(max(sky.cut_offsets[cut] - sky.cut_slopes[cut] * p[0], -radius), radius)
        d = in_frame(sky.cut_bases[cut], (p[0], rise, math.sqrt(max(radius**2 - rise**2, 1e-20))))
        if sky.is_whole:
            return d
        cost = max(_outside(sky, d) / EDGE - 1, 0.0) + abs(d[2]) - EDGE * dot(d, at(sky.frame, 2))
        if cost < least:
            least, chosen = cost, d
    return chosen


@kernel
def _outside(sky: Record, direction: Point) -> float:
    offset = minus(nearest_in_view(sky, direction), direction)
    return math.sqrt(dot(offset, offset))


@kernel
def _rest(cosine: float) -> float:
    return math.sqrt(max(1 - cosine * cosine, 1e-20))


def write_angles(directions: Record, covariances: Record, angles: Record) -> None:
    """Do as `to_angles` and `angle_deviations`, for (M, 3), (M, 3, 3) and (4, M), all flattened."""
    M = len(directions) // 3
    for k in range(M):
        u, v, w = directions[3 * k], directions[3 * k + 1], directions[3 * k + 2]
        c, found = covariances[9 * k :], angles[k::M]
        if math.isnan(u):
            found[0] = found[1] = found[2] = found[3] = math.nan
            continue
        squared = u * u + v * v
        found[0] = math.degrees(math.atan2(v, u)) % 360 % 360 if squared >= TINY else 0.0
        found[1] = math.degrees(math.atan2(w, math.sqrt(max(squared, TINY))))
        squared = min(max(squared, 1e-24), 1.0)
        radial = abs(u * u * c[0] + 2 * u * v * c[1] + v * v * c[4]) / squared
        found[2] = min(math.degrees(math.sqrt(abs(c[0] + c[4] - radial) / squared)), 180.0)
        half_chord = math.sqrt(min(radial + abs(c[8]), 2.0)) / 2
        found[3] = min(math.degrees(2 * math.asin(half_chord)), 90.0)
