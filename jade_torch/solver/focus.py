"""Focus: find where the energy is, so that the iALM constrains T only there."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from jade_torch.batching import choose, with_leading_shape
from jade_torch.model.array import Array
from jade_torch.model.likelihood import fit_at
from jade_torch.model.linalg import (
    Scalar,
    energy,
    invert_positive,
    load_diagonal,
    solve,
    times_column,
)
from jade_torch.model.manifold import Dictionary, Manifold, manifold_of
from jade_torch.model.peaks import heaviest_clusters
from jade_torch.model.sky.base import Sky
from jade_torch.runtime import exact
from jade_torch.solver.schedule import Schedule
from jade_torch.solver.settings import Settings
from jade_torch.solver.shortlist import SPARE_PEAKS, in_span, is_roomy, shortlist

# Bounds on log γ: clear of denormals below, and of a singular Σ in complex64 above.
_LOWEST, _HIGHEST = -25.0, 2.0
# A grid too large to tabulate is cut to this many directions, and halved at each step.
_FIRST_CUT = 2048
_PER_PEAK = 4  # directions kept from a shortlist


class Focused(NamedTuple):
    """The J heaviest directions of each snapshot."""

    uv: Tensor  # (..., J, D) points of the array's sky, which for a level array are (u, v)
    A: Tensor  # (..., N, J) complex
    log_gamma: Tensor  # (..., J): the logarithm of each direction's power
    grid_uv: Tensor  # (..., G, D): the points that they were chosen from
    grid_log_gamma: Tensor  # (..., G)
    cues: Tensor | None  # (..., 7) for a `Schedule`, if the constants are learnable


class Focus(nn.Module):
    """Sparse Bayesian learning on the array's grid. From γ ∝ |aᴴy|², each step takes

        Σ = A·diag(γ)·Aᴴ + σI,    γ ← γ·(|aᴴΣ⁻¹y|²/aᴴΣ⁻¹a)^exponent

    Args:
        array: the sensors.
        steps: how many steps.
        keep: how many directions J to return.
        noise_level: σ, as a share of the power per sensor.
        learnable: whether each step learns its σ, and exponents that bend the update.
        exponent: over 1, it takes fewer steps to the same end.
        passes: how often to run. Later passes take σ from the least misfit so far, those after the
            second start from a scattered γ, and the pass that leaves the least is kept.
        shortlisted: where sensors are many and sources few, weigh only the directions about the
            strongest peaks.
    """

    def __init__(
        self,
        array: Array,
        steps: int = Settings.focus_steps or 0,
        keep: int = 24,
        noise_level: float = Settings.noise_level,
        learnable: bool = False,
        *,
        exponent: float = 1.0,
        passes: int = 1,
        shortlisted: bool = False,
    ) -> None:
        super().__init__()
        self.array, self.steps, self.keep, self.passes = array, steps, keep, passes
        self.shortlisted = shortlisted
        self.schedule = Schedule((noise_level, exponent, 1.0, 1.0, 1.0, 1.0), steps, learnable)

    @exact
    def forward(self, y: Tensor, num_sources: int = 1, manifold: Manifold | None = None) -> Focused:
        """Focus on snapshots `y` (..., N), scaled so that ‖y‖² = N, that hold K sources.

        A solver that learns its array gives the `manifold`; it is otherwise the array's own.
        """
        found = self.best_pass(y.reshape(-1, y.shape[-1], 1), num_sources, manifold)
        return with_leading_shape(found, y.shape[:-1])

    def best_pass(self, y: Tensor, num_sources: int, manifold: Manifold | None = None) -> Focused:
        """Run every pass over columns `y` (B, N, L), and keep each snapshot's best."""
        manifold = manifold or manifold_of(self.array, y.dtype, y.device)
        beams = manifold.grid.beams(y) / manifold.grid_norms + 1e-12
        best = self.run(y, beams, num_sources, manifold=manifold)
        least = noise_left(manifold, y, best, num_sources) if self.passes > 1 else beams
        for index in range(1, self.passes):
            # The fewer the sources, the more of the noise there is for spare directions to fit.
            boost = coarse(2.2 / num_sources * least) / self.schedule.defaults[0]
            start = beams * scatter(index - 1, beams) if index > 1 else beams
            found = self.run(y, start, num_sources, boost, manifold)
            left = noise_left(manifold, y, found, num_sources)
            # The second pass knows its σ, so it wins a draw against the first.
            better = left < (1.25 if index == 1 else 0.9) * least
            best, least = choose(better, (found, left), (best, least))
        return best

    def run(
        self,
        Y: Tensor,
        start: Tensor,
        num_sources: int,
        boost: Scalar = 1.0,
        manifold: Manifold | None = None,
    ) -> Focused:
        """One pass over columns `Y` (B, N, L), from γ ∝ `start` (B, G), with σ times `boost`."""
        manifold = manifold or manifold_of(self.array, Y.dtype, Y.device)
        if not (self.shortlisted and is_roomy(self.array, num_sources)):
            return self._weigh(manifold.grid, Y, start, num_sources, boost, self.keep)
        index, basis = shortlist(manifold, Y, start, num_sources)
        near = in_span(manifold.grid.select(index), basis)
        keep = min(self.keep, _PER_PEAK * (num_sources + SPARE_PEAKS))
        found = self._weigh(near, basis.mH @ Y, start.gather(-1, index), num_sources, boost, keep)
        return found._replace(A=manifold.response(found.uv))

    def _weigh(
        self, grid: Dictionary, Y: Tensor, start: Tensor, num_sources: int, boost: Scalar, keep: int
    ) -> Focused:
        N, log_gamma = self.array.num_sensors, (start / start.sum(-1, keepdim=True)).log()
        change, cues = torch.zeros_like(log_gamma), None
        if self.schedule.learnable:
            beyond_peak = 1.02 - start.amax(-1) / N
            scene = torch.full_like(beyond_peak, num_sources), beyond_peak
            # The noise cues are not known before the first step.
            cues = torch.stack([*scene, *[torch.ones_like(beyond_peak)] * 5], -1)

        for step in range(self.steps):
            left = max(_FIRST_CUT >> step, 4 * self.keep)
            if grid.outer is None and left < log_gamma.shape[-1]:
                grid, log_gamma, change = _heaviest(grid, left, log_gamma, change)
            sigma, *learned = self.schedule(step, cues)
            sigma, gamma = sigma * boost, log_gamma.exp()
            precision = invert_positive(load_diagonal(grid.covariance(gamma), sigma))
            whitened = times_column(precision, Y)
            novelty = grid.quadratic(precision).clamp_min(1e-6)
            log_ratio = (grid.beams(whitened) / novelty + 1e-12).log()
            if cues is None:
                log_gamma = log_gamma.add(log_ratio, alpha=self.schedule.defaults[1])
            else:
                change = _learned_change(learned, log_ratio, novelty, log_gamma, change)
                cues = torch.stack([*scene, *_noise_cues(Y, whitened, precision, sigma, gamma)], -1)
                log_gamma = log_gamma + change
            log_gamma = log_gamma.clamp(_LOWEST, _HIGHEST)

        kept, kept_log_gamma = _heaviest(grid, keep, log_gamma)
        grid_uv = grid.points.expand(len(Y), -1, -1)
        return Focused(kept.points, kept.atoms, kept_log_gamma, grid_uv, log_gamma, cues)

    def make_plain(self) -> None:
        """Go back to one pass at an exponent of 1, keeping what was learned."""
        sigma, _, *others = self.schedule.defaults
        self.passes, self.schedule.defaults = 1, (sigma, 1.0, *others)

    def extra_repr(self) -> str:
        return f"steps={self.steps}, passes={self.passes}, keep={self.keep}"


