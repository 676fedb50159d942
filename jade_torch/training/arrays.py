"""Random arrays of every shape, for weights that serve any."""

import math
import warnings

import numpy as np
from numpy.random import Generator

from jade_torch.model.array import Array
from jade_torch.model.geometry import ring_positions
from jade_torch.solver.coverage import Coverage, Sizes

COVERAGE: Coverage = {
    1: Sizes(4, 64, 0.5, 16.0),
    2: Sizes(4, 32, 0.25, 2.5),
    3: Sizes(6, 32, 0.25, 1.2),
}
_SHARES = 0.22, 0.6, 0.18  # of lines, flat arrays and solid ones
_USUAL_SENSORS = {1: 10, 2: 16, 3: 16}
_COUPLED = 0.2  # the share whose sensors differ in gain, and leak into their neighbours
_FACING_OUT = 0.15  # the share of flat and solid arrays whose sensors are directional


def random_array(rng: Generator) -> Array:
    """An array within `COVERAGE` that has no grating lobes."""
    shape = int(rng.choice(list(COVERAGE), p=_SHARES))
    sizes = COVERAGE[shape]
    limits = np.log([sizes.fewest - 0.5, _USUAL_SENSORS[shape], sizes.most + 0.5])
    while True:
        N = round(math.exp(rng.triangular(*limits)))
        positions = (_line, _flat, _solid)[shape - 1](rng, N)
        coupling = _coupling(rng, positions) if rng.random() < _COUPLED else None
        facing = rng.uniform(0, 0.5) * (shape > 1 and rng.random() < _FACING_OUT)
        with warnings.catch_warnings(action="ignore"):
            array = Array(positions, coupling=coupling, directivity=facing)
        if array.sky.dimensions == shape and sizes.holds(array) and not array.sky.lobes.are_grating:
            return array


def _line(rng: Generator, N: int) -> np.ndarray:
    """Uniform, or thinned to as little as a third."""
    slots = N if rng.random() < 0.6 else round(N * rng.uniform(1.2, 3))
    return np.outer(rng.choice(slots, N, replace=False), [0, rng.uniform(0.35, 0.5)])


def _flat(rng: Generator, N: int) -> np.ndarray:
    """A ring, a panel, or scattered sensors."""
    kind = rng.random()
    if kind < 0.45:
        return ring_positions(N, rng.uniform(0.28, 0.52) / (2 * math.sin(math.pi / N)))
    if kind < 0.65:
        rows = int(rng.integers(2, math.isqrt(N) + 1))
        return _lattice(rng, rows, N // rows)
    return rng.random((N, 2)) * math.sqrt(N) * rng.uniform(0.35, 0.7, 2)


def _solid(rng: Generator, N: int) -> np.ndarray:
    """Sensors on a sphere, two stacked rings, or a block."""
    kind = rng.random()
    if kind < 0.45:
        points = rng.normal(size=(N, 3))
        radius = math.sqrt(N) * rng.uniform(0.11, 0.2)
        return radius * points / np.linalg.norm(points, axis=1, keepdims=True)
    if kind < 0.8:
        ring = ring_positions(N, N * rng.uniform(0.025, 0.05))
        return np.column_stack([ring, np.arange(N) % 2 * rng.uniform(0.25, 0.5)])
    return _lattice(rng, 2, 2 + (N >= 18), max(N // (4 + 2 * (N >= 18)), 2))


def _lattice(rng: Generator, *sides: int) -> np.ndarray:
    return np.indices(sides).reshape(len(sides), -1).T * rng.uniform(0.35, 0.5)


def _coupling(rng: Generator, positions: np.ndarray) -> np.ndarray:
    """(N, N): gains about 2 dB apart, and leaks of up to −12 dB that fall with distance."""
    N, apart = len(positions), np.linalg.norm(positions[:, None] - positions, axis=-1)
    leak = rng.uniform(0, 0.25) * np.exp(2j * np.pi * (rng.random() - apart))
    leak *= np.minimum(0.4 / (apart + 1e-9), 1) ** 2
    gains = np.exp(0.2 * rng.normal(size=N) + 2j * np.pi * rng.random(N))
    return gains[:, None] * np.where(np.eye(N, dtype=bool), 1, leak)
