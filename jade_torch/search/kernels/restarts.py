"""Where a descent starts: greedy steps, and sparse Bayesian learning from scattered weights.

The grid is (tiles, 4 + 2N, TILE) in single precision. A tile's rows are the three cosines of its
directions, their ‖a‖², and the two parts of each sensor's response. Zeros make N even.
"""

import math

import numpy as np

from jade_torch.search.kernels.fit import measure_losses, scaled
from jade_torch.search.kernels.jit import kernel
from jade_torch.search.kernels.sky import at, clip, distance, plus, put, times
from jade_torch.search.records import DRAWS, MOST_ACTIVE, TILE, Point, Record

NORM, ATOMS = 3, 4  # rows of a tile
# A direction that the sources nearly span keeps this share of its norm, since the grid is coarse.
_UNSPANNED = np.float32(0.02)
_APART = 0.8  # beamwidths between two peaks


@kernel
def scan(model: Record, work: Record, grid: Record, K: int) -> None:
    """Set `work.score` to what each direction of the grid would add to the latest fit, of K."""
    N, probes, beam = model.sensors, work.probes, work.beam
    # An orthonormal basis of the K responses, and then each column's residual.
    for row in range(K + work.columns):
        vector, scale = (work.B[row], work.gram[row, row].real) if row < K else (work.Y[row - K], 1)
        rest = work.vector
        for n in range(N):
            rest[0, n], rest[1, n] = vector[0, n], vector[1, n]
        for k in range(min(row, K)):
            z = work.gram[row, k].conjugate() if row < K else work.cross[k, row - K]
            for n in range(N):
                rest[0, n] -= z.real * probes[k, 0, n] - z.imag * probes[k, 1, n]
                rest[1, n] -= z.real * probes[k, 1, n] + z.imag * probes[k, 0, n]
        for n in range(N):
            probes[row, 0, n], probes[row, 1, n] = scale * rest[0, n], scale * rest[1, n]
        probes[row, 0, N] = probes[row, 1, N] = 0

    for t in range(len(grid)):
        tile = grid[t]
        for g in range(TILE):
            beam[2, g], beam[3, g], beam[4, g] = 0, 0, tile[NORM, g]
        for n in range(N if work.sensors < N else 0):
            if not work.present[n]:
                rows = tile[ATOMS + 2 * n :]
                for g in range(TILE):
                    beam[4, g] -= rows[0, g] * rows[0, g] + rows[1, g] * rows[1, g]
        for row in range(K + work.columns):
            _correlate(tile, probes[row], beam, N)
            total = beam[2] if row < K else beam[3]
            for g in range(TILE):
                total[g] += beam[0, g] * beam[0, g] + beam[1, g] * beam[1, g]
        # Only the part of a response outside the span of the others can explain anything.
        for g in range(TILE):
            norm = max(beam[4, g], np.float32(1e-6))
            unspanned = max(norm - beam[2, g], np.float32(0)) + _UNSPANNED * norm
            work.score[TILE * t + g] = beam[3, g] / unspanned
        for g in range(TILE if work.sensors < N else 0):
            work.spanned[TILE * t + g] = beam[2, g] / max(beam[4, g], np.float32(1e-6))


@kernel
def highest(work: Record, grid: Record) -> int:
    """The index of the highest score."""
    best, most = 0, work.score[0]
    for g in range(TILE * len(grid)):
        if work.score[g] > most:
            best, most = g, work.score[g]
    return best


@kernel
def find_peaks(model: Record, work: Record, grid: Record, count: int) -> None:
    """Put the highest distinct peaks of the score in `work.peaks`."""
    for index in range(count):
        peak = point_of(grid, highest(work, grid))
        put(work.peaks, index, clip(model.sky, peak))
        for g in range(TILE * len(grid) * (index + 1 < count)):
            if distance(model.sky, point_of(grid, g), peak) < _APART * model.sky.beamwidth:
                work.score[g] = -1


@kernel
def point_of(grid: Record, index: int) -> Point:
    """A direction of the grid."""
    t, g = index // TILE, index % TILE
    return np.float64(grid[t, 0, g]), np.float64(grid[t, 1, g]), np.float64(grid[t, 2, g])


@kernel
def add_source(model: Record, work: Record, grid: Record, sources: Record) -> None:
    """Extend the latest fit by the best direction of the grid."""
    scan(model, work, grid, sources.size)
    put(sources.points, sources.size, clip(model.sky, point_of(grid, highest(work, grid))))
    sources.size += 1


@kernel
def drop_source(work: Record, sources: Record) -> None:
    """Shorten the latest fit by the source that is missed least, which stays just past its end."""
    measure_losses(work, sources)
    least, last = 0, sources.size - 1
    for k in range(sources.size):
        if work.losses[k] < work.losses[least]:
            least = k
    dropped = at(sources.points, least)
    put(sources.points, least, at(sources.points, last))
    put(sources.points, last, dropped)
    sources.size = last


@kernel
def _correlate(tile: Record, probe: Record, beam: Record, N: int) -> None:
    """The two parts of aᴴz for each direction of a tile."""
    for g in range(TILE):
        beam[0, g] = beam[1, g] = 0
    for n in range(0, N, 2):  # two at a time, which halves the traffic to `beam`
        first, second = (probe[0, n], probe[1, n]), (probe[0, n + 1], probe[1, n + 1])
        rows = tile[ATOMS + 2 * n :]
        for g in range(TILE):
            a, b, c, d = rows[0, g], rows[1, g], rows[2, g], rows[3, g]
            beam[0, g] += a * first[0] + b * first[1] + c * second[0] + d * second[1]
            beam[1, g] += a * first[1] - b * first[0] + c * second[1] - d * second[0]


# Fresh starts: sparse Bayesian learning from scattered weights, on ever fewer directions.
# Each step takes Σ = A·diag(γ)·Aᴴ + σI and γ ← γ·(|aᴴΣ⁻¹Y|²/aᴴΣ⁻¹a)^1.25, as `Focus` does.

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


@kernel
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


@kernel
def _reweigh(model: Record, work: Record, J: int, sigma: float) -> None:
    """One step. With Σ = FFᴴ, both quadratic forms follow from F⁻¹[A, Y], row by row."""
    N, F, A, W = model.sensors, work.factor, work.atoms, work.whitened
    gamma, explained, inverse_capon = work.gamma[0], work.gamma[1], work.gamma[2]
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
        explained[j], inverse_capon[j] = 1e-12, 1e-6
    for i in range(N):
        for j in range(J):
            inverse_capon[j] += W[i, 0, j] * W[i, 0, j] + W[i, 1, j] * W[i, 1, j]
    beam = W[N]
    for column in range(work.columns):
        for j in range(J):
            beam[0, j] = beam[1, j] = 0
        for i in range(N):
            _add_multiple(beam, complex(W[i, 0, used + column], -W[i, 1, used + column]), W[i], J)
        for j in range(J):
            explained[j] += beam[0, j] * beam[0, j] + beam[1, j] * beam[1, j]
    for j in range(J):
        ratio = explained[j] / inverse_capon[j]
        gamma[j] = min(gamma[j] * ratio * np.sqrt(np.sqrt(ratio)), np.float32(7))


@kernel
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


@kernel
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
