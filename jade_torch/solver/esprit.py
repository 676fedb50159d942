"""The differentiable ESPRIT head."""

import math

import torch
from torch import Tensor, nn

from jade_torch.batching import along
from jade_torch.model.directions import into_ball
from jade_torch.model.linalg import eye_like, invert, load_diagonal, orthonormal, power, solve
from jade_torch.runtime import exact
from jade_torch.solver.virtual import SPACING, Sides, neighbours, square

# Eigenvalues closer than this count as repeated, and pass no gradient through their vectors.
_TIE = 1e-5
_RIDGE = 1e-12


class EspritHead(nn.Module):
    """Read K paired directions from a basis of the virtual array's signal subspace.

    Shifting the basis Q by one sensor along an axis multiplies it by Ψ, whose eigenvalues are
    exp(j2π·0.45·c) for the sources' cosines c along that axis. All the Ψ share their eigenvectors.
    """

    @exact
    def forward(self, basis: Tensor, sides: Sides | None = None) -> Tensor:
        """Cosines (..., K, D) from `basis` (..., M, K); NaN where that is not finite.

        The virtual array has D `sides`, and by default is a square.
        """
        finite = basis.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        steps = phase_steps(basis.where(finite, 0), sides or square(basis.shape[-2]))
        return into_ball(steps / SPACING).where(finite, torch.nan).to(basis.dtype.to_real())


def phase_steps(basis: Tensor, sides: Sides) -> Tensor:
    """Each source's turns of phase (..., K, D) from one sensor of a grid to the next."""
    # complex128, because rounding in complex64 spoils the gradients of close sources.
    Q = orthonormal(_unit_columns(basis.to(torch.complex128)), _RIDGE)
    Psi = _shifts(Q, sides)
    if Q.shape[-1] > 1:
        vectors = _eigenvectors(_pairing_matrix(Psi))[..., None, :, :]
        Psi = invert(vectors) @ Psi @ vectors
    shifts = Psi.diagonal(dim1=-2, dim2=-1).mT
    return shifts.where(power(shifts) > _RIDGE, 1).angle() / (2 * math.pi)


def _shifts(Q: Tensor, sides: Sides) -> Tensor:
    """Ψ (..., D, K, K) for each axis, by least squares."""
    rows, has_next = neighbours(sides, Q.device)
    before, after = Q[..., None, :, :] * has_next, Q[..., rows, :]
    return solve(load_diagonal(before.mH @ before, _RIDGE), before.mH @ after)


def _unit_columns(basis: Tensor) -> Tensor:
    """Columns of length 1, so that one ridge suits any scale. A column of zeros stays."""
    length = torch.linalg.vector_norm(basis, dim=-2, keepdim=True)
    return basis / length.where(length > 0, 1)


def _pairing_matrix(Psi: Tensor) -> Tensor:
    """A mix (..., K, K) of the Ψ (..., D, K, K) whose eigenvalues differ where sources do.

    Each Ψ's eigenvalues lie on the unit circle, so any linear mix of two makes some distinct pairs
    of sources collide. The Cayley transform first unrolls each circle to the real line. A complex
    number then holds two axes; of three, it takes the two that keep the sources farthest apart.
    """
    line = solve(load_diagonal(Psi, 1.0), load_diagonal(Psi, -1.0))
    if Psi.shape[-3] < 3:
        return line[..., 0, :, :] + 1j * line[..., -1, :, :]
    mixes = line + 1j * line.roll(1, -3)
    values = _eig(mixes)[0]
    apart = power(values[..., None] - values[..., None, :]) + 1e9 * eye_like(mixes.real)
    best = apart.amin((-2, -1)).argmax(-1)
    return along(mixes, best[..., None, None, None], -3)[..., 0, :, :]


def _eig(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues (..., K) and eigenvectors (..., K, K), without a gradient."""
    finite = matrix.detach().where(matrix.isfinite(), 0)  # LAPACK can crash the process on NaN
    # CUDA's eig takes the matrices one by one and waits anyway, so small ones go to the CPU.
    values, vectors = torch.linalg.eig(finite.cpu() if finite.is_cuda else finite)
    return values.to(matrix.device), vectors.to(matrix.device)


def _eigenvectors(matrix: Tensor) -> Tensor:
    """Eigenvectors (..., K, K) whose first derivative stays finite at repeated eigenvalues."""
    values, vectors = _eig(matrix)
    vectors = vectors + _RIDGE * eye_like(vectors)  # a defective matrix repeats a vector
    if not matrix.requires_grad:
        return vectors
    # First-order perturbation theory: zero in value, and exact in gradient away from ties.
    apart = values[..., None, :] - values[..., None]
    change = invert(vectors) @ (matrix - matrix.detach()) @ vectors
    return vectors + vectors @ (change * apart.conj() / (power(apart) + _TIE**2))
