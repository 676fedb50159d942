"""The correction that follows the ESPRIT head, and learns what scenes are like.

Below its threshold, maximum likelihood takes a close pair for one source, and puts the other on a
peak of the noise. A network that has seen such scenes moves each source toward or away from each
of the others. It sees nothing that belongs to one array, or to one number of sources.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from jade_torch.batching import choose
from jade_torch.model.bound import noise_for_bars, source_covariances, student_factor
from jade_torch.model.likelihood import Fit, fit_at, gauss_newton, losses, prior_ridge
from jade_torch.model.linalg import eye_like, load_diagonal, power, solve
from jade_torch.model.manifold import Manifold
from jade_torch.model.sky.base import Sky
from jade_torch.tensors import constant, exact

# A move is kept only if the data are at most e^GUARD times less likely for it. A network that has
# seen no weak source takes one for a ghost, so it gets little more than a peak of the noise gains.
GUARD, WARY_GUARD = 8.0, 6.5
# The network's gate halves where the weaker of a pair explains so many times the noise power, and
# then falls with the noise, as a prior's must.
_CLEAR = 30.0
_WIDTH = 48
# The typical logarithm of each feature of a source, of a pair and of a scene, in `review`.
_OF_SOURCE, _OF_PAIR, _OF_SCENE = (-1.0, 4.0, -3.0, 0.0), (0.0, -1.0, 0.0), (2.5, 1.0, 4.0, 0.5)
_OUTPUTS = 6
_NOISELESS = 1e-14


class Review(NamedTuple):
    """What the likelihood says about an estimate of K sources."""

    points: Tensor  # (B, K, D)
    descent: Tensor  # (B, K, D): where one Gauss-Newton step takes them
    bound: Tensor  # (B, K, m, m): the Cramér-Rao bound there, along the tangents
    noise: Tensor  # (B,) power at each sensor
    features: Tensor  # (B, K, K, C), of each source and each other
    gate: Tensor  # (B, K, K) from 0 to 1: how much a prior may matter to that pair


class Corrected(NamedTuple):
    """The sources after the correction, in double precision."""

    points: Tensor  # (B, K, D)
    covariance: Tensor  # (B, K, m, m) along the tangents
    amplitude: Tensor  # (B, K) complex


class Correction(nn.Module):
    """A learned move of the head's answer for each pair of sources, which fades with the noise.

    The same network sets the error bars, which the bound no longer gives once a prior has a say.
    Untrained, or not `learnable`, it leaves the answer and the bound as they are.
    """

    guard: Tensor

    def __init__(self, learnable: bool) -> None:
        super().__init__()
        self.register_buffer("guard", torch.tensor(GUARD))
        features = 2 * len(_OF_SOURCE) + len(_OF_PAIR) + len(_OF_SCENE)
        sizes = (features, _WIDTH), (_WIDTH, _WIDTH), (2 * _WIDTH, _WIDTH), (_WIDTH, _OUTPUTS)
        self.layers = nn.ModuleList(nn.Linear(*size) for size in sizes * learnable)
        for parameter in self.layers[-1:].parameters():
            nn.init.zeros_(parameter)

    @exact
    def forward(
        self, manifold: Manifold, y: Tensor, points: Tensor, noise: Tensor | None = None
    ) -> Corrected:
        """Correct `points` (B, K, D) for snapshots `y` (B, N, 1) with ‖y‖² = N.

        The error bars rest on the `noise` (B,) if it is known.
        """
        manifold, y = manifold.to(torch.complex128), y.to(torch.complex128)
        seen, before, ridge = review(manifold, y, points.double())
        moved, covariance = self.propose(manifold.sky, seen)
        after = fit_at(manifold, y, moved, ridge)
        residual_dof = _residual_dof(manifold, y, points.shape[1])
        found = choose(
            residual_dof * (after.misfit / before.misfit).log() <= self.guard,
            Corrected(moved, covariance, after.amplitude[..., 0]),
            Corrected(seen.points, seen.bound, before.amplitude[..., 0]),
        )
        widening = student_factor(residual_dof)
        if noise is not None:
            widening = noise_for_bars(seen.noise, residual_dof, noise) / seen.noise
        return found._replace(covariance=found.covariance * widening[:, None, None, None])

    def propose(self, sky: Sky, seen: Review) -> tuple[Tensor, Tensor]:
        """Points in view (B, K, D) and their covariances (B, K, m, m), before the guard."""
        origin, other = self._origin(seen)
        if not self.layers:
            return sky.clip(origin), seen.bound
        pull, push, lag, widening, narrowing, spread = self._network(seen).unbind(-1)

        def total(values: Tensor) -> Tensor:
            return (seen.gate * values).sum(-1)[..., None]

        offsets = seen.points[:, None] - seen.points[:, :, None]
        apart = (sky.scaled(offsets).square().sum(-1) / sky.beamwidth**2 + 1e-3).sqrt()
        toward = (seen.gate * (pull + push / (4 * apart)))[..., None] * offsets
        points = origin + toward.sum(2) + total(lag) * (other - origin)

        # The prior can say that two sources are not as far off as the bound allows; and a source
        # that may be a ghost, or really two, is off by a share of the beam whatever the bound.
        bound = seen.bound * total(widening).clamp(-3, 3).exp()[..., None]
        precision = total((narrowing - 3).clamp_max(10).exp())[..., None] / sky.beamwidth**2
        variance = total((spread - 8).clamp_max(4).exp())[..., None] * sky.beamwidth**2
        narrowed = solve(load_diagonal(precision * bound, 1.0), bound)
        return sky.clip(sky.onto(points)), load_diagonal(narrowed, variance)

    def _origin(self, seen: Review) -> tuple[Tensor, Tensor]:
        """The points (B, K, D) from which the moves start, and others to which they may lean."""
        return seen.points, seen.descent

    def _network(self, seen: Review) -> Tensor:
        """(B, K, K, outputs). Each pair also sees what stands out among the source's others."""

        def layer(index: int, values: Tensor) -> Tensor:
            weight, bias = (each.to(values) for each in self.layers[index].parameters())
            return linear(values, weight, bias)

        hidden = silu(layer(1, silu(layer(0, seen.features))))
        is_itself = eye_like(seen.gate).bool()[..., None]
        others = hidden.masked_fill(is_itself, -1).amax(2, keepdim=True).expand_as(hidden)
        return layer(3, silu(layer(2, torch.cat([hidden, others], -1))))


