"""The least-squares fit of K sources, with the amplitudes projected out.

One Cholesky elimination of A from the Gram matrix of [A, A′, Y] gives the misfit, its gradient and
its curvature. `fit` does the rows of A, and `linearise` those of A′, when they are needed.
"""

import math

from jade_torch.search.kernels.jit import kernel
from jade_torch.search.kernels.response import respond
from jade_torch.search.records import Record

# Keeps AᴴA invertible when two directions coincide.
_LEAST_RIDGE = 1e-10


@kernel
def fit(model: Record, work: Record, sources: Record, ridge: float) -> None:
    """Set the misfit and the powers of a hypothesis. A `ridge` ρ adds ρ‖S‖² to the misfit."""
    K, gram, S = sources.size, work.gram, work.amplitude
    respond(model, work, sources)
    for k in range(K):
        _eliminate(model, work, k, K, ridge + _LEAST_RIDGE)
    misfit = work.energy
    for k in range(K - 1, -1, -1):
        sources.powers[k] = 0
        for column in range(work.columns):
            z = work.cross[k, column]
            misfit -= power(z)
            for later in range(k + 1, K):
                z -= gram[later, k].conjugate() * S[later, column]
            S[k, column] = scaled(z, gram[k, k].real)
            sources.powers[k] += power(S[k, column])
    sources.misfit = max(misfit, 0.0) if misfit < math.inf else math.inf


@kernel
def linearise(model: Record, work: Record, K: int) -> None:
    """Set the gradient and the curvature of the latest fit, of K sources."""
    m, S = model.sky.unknowns, work.amplitude
    for k in range(K):
        for i in range(m * k, m * k + m):
            _eliminate(model, work, K + i, K, 0.0)
            work.gradient[i] = 0
            for column in range(work.columns):
                work.gradient[i] -= (S[k, column].conjugate() * work.cross[K + i, column]).real
        for other in range(k + 1):
            shared = 0j
            for column in range(work.columns):
                shared += S[k, column].conjugate() * S[other, column]
            for i in range(m * k, m * k + m):
                for j in range(m * other, min(m * other + m, i + 1)):
                    work.curvature[i, j] = (work.gram[K + i, K + j] * shared).real


@kernel
def measure_losses(work: Record, sources: Record) -> None:
    """Set how much the latest fit's misfit would rise without each source, with none moved."""
    gram, column = work.gram, work.column
    for k in range(sources.size):
        alone = 0.0  # (AᴴA)⁻¹ₖₖ
        for i in range(k, sources.size):
            z = 1 + 0j if i == k else 0j
            for j in range(k, i):
                z -= gram[i, j] * column[j]
            column[i] = scaled(z, gram[i, i].real)
            alone += power(column[i])
        work.losses[k] = sources.powers[k] / alone


@kernel
def beam_power(work: Record, k: int) -> float:
    """What source k of the latest fit would explain alone: ‖aᴴY‖²/‖a‖²."""
    gram, own, total = work.gram, 1 / work.gram[k, k].real, 0.0
    norm = own * own
    for j in range(k):
        norm += power(gram[k, j])
    for column in range(work.columns):
        z = scaled(work.cross[k, column], own)
        for j in range(k):
            z += gram[k, j] * work.cross[j, column]
        total += power(z)
    return total / norm


@kernel
def freedom(work: Record, K: int, columns: int) -> float:
    """How many complex numbers K sources leave of so many columns."""
    return (work.sensors - K) * columns - K * work.unknowns / 2


@kernel
def strength(sources: Record) -> float:
    """‖S‖²."""
    total = 0.0
    for k in range(sources.size):
        total += sources.powers[k]
    return total


@kernel
def power(z: complex) -> float:
    """|z|²."""
    return z.real * z.real + z.imag * z.imag


@kernel
def scaled(z: complex, factor: float) -> complex:
    """factor·z, which Numba would take as a product of two complex numbers."""
    return complex(factor * z.real, factor * z.imag)


@kernel
def _eliminate(model: Record, work: Record, i: int, K: int, ridge: float) -> None:
    """Row i of `gram` and `cross`. The factor's diagonal is kept as its reciprocal."""
    gram, cross, N = work.gram, work.cross, model.sensors
    for j in range(i + 1):
        z = _inner(work.B[i], work.B[j], N)
        for k in range(min(j, K)):
            z -= gram[i, k] * gram[j, k].conjugate()
        if j == i < K:
            z = complex(1 / math.sqrt(max(z.real, 0.0) + ridge))
        elif j < K:
            z = scaled(z, gram[j, j].real)
        gram[i, j] = z
    for column in range(work.columns):
        z = _inner(work.B[i], work.Y[column], N)
        for k in range(min(i, K)):
            z -= gram[i, k] * cross[k, column]
        cross[i, column] = scaled(z, gram[i, i].real) if i < K else z


@kernel
def _inner(a: Record, b: Record, size: int) -> complex:
    real = imaginary = 0.0
    for n in range(size):
        real += a[0, n] * b[0, n] + a[1, n] * b[1, n]
        imaginary += a[0, n] * b[1, n] - a[1, n] * b[0, n]
    return complex(real, imaginary)
