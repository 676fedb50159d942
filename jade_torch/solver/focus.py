"""Focus: find where the energy is, so that the iALM constrains T only there."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from jade_torch.batching import with_leading_shape
from jade_torch.model.array import Array
from jade_torch.model.linalg import energy, invert_positive, load_diagonal
from jade_torch.model.manifold import Dictionary, manifold_of
from jade_torch.solver.schedule import Schedule
from jade_torch.solver.settings import Settings

# Bounds on log γ: clear of denormals below, and of a singular Σ in complex64 above.
_LOWEST, _HIGHEST = -25.0, 2.0
# A grid too large to tabulate is cut to this many directions, and halved at each step.
_SHORTLIST = 2048


class Focused(NamedTuple):
    """The J heaviest directions of each snapshot."""

    uv: Tensor  # (..., J, 2)
    A: Tensor  # (..., N, J) complex
    log_gamma: Tensor  # (..., J): the logarithm of each direction's power
    grid_uv: Tensor  # (..., G, 2): the directions that they were chosen from
    grid_log_gamma: Tensor  # (..., G)
    cues: Tensor | None  # (..., 7) for a `Schedule`, if the constants are learnable


class Focus(nn.Module):
    """Sparse Bayesian learning on the array's grid. From γ ∝ |aᴴy|², each step takes

        Σ = A·diag(γ)·Aᴴ + σI,    γ ← γ·|aᴴΣ⁻¹y|²/(aᴴΣ⁻¹a)

    Args:
        array: the sensors.
        steps: how many steps.
        keep: how many directions J to return.
        noise_level: σ, as a share of the power per sensor.
        learnable: whether each step learns its σ, and exponents that bend the update.
    """

    def __init__(
        self,
        array: Array,
        steps: int = Settings.focus_steps or 0,
        keep: int = 24,
        noise_level: float = Settings.noise_level,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.array, self.steps, self.keep = array, steps, keep
        self.schedule = Schedule((noise_level, 1.0, 1.0, 1.0, 1.0, 1.0), steps, learnable)

    def forward(self, y: Tensor, num_sources: int = 1) -> Focused:
        """Focus on snapshots `y` (..., N), scaled so that ‖y‖² = N. K is only a cue."""
        leading, N = y.shape[:-1], y.shape[-1]
        y = y.reshape(-1, N, 1)
        manifold = manifold_of(self.array, y.dtype, y.device)
        sky = manifold.grid
        beams = sky.beams(y) / manifold.grid_norms + 1e-12
        log_gamma = (beams / beams.sum(-1, keepdim=True)).log()
        change, cues = torch.zeros_like(log_gamma), None
        if self.schedule.learnable:
            beyond_peak = 1.02 - beams.amax(-1) / N
            scene = torch.full_like(beyond_peak, num_sources), beyond_peak
            # The noise cues are not known before the first step.
            cues = torch.stack([*scene, *[torch.ones_like(beyond_peak)] * 5], -1)

        for step in range(self.steps):
            if sky.outer is None:
                shortlist = max(_SHORTLIST >> step, 4 * self.keep)
                sky, log_gamma, change = _heaviest(sky, shortlist, log_gamma, change)
            sigma, *learned = self.schedule(step, cues)
            gamma = log_gamma.exp()
            precision = invert_positive(load_diagonal(sky.covariance(gamma), sigma))
            whitened = precision @ y
            novelty = sky.quadratic(precision).clamp_min(1e-6)
            log_ratio = (sky.beams(whitened) / novelty + 1e-12).log()
            if cues is None:
                change = log_ratio
            else:
                change = _learned_change(learned, log_ratio, novelty, log_gamma, change)
                cues = torch.stack([*scene, *_noise_cues(y, whitened, precision, sigma, gamma)], -1)
            log_gamma = (log_gamma + change).clamp(_LOWEST, _HIGHEST)

        kept, kept_log_gamma = _heaviest(sky, self.keep, log_gamma)
        grid_uv = sky.uv.expand(len(y), -1, -1)
        found = Focused(kept.uv, kept.atoms, kept_log_gamma, grid_uv, log_gamma, cues)
        return with_leading_shape(found, leading)


def _heaviest(sky: Dictionary, count: int, log_gamma: Tensor, *others: Tensor) -> tuple:
    """Keep each snapshot's `count` heaviest directions, in the dictionary and each (B, G)."""
    log_gamma, index = log_gamma.topk(min(count, log_gamma.shape[-1]), sorted=False)
    return sky.select(index), log_gamma, *(other.gather(-1, index) for other in others)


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