def review(manifold: Manifold, y: Tensor, points: Tensor) -> tuple[Review, Fit, Tensor]:
    """Assess `points` (B, K, D) against `y` (B, N, 1), and return their fit and its ridge too.

    Weights depend on every feature here, so to change one is to change their version.
    """
    sky, K = manifold.sky, points.shape[1]
    ridge, residual_dof = prior_ridge(manifold, y, points).abs(), _residual_dof(manifold, y, K)
    fit = fit_at(manifold, y, points, ridge)
    fit = fit._replace(misfit=fit.misfit.abs() + _NOISELESS)
    # The damping is a prior that the sources are within a quarter of a beam of the estimate.
    step, left = gauss_newton(
        fit, (fit.misfit / residual_dof)[:, None, None] * 8 / sky.beamwidth**2
    )
    noise = (left.abs() + _NOISELESS) / (
        residual_dof + K
    )  # the ridge adds about one noise power each
    descent, bound = sky.moved(points, step), source_covariances(fit) * noise[:, None, None, None]

    variance = bound.diagonal(dim1=-2, dim2=-1).sum(-1).abs()
    strength, evidence = power(fit.amplitude[..., 0]), losses(fit) / noise[:, None]
    surprise = sky.scaled(descent - points).square().sum(-1) / variance
    bar = (variance.sqrt() / sky.beamwidth).clamp_max(10)
    of_source = _logs([strength, evidence, bar, 1 + surprise], _OF_SOURCE)

    offsets = sky.scaled(points[:, None] - points[:, :, None])
    apart = (offsets.square().sum(-1) / sky.beamwidth**2 + 1e-4).sqrt()
    norms = fit.gram.real.diagonal(dim1=-2, dim2=-1)
    coherence = power(fit.gram) / (norms[:, None] * norms[..., None])
    own = strength * norms + _NOISELESS
    cross = (fit.amplitude.conj() * fit.gram * fit.amplitude.mT).real
    in_phase = cross / (own[:, None] * own[..., None]).sqrt()
    of_pair = _logs([apart, 1.001 - coherence, 1.001 + in_phase], _OF_PAIR)

    # The more peaks the noise has, the higher a ghost stands.
    given = (torch.full_like(noise, value) for value in (K, sky.peaks(5.0), sky.num_angles))
    of_scene = _logs([residual_dof.expand_as(noise), *given], _OF_SCENE)[:, None, None]
    parts = of_source[:, :, None], of_source[:, None], of_pair, of_scene
    features = torch.cat([part.expand(-1, K, K, -1) for part in parts], -1)
    weaker = torch.minimum(evidence[:, None], evidence[..., None])
    gate = (1 - eye_like(weaker)) / (1 + weaker / _CLEAR)
    return Review(points, descent, bound, noise, features, gate), fit, ridge


def _residual_dof(manifold: Manifold, y: Tensor, K: int) -> Tensor:
    """How many complex numbers (B,) are left to measure the noise."""
    missing = (y[..., 0] == 0).sum(-1) * manifold.has_gaps
    return (manifold.sky.residual_dof(K) - missing.double()).clamp_min(0.5)


def _logs(values: list[Tensor], typical: tuple[float, ...]) -> Tensor:
    """Positive values as inputs of about unit size, on a last axis."""
    logs = torch.stack(values, -1).clamp_min(1e-6).log()
    return ((logs - constant(typical, logs)) / 2).clamp(-4, 4)
