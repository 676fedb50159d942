"""Focus: find where the energy is, so that the iALM constrains T only there."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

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
    cues: Tensor | None  # (..., NUM_CUES), if the constants are learnable


class Focus(nn.Module):
    """Sparse Bayesian learning on the array's grid. From γ ∝ |aᴴy|², each step takes

        Σ = A·diag(γ)·Aᴴ + σI,    γ ← γ·|aᴴΣ⁻¹y|²/(aᴴΣ⁻¹a)

    Args:
        array: the sensors.
        steps: how many steps.
        keep: how many directions J to return.
        noise_level: σ, as a share of the power per sensor.
        learnable: whether each step learns its σ, an exponent on the ratio, and a momentum.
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
        self.schedule = Schedule((noise_level, 1.0, 1.0), steps, learnable)

    def forward(self, y: Tensor, num_sources: int = 1) -> Focused:
        """Focus on snapshots `y` (..., N), scaled so that ‖y‖² = N."""
        leading, N = y.shape[:-1], y.shape[-1]
        y = y.reshape(-1, N, 1)
        manifold = manifold_of(self.array, y.dtype, y.device)
        sky = manifold.grid
        beams = sky.beams(y) / manifold.grid_norms + 1e-12
        peak = beams.amax(-1) / N
        log_gamma = (beams / beams.sum(-1, keepdim=True)).log()
        change = torch.zeros_like(log_gamma)
        cues = _cues(num_sources, peak) if self.schedule.learnable else None

        for step in range(self.steps):
            if sky.outer is None:
                shortlist = max(_SHORTLIST >> step, 4 * self.keep)
                sky, log_gamma, change = _heaviest(sky, shortlist, log_gamma, change)
            sigma, exponent, inertia = self.schedule(step, cues)
            gamma = log_gamma.exp()
            precision = invert_positive(load_diagonal(sky.covariance(gamma), sigma))
            whitened = precision @ y
            ratio = (sky.beams(whitened) / sky.quadratic(precision).clamp_min(1e-6) + 1e-12).log()
            if cues is None:
                change = ratio
            else:
                change = exponent[:, 0] * ratio + (inertia[:, 0] - 1) * change
                cues = _cues(num_sources, peak, (y, whitened, precision, sigma[:, 0, 0], gamma))
            log_gamma = (log_gamma + change).clamp(_LOWEST, _HIGHEST)

        sky, log_gamma = _heaviest(sky, self.keep, log_gamma)
        found = (sky.uv, sky.atoms, log_gamma, cues)
        return Focused(*(t if t is None else t.reshape(*leading, *t.shape[1:]) for t in found))


def _heaviest(sky: Dictionary, count: int, log_gamma: Tensor, *others: Tensor) -> tuple:
    """Keep each snapshot's `count` heaviest directions, in the dictionary and each (B, G)."""
    log_gamma, index = log_gamma.topk(min(count, log_gamma.shape[-1]), sorted=False)
    return sky.select(index), log_gamma, *(other.gather(-1, index) for other in others)


def _cues(num_sources: int, peak: Tensor, step: tuple[Tensor, ...] | None = None) -> Tensor:
    """Numbers (B, NUM_CUES) of order 1 that together estimate the noise.

    A clean scene needs no more dimensions of Σ than it has sources, and leaves little unexplained.
    """
    known = [torch.full_like(peak, math.log(num_sources) - 0.7), (1.02 - peak).log() + 1]
    if step is None:
        return nn.functional.pad(torch.stack(known, -1), (0, 5))
    y, whitened, precision, sigma, gamma = step
    N = y.shape[-2]
    dimensions = N - sigma * precision.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    surprise = (y.mH @ whitened).real[:, 0, 0]
    unexplained = sigma.square() * energy(whitened) / N
    sizes = [dimensions / num_sources, surprise / num_sources, 30 * unexplained, 10 * sigma]
    logs = torch.stack([*sizes, gamma.sum(-1)], -1).clamp_min(1e-4).log()
    return torch.cat([torch.stack(known, -1), logs], -1)
