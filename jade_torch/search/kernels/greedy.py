"""Add a source where it explains the most, or drop the one that explains the least.

The grid is (tiles, 4 + 2N, TILE) in single precision. A tile's rows are the three cosines of its
directions, their ‖a‖², and the two parts of each sensor's response. Zeros make N even.
"""

import numpy as np

from jade_torch.search.kernels.fit import measure_losses
from jade_torch.search.kernels.jit import kernel
from jade_torch.search.kernels.sky import at, clip, distance, put
from jade_torch.search.records import TILE, Point, Record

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
