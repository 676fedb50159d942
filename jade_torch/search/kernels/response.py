"""Steering vectors and their slopes, as `Manifold` gives them. A test holds the two equal."""

import math

import numpy as np

from jade_torch.model.response import COVERAGE
from jade_torch.search.kernels.jit import kernel
from jade_torch.search.kernels.sky import at, dot, lifted, lifted_tangent, minus, parted, times
from jade_torch.search.records import Point, Record

# Taylor's coefficients in x², highest first, which are exact in double precision up to π/4.
_COSINE, _SINE = (
    tuple((-1) ** k / math.factorial(2 * k + odd) for k in range(7, -1, -1)) for odd in (0, 1)
)


@kernel
def respond(model: Record, work: Record, sources: Record) -> None:
    """Fill `work.B` for the K points of a hypothesis."""
    sky, N, K, m = model.sky, model.elements, sources.size, model.sky.unknowns
    for k in range(K):
        (p, nearness), first = parted(sky, at(sources.points, k)), K + m * k
        toward, a = times(work.frequency, lifted(sky, p)), work.B[k]
        for n in range(N):
            a[0, n], a[1, n] = _cis(_along(model.positions, n, toward))
        for j in range(sky.angles):
            step = times(2 * math.pi * work.frequency, lifted_tangent(sky, p, j))
            slope = work.B[first + j]
            for n in range(N):
                rate = _along(model.positions, n, step)
                slope[0, n], slope[1, n] = -rate * a[1, n], rate * a[0, n]
        if model.is_facing or model.is_near or model.bumps or model.has_gains:
            _apply_gains(model, work, p, model.curvature + nearness * model.per_nearness, k, first)
    if model.is_coupled:
        for row in range((1 + m) * K):
            _couple(model, work.B[row], work.vector)
    for row in range((1 + m) * K if work.sensors < model.sensors else 0):
        for n in range(model.sensors):
            work.B[row, 0, n] *= work.present[n]
            work.B[row, 1, n] *= work.present[n]


@kernel
def _cis(turns: float) -> tuple[float, float]:
    """The cosine and sine of 2π·turns. Unlike the library's, these vectorise.

    They are Taylor series at a quarter of the angle, which is then doubled twice.
    """
    x = (turns - np.rint(turns)) * (math.pi / 2)
    cosine = sine = 0.0
    for term in range(len(_COSINE)):
        cosine, sine = cosine * (x * x) + _COSINE[term], sine * (x * x) + _SINE[term]
    sine *= x
    for _ in range(2):
        cosine, sine = 1 - 2 * sine * sine, 2 * sine * cosine
    return cosine, sine


@kernel
def _along(vectors: Record, n: int, p: Point) -> float:
    return vectors[0, n] * p[0] + vectors[1, n] * p[1] + vectors[2, n] * p[2]


@kernel
def _apply_gains(
    model: Record, work: Record, p: Point, curvature: float, row: int, first_slope: int
) -> None:
    """Multiply one source's rows by its jet: each sensor's gain, and the slopes of that."""
    sky, jet, m = model.sky, work.jet, model.sky.angles
    toward, steps = lifted(sky, p), (lifted_tangent(sky, p, 0), lifted_tangent(sky, p, 1))
    for n in range(model.elements):
        jet[0, n], jet[1, n], jet[2, n] = 1, 0, 0
    if model.bumps:
        _add_pattern(model, jet, toward, steps)
    for n in range(model.elements):
        if model.is_facing:
            gain = model.omnidirectional[n] + _along(model.faces, n, toward)
            _multiply(jet, n, gain + 0j, 1 + 0j, model.faces, steps)
        by_curvature = 0j
        if model.is_near:  # as in `response.spherical`
            lead, squared = _along(model.offsets, n, toward), model.squared[n]
            gap, wavenumber = curvature * squared - 2 * lead, 2 * math.pi * work.frequency
            ratio = math.sqrt(max(1 + curvature * gap, 1e-6))
            cosine, sine = _cis(-work.frequency * (gap / (1 + ratio) + lead))
            wave, growth = complex(cosine / ratio, sine / ratio), (gap + lead) / ratio
            by_lead = complex(curvature / ratio**2, -wavenumber * (1 - 1 / ratio))
            later = (squared - gap * growth / (1 + ratio)) / (1 + ratio)
            by_curvature = complex(-growth / ratio, -wavenumber * later)
            _multiply(jet, n, wave, wave * by_lead, model.offsets, steps)
        a = complex(work.B[row, 0, n], work.B[row, 1, n])
        for j in range(m):
            slope = work.B[first_slope + j]
            z = (complex(slope[0, n], slope[1, n]) * jet[0, n] + a * jet[1 + j, n]) * model.gains[n]
            slope[0, n], slope[1, n] = z.real, z.imag
        z = a * jet[0, n] * model.gains[n]
        work.B[row, 0, n], work.B[row, 1, n] = z.real, z.imag
        if sky.unknowns > m:
            z *= by_curvature * model.per_nearness
            work.B[first_slope + m, 0, n], work.B[first_slope + m, 1, n] = z.real, z.imag


@kernel
def _multiply(
    jet: Record, n: int, gain: complex, slope: complex, vectors: Record, steps: tuple[Point, Point]
) -> None:
    """Multiply sensor n's jet by a `gain` with this `slope` in its vector times the direction."""
    for j in range(2):
        jet[1 + j, n] = jet[1 + j, n] * gain + jet[0, n] * slope * _along(vectors, n, steps[j])
    jet[0, n] *= gain


@kernel
def _add_pattern(model: Record, jet: Record, toward: Point, steps: tuple[Point, Point]) -> None:
    """The sum of `response.Bumps`, of which the last is a constant."""
    p = _in_axes(model.bump_axes, toward)
    along = _in_axes(model.bump_axes, steps[0]), _in_axes(model.bump_axes, steps[1])
    close = entering_first = entering_second = 0.0
    for b in range(model.bumps):
        inward = minus(at(model.centres, b), p)
        share = math.exp(-0.5 * dot(inward, inward) / model.reach**2)
        close += share
        entering_first += share * dot(inward, along[0])
        entering_second += share * dot(inward, along[1])
    uncovered = math.exp(-COVERAGE * close)
    entering = entering_first, entering_second
    for b in range(model.bumps + 1):
        inward = minus(at(model.centres, b), p) if b < model.bumps else (0.0, 0.0, 0.0)
        wide = math.exp(-0.5 * dot(inward, inward) / model.width**2)
        for part in range(3):
            bump = wide * (1 - uncovered)
            if part:
                bump *= dot(inward, along[part - 1]) / model.width**2
                bump += wide * uncovered * entering[part - 1] * COVERAGE / model.reach**2
            for n in range(model.elements):
                jet[part, n] += bump * model.weights[b, n]


@kernel
def _in_axes(axes: Record, p: Point) -> Point:
    return dot(at(axes, 0), p), dot(at(axes, 1), p), dot(at(axes, 2), p)


@kernel
def _couple(model: Record, a: Record, ideal: Record) -> None:
    for n in range(model.elements):
        ideal[0, n], ideal[1, n] = a[0, n], a[1, n]
        a[0, n] = a[1, n] = 0
    for source in range(model.elements):
        real, imaginary, leak = ideal[0, source], ideal[1, source], model.coupling[source]
        for n in range(model.sensors):
            a[0, n] += leak[0, n] * real - leak[1, n] * imaginary
            a[1, n] += leak[0, n] * imaginary + leak[1, n] * real
