"""The side lobes of given sources, at any height, for one layout or for several at once."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.model.linalg import load_diagonal, power
from jade_torch.model.sky.base import Sky
from jade_torch.model.sky.lobes import MAIN_LOBE


class Pattern(NamedTuple):
    """How alike S layouts hear the points of one sky."""

    sky: Sky
    positions: Tensor  # (S, N, D) along the sky's axes, in wavelengths
    response: Callable[[Tensor], Tensor]  # (S, N, P) toward points (S, P, D), each of length 1

    @property
    def spread(self) -> Tensor:
        """The form (S, D, D) that turns an offset into the variance of its phases."""
        centred = 2 * math.pi * (self.positions - self.positions.mean(1, keepdim=True))
        return centred.mT @ centred / centred.shape[1]

    def likeness(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the squared correlation (S, P) of pairs of points (S, P, D)."""
        return power((self.response(first).conj() * self.response(second)).sum(1))

    def are_apart(self, offsets: Tensor) -> Tensor:
        """Tell which (S, P) `offsets` (S, P, D) reach beyond the main lobe."""
        return (offsets @ self.spread * offsets).sum(-1) > MAIN_LOBE

    @torch.no_grad()
    def lobes(self, sources: Tensor, grid: Tensor, count: int) -> Tensor:
        """Find the `count` points of `grid` (G, D) most like each source (S, P, D), off its beam.

        They are (S, P·count, D). Where too few are off the beam, the rest are in it.
        """
        own, spread, heights = self.response(sources).mH, self.spread, []
        for block in grid.split(4096):
            points = block.expand(len(sources), -1, -1)
            alone = [(each @ spread * each).sum(-1) for each in (sources, points)]
            variance = alone[0][..., None] + alone[1][:, None] - 2 * sources @ spread @ block.T
            heights.append(power(own @ self.response(points)) * (variance > MAIN_LOBE))
        return grid[torch.cat(heights, -1).topk(count).indices.flatten(1)]

    def climbed(self, sources: Tensor, lobes: Tensor, steps: int) -> Tensor:
        """Move `lobes` (S, P, D) up to their peaks in view, by Newton's steps for a main lobe."""
        inverse = load_diagonal(2 * self.spread.detach(), 1e-3).inverse()
        for step in range(steps):  # a side lobe may be narrower, so the steps shorten
            with torch.enable_grad():
                height = self.likeness(sources, lobes := lobes.detach().requires_grad_())
                (slope,) = torch.autograd.grad((height + 1e-6).log().sum(), lobes)
            with torch.no_grad():
                trial = self.sky.clip(self.sky.onto(lobes + 0.5**step * slope @ inverse))
                is_higher = self.likeness(sources, trial) > height
                lobes = trial.where((is_higher & self.are_apart(trial - sources))[..., None], lobes)
        return lobes
