"""The least-squares fit of K sources to snapshots, with the amplitudes projected out."""

from typing import NamedTuple

from torch import Tensor, cat

from jade_torch.model.linalg import Scalar, invert, load_diagonal, power, solve
from jade_torch.model.manifold import Manifold

# Keeps AᴴA invertible when two directions coincide.
_RIDGE = 1e-10


class Fit(NamedTuple):
    """The misfit ‖Y − AS‖² at given directions, and its shape around them.

    The 2K unknowns are ordered u₁ … u_K, v₁ … v_K.
    """

    uv: Tensor  # (B, K, 2)
    amplitude: Tensor  # (B, K, L) complex: S
    misfit: Tensor  # (B,)
    descent: Tensor  # (B, 2K): minus half the misfit's gradient
    curvature: Tensor  # (B, 2K, 2K): half its Gauss-Newton Hessian


def fit_at(manifold: Manifold, Y: Tensor, uv: Tensor, ridge: Scalar = 0.0) -> Fit:
    """Fit sources at `uv` (B, K, 2) to the L columns of `Y` (B, N, L), complex128.

    A `ridge` ρ, a number or (B, 1, 1), adds ρ‖S‖² to the misfit.
    """
    K = uv.shape[-2]
    columns = cat([manifold.response_and_slopes(uv).mT, Y.mT], -2).mT
    gram = columns.mH @ columns
    explained = solve(load_diagonal(gram[:, :K, :K], ridge + _RIDGE), gram[:, :K, K:])
    # The Schur complement: inner products of the slopes and of Y, outside the span of A.
    outside = gram[:, K:, K:] - gram[:, K:, :K] @ explained
    amplitude = explained[..., 2 * K :]
    per_slope = cat([amplitude, amplitude], -2).conj_physical()
    return Fit(
        uv=uv,
        amplitude=amplitude,
        misfit=outside.real.diagonal(dim1=-2, dim2=-1)[:, 2 * K :].sum(-1),
        descent=(per_slope * outside[:, : 2 * K, 2 * K :]).real.sum(-1),
        curvature=(outside[:, : 2 * K, : 2 * K] * (per_slope @ per_slope.mH)).real,
    )


def losses(manifold: Manifold, fit: Fit, ridge: Scalar = 0.0) -> Tensor:
    """How much (B, K) the misfit rises without each source, while the others stay in place."""
    A = manifold.response(fit.uv)
    alone = invert(load_diagonal(A.mH @ A, ridge + _RIDGE)).real.diagonal(dim1=-2, dim2=-1)
    return power(fit.amplitude).sum(-1) / alone


def freedom(Y: Tensor, num_sources: int, looks: int | None = None) -> int:
    """How many complex numbers of `Y` (..., N, L), or of `looks` snapshots, K sources leave."""
    return max((Y.shape[-2] - num_sources) * (looks or Y.shape[-1]) - num_sources, 1)
