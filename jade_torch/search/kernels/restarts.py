"""Fresh starts: sparse Bayesian learning from scattered weights, on ever fewer directions.

Each step takes Σ = A·diag(γ)·Aᴴ + σI and γ ← γ·(|aᴴΣ⁻¹Y|²/aᴴΣ⁻¹a)^1.25, as `Focus` does.
"""

import math

import numpy as np

from jade_torch.search.kernels.fit import scaled
from jade_torch.search.kernels.greedy import ATOMS, point_of, scan
from jade_torch.search.kernels.jit import inlined, kernel
from jade_torch.search.kernels.sky import clip, distance, plus, put, times
from jade_torch.search.records import DRAWS, MOST_ACTIVE, TILE, Record

_STEPS = 8
_NEGLIGIBLE = 1e-3  # of the heaviest γ
_CLUSTER = 0.4  # beamwidths
# On the amplitudes: it keeps two unfinished sources from merging into a huge opposed pair.
RIDGE = 0.02


@kernel
def restart(model: Record, work: Record, grid: Record, index: int, size: int, noise: float) -> None:
    """Make `work.current` the `size` heaviest clusters of start `index`, for this noise power."""
    J = _scatter(model, work, grid, index)
    sigma = min(max(0.3 * noise, 1e-3), 0.5)
    for _ in range(_STEPS):
        _reweigh(model, work, J, sigma)
        J = _prune(model, work, J)
    _cluster(model, work, grid, J, size)


@inlined
def _scatter(model: Record, work: Record, grid: Record, index: int) -> int:
    """Begin at γ ∝ |aᴴY|, times fixed random factors but for start 0.

    Of a large grid only the strongest directions take part. Gives their number.
    """
    G, gamma, score = TILE * len(grid), work.gamma[0], work.score
    scan(model, work, grid, 0)
    least, J = _largest(score, G) * 1e-9, G
    while J > MOST_ACTIVE:
        least, J = 1.3 * least, 0
        for g in range(G):
            J += score[g] > least
    total, J = 0.0, 0
    for g in range(G):
        if score[g] > least:
            factor = model.draws[(g + 977 * index) % DRAWS] if index else np.float32(1)
            work.index[J], gamma[J] = g, np.sqrt(score[g]) * factor
            total, J = total + gamma[J], J + 1
    for j in range(J):
        gamma[j] /= total
        t, g = work.index[j] // TILE, work.index[j] % TILE
        for n in range(model.sensors):
            work.atoms[n, 0, j] = grid[t, ATOMS + 2 * n, g] * work.present[n]
            work.atoms[n, 1, j] = grid[t, ATOMS + 2 * n + 1, g] * work.present[n]
    return J


@inlined
def _reweigh(model: Record, work: Record, J: int, sigma: float) -> None:
    """One step. With Σ = FFᴴ, both quadratic forms follow from F⁻¹[A, Y], row by row."""
    N, F, A, W = model.sensors, work.factor, work.atoms, work.whitened
    gamma, explained, novelty = work.gamma[0], work.gamma[1], work.gamma[2]
    # Y follows the atoms, with no weight. Zeros fill the last vector of eight.
    used, J = J, (J + work.columns + 7) // 8 * 8
    for j in range(used, J):
        gamma[j], column = 0, j - used
        for i in range(N):
            A[i, 0, j] = work.Y[column, 0, i] if column < work.columns else 0.0
            A[i, 1, j] = work.Y[column, 1, i] if column < work.columns else 0.0
    for i in range(N):
        row = W[i]
        for j in range(J):
            row[0, j], row[1, j] = gamma[j] * A[i, 0, j], gamma[j] * A[i, 1, j]
        for k in range(i + 1):
            real = imaginary = np.float32(0)
            for j in range(J):
                real += row[0, j] * A[k, 0, j] + row[1, j] * A[k, 1, j]
                imaginary += row[1, j] * A[k, 0, j] - row[0, j] * A[k, 1, j]
            z = complex(real, imaginary)
            for n in range(k):
                z -= F[i, n] * F[k, n].conjugate()
            if k < i:
                F[i, k] = scaled(z, F[k, k].real)
            else:
                F[i, i] = 1 / math.sqrt(max(z.real, 0.0) + sigma)

        scale = F[i, i].real
        for j in range(J):
            row[0, j], row[1, j] = np.float32(scale) * A[i, 0, j], np.float32(scale) * A[i, 1, j]
        for k in range(i):
            _add_multiple(row, scaled(F[i, k], -scale), W[k], J)

    for j in range(J):
        explained[j], novelty[j] = 1e-12, 1e-6
    for i in range(N):
        for j in range(J):
            novelty[j] += W[i, 0, j] * W[i, 0, j] + W[i, 1, j] * W[i, 1, j]
    beam = W[N]
    for column in range(work.columns):
        for j in range(J):
            beam[0, j] = beam[1, j] = 0
        for i in range(N):
            _add_multiple(beam, complex(W[i, 0, used + column], -W[i, 1, used + column]), W[i], J)
        for j in range(J):
            explained[j] += beam[0, j] * beam[0, j] + beam[1, j] * beam[1, j]
    for j in range(J):
        ratio = explained[j] / novelty[j]
        gamma[j] = min(gamma[j] * ratio * np.sqrt(np.sqrt(ratio)), np.float32(7))


@inlined
def _prune(model: Record, work: Record, J: int) -> int:
    """Drop the directions of negligible weight, and say how many are left."""
    gamma, A = work.gamma[0], work.atoms
    least = _NEGLIGIBLE * _largest(gamma, J)
    for j in range(J - 1, -1, -1):
        if gamma[j] < least:
            J -= 1
            gamma[j], work.index[j] = gamma[J], work.index[J]
            for n in range(model.sensors):
                A[n, 0, j], A[n, 1, j] = A[n, 0, J], A[n, 1, J]
    return J


@inlined
def _cluster(model: Record, work: Record, grid: Record, J: int, size: int) -> None:
    """As many clusters as there are, up to `size`."""
    sky, gamma, sources = model.sky, work.gamma[0], work.current
    sources.size = 0
    while sources.size < size:
        most, centre = 0.0, (0.0, 0.0, 0.0)
        for j in range(J):
            if gamma[j] > most:
                most, centre = gamma[j], point_of(grid, work.index[j])
        if not most:
            break
        mass, moment = 0.0, (0.0, 0.0, 0.0)
        for j in range(J):
            p = point_of(grid, work.index[j])
            if distance(sky, p, centre) < _CLUSTER * sky.beamwidth:
                mass, moment = mass + gamma[j], plus(moment, np.float64(gamma[j]), p)
                gamma[j] = 0
        put(sources.points, sources.size, clip(sky, times(1 / mass, moment)))
        sources.size += 1


@kernel
def _add_multiple(target: Record, z: complex, row: Record, size: int) -> None:
    real, imaginary = np.float32(z.real), np.float32(z.imag)
    for j in range(size):
        a, b = row[0, j], row[1, j]
        target[0, j] += real * a - imaginary * b
        target[1, j] += real * b + imaginary * a


@kernel
def _largest(values: Record, size: int) -> float:
    most = np.float32(0)
    for j in range(size):
        most = max(most, values[j])
    return np.float64(most)
