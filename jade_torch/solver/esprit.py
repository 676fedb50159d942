"""The differentiable ESPRIT head."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

from jade_torch.batching import along
from jade_torch.model.directions import into_ball
from jade_torch.model.linalg import (
    eye_like,
    invert,
    is_broken,
    load_diagonal,
    orthonormal,
    power,
    solve,
)
from jade_torch.solver.virtual import SPACING, Sides, neighbours, square
from jade_torch.tensors import constant, exact

# Eigenvalues closer than this count as repeated, and pass no gradient through their vectors.
_TIE = 1e-5
_RIDGE = 1e-12
_ROOT_STEPS = 24
# Keeps a root off its eigenvalue, at which the resolvent would be singular.
_NUDGE = 1e-10
_MOVING = 1e-3  # a squared step, after which the error is about its cube


class EspritHead(nn.Module):
    """Read K paired directions from a basis of the virtual array's signal subspace.

    Shifting the basis Q by one sensor along an axis multiplies it by Ψ, whose eigenvalues are
    exp(j2π·0.45·c) for the sources' cosines c along that axis. All the Ψ share their eigenvectors.

    Args:
        root_steps: off the CPU, the eigenvalues take so many steps of Aberth's iteration, which
            never waits for the device. The default suits any basis.
    """

    def __init__(self, root_steps: int = _ROOT_STEPS) -> None:
        super().__init__()
        self.root_steps = root_steps

    @exact
    def forward(self, basis: Tensor, sides: Sides | None = None) -> Tensor:
        """Cosines (..., K, D) from `basis` (..., M, K); NaN where that is not finite.

        The virtual array has D `sides`, and by default is a square.
        """
        broken, sides = is_broken(basis), sides or square(basis.shape[-2])
        steps = phase_steps(basis.masked_fill(broken, 0), sides, self.root_steps)
        return into_ball(steps / SPACING).masked_fill(broken, torch.nan).to(basis.dtype.to_real())


def phase_steps(basis: Tensor, sides: Sides, root_steps: int = _ROOT_STEPS) -> Tensor:
    """Each source's turns of phase (..., K, D) from one sensor of a grid to the next."""
    # complex128, because rounding in complex64 spoils the gradients of close sources.
    Q = orthonormal(_unit_columns(basis.to(torch.complex128)), _RIDGE)
    Psi = _shifts(Q, sides)
    if Q.shape[-1] > 1:
        vectors = _eigenvectors(*_pairing(Psi, root_steps))[..., None, :, :]
        Psi = solve(vectors, Psi @ vectors)
    shifts = Psi.diagonal(dim1=-2, dim2=-1).mT
    return shifts.masked_fill(power(shifts) <= _RIDGE, 1).angle() / (2 * math.pi)


def _shifts(Q: Tensor, sides: Sides) -> Tensor:
    """Ψ (..., D, K, K) for each axis, by least squares."""
    rows, has_next = neighbours(sides, Q.device)
    before, after = Q[..., None, :, :] * has_next, Q[..., rows, :]
    return solve(load_diagonal(before.mH @ before, _RIDGE), before.mH @ after)


def _unit_columns(basis: Tensor) -> Tensor:
    """Columns of length 1, so that one ridge suits any scale. A column of zeros stays."""
    length = torch.linalg.vector_norm(basis, dim=-2, keepdim=True)
    return basis / length.masked_fill(length == 0, 1)


def _pairing(Psi: Tensor, root_steps: int) -> tuple[Tensor, ...]:
    """A mix of the Ψ (..., D, K, K) whose eigenvalues differ where sources do, and its `_eig`.

    Each Ψ's eigenvalues lie on the unit circle, so any linear mix of two makes some distinct pairs
    of sources collide. The Cayley transform first unrolls each circle to the real line. A complex
    number then holds two axes; of three, it takes the two that keep the sources farthest apart.
    """
    line = invert(load_diagonal(Psi, 1.0))  # that transform, but for a shift and a scale
    if Psi.shape[-3] < 3:
        mix = line[..., 0, :, :].add(line[..., -1, :, :], alpha=1j)
        return mix, *_eig(mix, root_steps)
    mixes = line.add(line.roll(1, -3), alpha=1j)
    values, vectors = _eig(mixes, root_steps)
    apart = power(values[..., None] - values[..., None, :]) + 1e9 * eye_like(mixes.real)
    best = apart.amin((-2, -1)).argmax(-1)[..., None, None, None]
    mix, values, vectors = (
        along(part, best, -3)[..., 0, :, :] for part in (mixes, values[..., None], vectors)
    )
    return mix, values[..., 0], vectors


def _eig(matrix: Tensor, root_steps: int) -> tuple[Tensor, Tensor]:
    """Eigenvalues (..., K) and eigenvectors (..., K, K) of length 1, without a gradient."""
    finite = matrix.detach().nan_to_num(0, 0, 0)  # LAPACK can crash the process on NaN
    return torch.linalg.eig(finite) if finite.is_cpu else eig_by_roots(finite, root_steps)


def eig_by_roots(matrix: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eig` as a fixed chain of batched kernels. CUDA's own goes through the host.

    The eigenvalues are the roots of p(z) = det(zI − M). Aberth's iteration moves them all at once,
    from the diagonal, with p′/p = tr (zI − M)⁻¹. Near a root, that resolvent turns nearly any
    vector into the root's eigenvector. A root that still moves in the last step is NaN.
    """
    K, diagonal = matrix.shape[-1], matrix.diagonal(dim1=-2, dim2=-1)
    identity, guesses = eye_like(matrix), constant(_guesses(K), matrix)

    def resolvents(roots: Tensor) -> Tensor:
        return invert(
            torch.addcmul(matrix[..., None, :, :], roots[..., None, None], identity, value=-1)
        )

    if K == 2:  # the quadratic's own roots
        mean, half = diagonal.mean(-1, True), diagonal.diff() / 2
        root = torch.addcmul(half.square(), matrix[..., 0, 1:], matrix[..., 1, :1]).sqrt()
        roots = torch.cat([mean + root, mean - root], -1) + _NUDGE
    else:
        roots = diagonal.add(guesses[0], alpha=1e-3)
        for _ in range(steps):
            repulsion = load_diagonal(roots[..., None] - roots[..., None, :], 1e30).reciprocal()
            pull = (resolvents(roots).diagonal(dim1=-2, dim2=-1) + repulsion).sum(-1)
            roots = roots + (move := pull.reciprocal()) + _NUDGE
        roots = roots.masked_fill(power(move) > _MOVING * (1 + power(roots)), torch.nan)
    vectors = (resolvents(roots) @ guesses[..., None])[..., 0].mT
    return roots, vectors / torch.linalg.vector_norm(vectors, dim=-2, keepdim=True)


@cache
def _guesses(K: int) -> np.ndarray:
    """K vectors (K, K) that suit no symmetry."""
    return np.exp(2j * np.pi * np.random.default_rng(K).random((K, K)))


def _eigenvectors(matrix: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
    """Eigenvectors (..., K, K) whose first derivative stays finite at repeated eigenvalues."""
    vectors = load_diagonal(vectors, _RIDGE)  # a defective matrix repeats a vector
    if not matrix.requires_grad:
        return vectors
    # First-order perturbation theory: zero in value, and exact in gradient away from ties.
    apart = values[..., None, :] - values[..., None]
    change = invert(vectors) @ (matrix - matrix.detach()) @ vectors
    return vectors + vectors @ (change * apart.conj() / (power(apart) + _TIE**2))