def whole_sky(manifold: Manifold, y: Tensor, count: int) -> Focused:
    """In place of Focus: `count` evenly weighted points over the view, as the paper has it."""
    points = manifold.sky.grid(count, y.device).to(manifold.positions).expand(len(y), -1, -1)
    even = torch.zeros_like(points[..., 0])
    return Focused(points, manifold.response(points), even, points, even, cues=None)


def clusters(sky: Sky, focused: Focused, count: int) -> Tensor:
    """The centroids (B, count, D) of the heaviest clusters among the directions kept."""
    return heaviest_clusters(sky, focused.uv, focused.log_gamma.exp(), count, 0.4 * sky.beamwidth)


@torch.no_grad()
def noise_left(manifold: Manifold, y: Tensor, focused: Focused, num_sources: int) -> Tensor:
    """The noise power (B,) that the K heaviest clusters leave in `y` (B, N, L).

    The clusters lie off the sources, so the misfit is that of a fit which is linear in their moves.
    """
    N, sky = y.shape[-2], manifold.sky
    fit = fit_at(manifold, y, clusters(sky, focused, num_sources), 1e-3)
    step = solve(load_diagonal(fit.curvature, 0.1 * N / sky.beamwidth**2), fit.descent[..., None])
    return (fit.misfit - (step[..., 0] * fit.descent).sum(-1)) / max(sky.freedom(num_sources), 1)


