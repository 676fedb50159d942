"""Batched linear algebra that never raises for one bad sample, and never waits for the device."""

from functools import lru_cache

import torch
from torch import Tensor

from jade_torch.tensors import untraced

Scalar = float | Tensor  # one number, or (..., 1, 1) with one per snapshot


def is_one(number: Scalar) -> bool:
    """Whether a constant is known to be 1 without asking the device."""
    return not isinstance(number, Tensor) and number == 1


def power(z: Tensor) -> Tensor:
    """|z|², several times faster than `abs` and smooth at zero."""
    return torch.addcmul(z.real.square(), z.imag, z.imag)


def energy(z: Tensor) -> Tensor:
    """The squared Frobenius norm (...) of matrices (..., m, n)."""
    return torch.view_as_real(z.resolve_conj()).square().sum((-3, -2, -1))


def outer(matrix: Tensor) -> Tensor:
    """matrix·matrixᴴ, (..., m, m), in the layout that BLAS multiplies fastest."""
    return matrix @ matrix.mH.contiguous()


def times_column(matrix: Tensor, column: Tensor) -> Tensor:
    """matrix·column for (..., m, n) and (..., n, k); BLAS is faster with the thin one first."""
    return (column.mT @ matrix.mT).mT


def eye_like(matrix: Tensor) -> Tensor:
    """The identity (n, n) for matrices (..., n, n), which is not to be written to."""
    return _identity(matrix.shape[-1], matrix.dtype, matrix.device)


@lru_cache(maxsize=256)
@untraced
def _identity(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.eye(size, dtype=dtype, device=device)


def load_diagonal(matrix: Tensor, load: Scalar) -> Tensor:
    """matrix + load·I, for a load of shape () or (..., 1, 1)."""
    if isinstance(load, Tensor):
        return matrix.addcmul(load, eye_like(matrix))
    return matrix.add(eye_like(matrix), alpha=load)


def is_broken(matrix: Tensor) -> Tensor:
    """Whether (..., 1, 1) any entry of matrices (..., m, n) is not finite, in few operations."""
    return (matrix.detach().sum((-2, -1), keepdim=True) * 0).isnan()


def invert(matrix: Tensor) -> Tensor:
    """The inverse of matrices (..., n, n); not finite where one is singular."""
    return torch.linalg.inv_ex(matrix).inverse


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix⁻¹·right for (..., n, n) and (..., n, k); not finite where one is singular."""
    return torch.linalg.solve_ex(matrix, right).result


def invert_positive(matrix: Tensor) -> Tensor:
    """The inverse of positive definite matrices (..., n, n), by Cholesky."""
    factor = torch.linalg.cholesky_ex(matrix).L
    root = torch.linalg.solve_triangular(factor, eye_like(matrix), upper=False)
    return root.mH @ root


def solve_positive(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix⁻¹·right for positive definite (..., n, n) and (..., n, k), by Cholesky."""
    return torch.cholesky_solve(right, torch.linalg.cholesky_ex(matrix).L)


def orthonormal(columns: Tensor, ridge: float) -> Tensor:
    """A basis (..., m, n) of the same span; columns shorter than √ridge stay short.

    It is Cholesky-QR, because CUDA's batched QR loops over the matrices.
    """
    factor = torch.linalg.cholesky_ex(load_diagonal(columns.mH @ columns, ridge), upper=True).L
    return torch.linalg.solve_triangular(factor, columns, upper=True, left=False)


def divide_positive(left: Tensor, matrix: Tensor) -> Tensor:
    """left·matrix⁻¹ for (..., m, n) and positive definite (..., n, n), by Cholesky."""
    return solve_positive(matrix.mT, left.mT).mT


def pack_hermitian(matrix: Tensor) -> Tensor:
    """The n² real numbers (..., n²) of Hermitian matrices (..., n, n); keeps inner products."""
    return (matrix.real + matrix.imag).flatten(-2)


def unpack_hermitian(packed: Tensor, size: int) -> Tensor:
    """Rebuild packed matrices, whose real part is symmetric and imaginary part antisymmetric."""
    half = packed.unflatten(-1, (size, size)) * (0.5 + 0.5j)
    return half + half.mH
