"""The least-squares fit of K sources to snapshots, with the amplitudes projected out."""

from typing import NamedTuple

from torch import Tensor, cat

from jade_torch.model.linalg import Scalar, energy, invert, load_diagonal, power, solve
from jade_torch.model.manifold import Manifold

# Keeps AᴴA invertible when two directions coincide.
_RIDGE = 1e-10


class Fit(NamedTuple):
    """The misfit ‖Y − AS‖² at given directions, and its shape around them.

    The unknowns are the m tangent coordinates of each of K points, in the order of `Sky`.
    """

    points: Tensor  # (B, K, D)
    amplitude: Tensor  # (B, K, L) complex: S
    misfit: Tensor  # (B,)
    gradient: Tensor  # (B, mK): half the misfit's gradient
    curvature: Tensor  # (B, mK, mK): half its Gauss-Newton Hessian
    gram: Tensor  # (B, K, K) complex: AᴴA + ρI


def fit_at(manifold: Manifold, Y: Tensor, points: Tensor, ridge: Scalar = 0.0) -> Fit:
    """Fit sources at `points` (B, K, D) to the L columns of `Y` (B, N, L), complex128.

    A `ridge` ρ, a number or (B, 1, 1), adds ρ‖S‖² to the misfit.
    """
    K, m = points.shape[-2], manifold.sky.num_angles
    slopes = m * K
    columns = cat([manifold.masked(Y, manifold.response_and_slopes(points)).mT, Y.mT], -2).mT
    gram = columns.mH @ columns
    loaded = load_diagonal(gram[:, :K, :K], ridge + _RIDGE)
    explained = solve(loaded, gram[:, :K, K:])
    # The Schur complement: inner products of the slopes and of Y, outside the span of A.
    outside = gram[:, K:, K:] - gram[:, K:, :K] @ explained
    amplitude = explained[..., slopes:]
    per_slope = cat([amplitude] * m, -2).conj()
    return Fit(
        points=points,
        amplitude=amplitude,
        misfit=outside.real.diagonal(dim1=-2, dim2=-1)[:, slopes:].sum(-1),
        gradient=-(per_slope * outside[:, :slopes, slopes:]).real.sum(-1),
        curvature=(outside[:, :slopes, :slopes] * (per_slope @ per_slope.mH)).real,
        gram=loaded,
    )


def prior_ridge(manifold: Manifold, Y: Tensor, points: Tensor) -> Tensor:
    """The ρ (B, 1, 1) of a Gaussian prior on the amplitudes, for `Y` with ‖Y‖² = N.

    It keeps two close sources from fitting the noise with large and opposite amplitudes.
    """
    fit, K = fit_at(manifold, Y, points), points.shape[-2]
    noise = fit.misfit / max(manifold.sky.residual_dof(K, Y.shape[-1]), 1)
    return (noise * K / energy(fit.amplitude).clamp(1e-3, 4))[:, None, None]


def gauss_newton(fit: Fit, damping: Scalar) -> tuple[Tensor, Tensor]:
    """The step (B, mK) toward the least misfit, and the misfit (B,) that it should leave."""
    step = -solve(load_diagonal(fit.curvature, damping), fit.gradient[..., None])[..., 0]
    return step, fit.misfit + (step * fit.gradient).sum(-1)


def losses(fit: Fit) -> Tensor:
    """How much (B, K) the misfit rises without each source, while the others stay in place."""
    return power(fit.amplitude).sum(-1) / invert(fit.gram).real.diagonal(dim1=-2, dim2=-1)
