"""Refine: descend the likelihood of the snapshot itself, and escape wrong basins."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from jade_torch.batching import choose, iterate, map_tensors
from jade_torch.model.array import Array
from jade_torch.model.likelihood import Fit
from jade_torch.model.linalg import energy
from jade_torch.model.manifold import Manifold, manifold_of
from jade_torch.search.descent import descend
from jade_torch.search.starts import descend_each, exchanges, greedy, sharp_focus

_SEARCH_STEPS, _POLISH_STEPS = 8, 40
_POLISH_TOLERANCE = 1e-6
# Two misfits this close, as a ratio, belong to one basin.
_SAME = 0.03
# Agreement between two starts is trusted when they leave under this share of the power.
_CLEAN = 0.03
# A share of the power that no other basin could undercut.
_EXACT = 1e-9
_EXCHANGE_ROUNDS = 3


class _Best(NamedTuple):
    uv: Tensor  # (B, K, 2)
    misfit: Tensor  # (B,)
    strength: Tensor  # (B,): ‖S‖²
    cost: Tensor  # (B,): what hypotheses are ranked by


class Refine(nn.Module):
    """Find the directions that explain the snapshot best, starting from an estimate.

    It descends from the estimate and from the greedy solution. Where the two disagree, or leave
    much unexplained, it widens the search, then exchanges sources while that helps. No gradient
    passes through it.
    """

    def __init__(self, array: Array) -> None:
        super().__init__()
        self.array = array

    @torch.no_grad()
    def forward(self, Y: Tensor, uv: Tensor) -> tuple[Tensor, Tensor]:
        """Refine `uv` (..., K, 2) on the L columns of `Y` (..., N, L), at any moderate scale.

        Returns:
            Directions (..., K, 2) in float64, and whether the last descent converged (...).
        """
        leading, (N, L), K = uv.shape[:-2], Y.shape[-2:], uv.shape[-2]
        manifold = manifold_of(self.array, torch.complex128, Y.device)
        Y = Y.reshape(-1, N, L).to(torch.complex128)
        Y = Y * (N / energy(Y)).sqrt()[:, None, None]
        start = uv.reshape(-1, 1, K, 2).double().nan_to_num()

        # One source has no wrong basin but a rival peak, which the grid can rank wrongly.
        rivals = greedy(manifold, Y, K, width=3 if K == 1 else 1)
        fit = descend_each(manifold, Y, torch.cat([start, rivals], 1), _SEARCH_STEPS)
        best = _best(fit, N)
        if K > 1:
            agreed = fit.misfit.amax(-1) < (1 + _SAME) * best.misfit
            # Two estimates on top of each other are usually one source, with another missed.
            agreed &= (torch.cdist(best.uv, best.uv) < manifold.beamwidth / 4).sum((1, 2)) == K
            settled = (agreed & (best.misfit < _CLEAN * N)) | (best.misfit < _EXACT * N)
            best = self._escape(manifold, Y, best, settled)

        # The ridge is a Gaussian prior on the amplitudes: noise power over source power. It
        # vanishes with the noise, and stops close sources merging into a huge opposed pair.
        noise = best.misfit.clamp_min(0) / max((N - K) * L - K, 1)
        ridge = (noise * K / best.strength.clamp(1e-3, 4))[:, None, None]
        final, converged = descend(manifold, Y, best.uv, _POLISH_STEPS, _POLISH_TOLERANCE, ridge)
        return final.uv.reshape(*leading, K, 2), converged.reshape(leading)

    def _escape(self, manifold: Manifold, Y: Tensor, best: _Best, settled: Tensor) -> _Best:
        """Search further for the snapshots that are not `settled` (B,)."""
        N, K = Y.shape[-2], best.uv.shape[-2]

        def step(index: int, best: _Best, Y: Tensor) -> tuple[_Best, Tensor]:
            if index == 0:
                return best, settled
            if index == 1:
                wide = greedy(manifold, Y, K, width=min(2 * K, 8))
                hypotheses = torch.cat([wide, sharp_focus(manifold, Y, K)], 1)
            else:
                hypotheses = exchanges(manifold, Y, best.uv)
            rival = _best(descend_each(manifold, Y, hypotheses, _SEARCH_STEPS), N)
            stuck = ~(rival.misfit < (1 - _SAME) * best.misfit)
            # With two sources, the wide search already holds every exchange.
            return choose(rival.cost < best.cost, rival, best), stuck & (index > 1) | (K == 2)

        return iterate(step, best, Y, 2 + _EXCHANGE_ROUNDS)[0]


def _best(fit: Fit, num_sensors: int) -> _Best:
    """Each snapshot's most probable hypothesis: a low misfit, without outsized amplitudes."""
    strength, K = energy(fit.amplitude), fit.uv.shape[-2]
    cost = (num_sensors - K) * fit.misfit.clamp_min(1e-12).log() + K * strength.log1p()
    ranked = _Best(fit.uv, fit.misfit, strength, cost.nan_to_num(torch.inf))
    rows, index = torch.arange(len(cost), device=cost.device), ranked.cost.argmin(-1)
    return map_tensors(lambda tensor: tensor[rows, index], ranked)