def coarse(noise: Tensor) -> Tensor:
    """Noise powers (B,) as (B, 1, 1) on a ladder of half octaves, which has no gradient to miss."""
    return ((2 * noise.nan_to_num(1).clamp(2e-3, 2).log2()).round() / 2).exp2()[:, None, None]


def scatter(index: int, like: Tensor, deviation: float = 2.0) -> Tensor:
    """Log-normal factors (G,) for `like` (B, G). They depend on `index` alone, not on the batch."""
    draws = np.random.default_rng(index).normal(scale=deviation, size=like.shape[-1])
    return torch.from_numpy(draws).to(like).exp()


def _heaviest(grid: Dictionary, count: int, log_gamma: Tensor, *others: Tensor) -> tuple:
    """Keep each snapshot's `count` heaviest directions, in the dictionary and each (B, G)."""
    log_gamma, index = log_gamma.topk(min(count, log_gamma.shape[-1]), sorted=False)
    return grid.select(index), log_gamma, *(other.gather(-1, index) for other in others)


def _learned_change(
    constants: list[Any], log_ratio: Tensor, novelty: Tensor, log_gamma: Tensor, last: Tensor
) -> Tensor:
    """The change (B, G) of log γ, which is the classical `log_ratio` when every constant is 1.

    The constants are an exponent on the ratio, a momentum, an exponent on aᴴΣ⁻¹a, one on γ itself,
    and a gain. The factors make each about as sensitive as the others, and the exponent on γ
    pivots on log γ = −3, a typical peak.
    """
    exponent, *others = constants
    momentum, on_novelty, on_gamma, gain = torch.cat(others, -1).log().unbind(-1)
    change = torch.addcmul(gain + 0.6 * on_gamma, exponent[:, 0], log_ratio)
    change = torch.addcmul(change, momentum, last)
    change = torch.addcmul(change, on_novelty, novelty.log(), value=0.3)
    return torch.addcmul(change, on_gamma, log_gamma, value=0.2)


def _noise_cues(
    y: Tensor, whitened: Tensor, precision: Tensor, sigma: Any, gamma: Tensor
) -> tuple[Tensor, ...]:
    """Five positive numbers (B,) that together estimate the noise.

    A clean scene takes no more dimensions of Σ than it has sources, and leaves little unexplained.
    """
    sigma = sigma.flatten()
    dimensions = y.shape[-2] - sigma * precision.real.diagonal(dim1=-2, dim2=-1).sum(-1)
    surprise = (y.conj() * whitened).real.sum((-2, -1))
    return dimensions, surprise, energy(whitened), sigma, gamma.sum(-1)
