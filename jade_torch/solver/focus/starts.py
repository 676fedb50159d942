"""The starts of Focus: where each begins, and how its constants differ from the others'."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from jade_torch.model.manifold import Manifold
from jade_torch.solver.schedule import ARRAY_FEATURES, FOCUS_FEATURES, Schedule
from jade_torch.tensors import untraced

# What is known before the first step: K, the share of power beyond the highest peak, the array.
_OPENING_FEATURES = (*FOCUS_FEATURES[:2], *ARRAY_FEATURES)
_POWER, _DEVIATION, _LEAN = 1.0, 2.0, 0.2
TRAINED_STARTS = 7  # those that the loss sees: the first, and two of each other kind
_BOLDEST = 2.5


class Course(NamedTuple):
    """How each row's start departs from Focus's own steps."""

    perturbation: Tensor  # (B, G): z
    lean: Tensor  # (B, steps): c
    offsets: Tensor  # (B, steps, constants): on the logarithms of the constants


class Starts(nn.Module):
    """Start i begins at γ ∝ beams^p·exp(d·zᵢ), and each step multiplies its ratio by exp(c·zᵢ).

    The perturbation zᵢ is the array's own image of fixed noise, and z₀ = 0. It favours whole beams
    over others, where noise on each point of the grid would average out. Only p, d and c are
    learned of this, so nothing is tied to one grid. There are as many starts as are asked for: the
    first has the constants of kind 0, and the others take the rest in turn.

    Args:
        kinds: how many sets of constants.
        steps, constants: how many steps Focus takes, and how many constants each has.
        learnable: whether each kind learns its own p, d and c, and a factor on each constant.
    """

    def __init__(self, kinds: int, steps: int, constants: int, learnable: bool) -> None:
        super().__init__()
        self.kinds, self.steps, self.constants = kinds, steps, constants
        self.opening = Schedule((_POWER, _DEVIATION), 1, learnable, _OPENING_FEATURES)
        if learnable:
            self.opening_offset = nn.Parameter(torch.zeros(kinds, 2))
            self.step_offset = nn.Parameter(torch.zeros(kinds, steps, 1 + constants))

    def forward(
        self, manifold: Manifold, beams: Tensor, features: Tensor, among: range, which: Tensor
    ) -> tuple[Tensor, Course]:
        """Begin row b of `beams` (B, G), with its `features` (B, 5), at start `among[which[b]]`.

        Returns:
            γ (B, G) up to a factor, and the course from there.
        """
        own, offsets = None, beams.new_zeros(beams.shape[0], self.steps, 1 + self.constants)
        if self.opening.learnable:
            kind = self._kinds(which + among.start)
            own, offsets = self.opening_offset.to(beams)[kind], self.step_offset.to(beams)[kind]
        power, deviation = self.opening(0, features, own)
        perturbation = _perturbations(manifold, among)[which]
        log_gamma = (power * beams.log()[:, None] + deviation * perturbation[:, None])[:, 0]
        # The floor keeps the logarithm of every share finite.
        gamma = (log_gamma - log_gamma.amax(-1, keepdim=True)).clamp_min(-25).exp()
        is_early = torch.arange(self.steps, device=beams.device) < self.steps / 2
        return gamma, Course(perturbation, _LEAN * (offsets[..., 0] + is_early), offsets[..., 1:])

    def extra_repr(self) -> str:
        return f"kinds={self.kinds}"

    def _kinds(self, index: Tensor) -> Tensor:
        return (1 + (index - 1) % (self.kinds - 1)) * (index > 0) if self.kinds > 1 else 0 * index


def _perturbations(manifold: Manifold, among: range) -> Tensor:
    """Fields (S, G), which depend on each start's number and not on the batch."""
    atoms = manifold.grid.atoms
    images = _fixed_noise(among, len(atoms), atoms.dtype, atoms.device) @ atoms
    return images.real * (manifold.grid_norms + 1e-12).rsqrt()


@lru_cache(maxsize=64)
@untraced
def _fixed_noise(among: range, sensors: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    noise = [np.random.default_rng(i).normal(0, _height(i), (sensors, 2)) for i in among]
    return torch.from_numpy(np.array(noise) @ [1, 1j]).to(device, dtype)


def _height(index: int) -> float:
    """A perturbation's rms. A late start matters only where the others failed, so it is bolder."""
    return min(max((index + 1) / TRAINED_STARTS, 1) ** 2, _BOLDEST) if index else 0.0
