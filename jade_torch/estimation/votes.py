"""Directions voted for by many noisy estimates, and the clusters among them."""

import numpy as np
import torch

from jade_torch.estimation.penalty import MAX_COUNT
from jade_torch.estimation.sources import Sources, no_sources
from jade_torch.model.status import Status
from jade_torch.model.view import View

_BINS = 201  # along u and along v
_KERNEL = 0.08  # the standard deviation, in (u, v), of the Gaussian that smooths the votes
# A counted source has this many votes, this share of all of them, and this share of the leader's.
_FEWEST_VOTES, _LEAST_SHARE, _LEAST_OF_LEADER = 6.0, 0.05, 0.2


class Votes:
    """A histogram over the sky, so that memory does not grow with the length of a recording."""

    def __init__(self, view: View) -> None:
        self._view = view
        # In each bin: the weight, its moments in u and v, the number of votes, and their power.
        self._sums = np.zeros((_BINS, _BINS, 5))

    def add(self, uv: np.ndarray, weight: np.ndarray, power: np.ndarray) -> None:
        """Record votes for `uv` (V, 2), each with a `weight` (V,) and a `power` (V,)."""
        # A source on the edge of the view has half of its votes outside.
        near = self._view.contains(torch.from_numpy(uv), _KERNEL).numpy()
        uv, weight, power = uv[near], weight[near], power[near]
        row, column = np.rint((uv.T + 1) / 2 * (_BINS - 1)).astype(int)
        values = np.stack([weight, *(weight * uv.T), np.ones_like(weight), power], -1)
        np.add.at(self._sums, (row, column), values)

    def density(self) -> np.ndarray:
        """The smoothed weight, indexed [u, v] over a square from −1 to 1."""
        line = np.linspace(-1, 1, _BINS)
        smooth = np.exp(-(((line[:, None] - line) / _KERNEL) ** 2) / 2)
        return smooth @ self._sums[..., 0] @ smooth

    def sources(self, num_sources: int | None, total_power: float) -> Sources:
        """The densest clusters (a batch of one). Their covariance is the scatter of their votes."""
        found = no_sources(1, num_sources or MAX_COUNT, torch.device("cpu"))
        weight, u, v, votes, power = self._sums[self._sums[..., 3] > 0].T
        uv = np.stack([u, v], -1) / weight[:, None]
        centres = self._modes(uv, weight)
        kernels = _kernel(centres, uv)
        density = kernels @ weight
        sound = (kernels @ votes >= _FEWEST_VOTES) & (density >= _LEAST_SHARE * weight.sum())
        counted = sound & (density >= _LEAST_OF_LEADER * density.max(initial=0))
        chosen = np.flatnonzero(counted | (num_sources is not None))[: found.uv.shape[1]]
        if not len(chosen):
            return found

        kernels = kernels[chosen]
        # A vote belongs to its nearest source, if within three kernel widths of it.
        members = (kernels == kernels.max(0)) & (kernels > np.exp(-4.5))
        share = members @ power
        for slot, k in enumerate(np.argsort(-share)):
            offset, mass = uv - centres[chosen[k]], members[k] * weight
            found.uv[0, slot] = self._view.clip(torch.from_numpy(centres[chosen[k]]))
            found.weak[0, slot] = not counted[chosen[k]]
            found.covariance[0, slot] = torch.from_numpy(offset.T * mass @ offset / mass.sum())
            found.amplitude[0, slot] = np.sqrt(share[k])
        return found._replace(
            count=found.count + len(chosen),
            residual=(found.residual - share.sum() / total_power).clamp(0, 1),
            poor_fit=found.poor_fit & (not sound[chosen[0]]),
            status=torch.full_like(found.status, Status.OK),
        )

    def _modes(self, uv: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The density's distinct peaks (C, 2), highest first, taken off the grid by mean shift."""
        density = self.density()
        around = torch.max_pool2d(torch.from_numpy(density)[None], 3, stride=1, padding=1)
        is_peak = (density == around[0].numpy()) & (density > 1e-6 * density.max())
        order = np.argsort(-density[is_peak])[: 4 * MAX_COUNT]
        centres = np.argwhere(is_peak)[order] / (_BINS - 1) * 2 - 1
        for _ in range(20):
            mass = _kernel(centres, uv) * weight
            centres = mass @ uv / mass.sum(-1, keepdims=True)
        repeats = np.tril(_kernel(centres, centres) > 0.5, -1).any(-1)
        return centres[~repeats]


def _kernel(centres: np.ndarray, uv: np.ndarray) -> np.ndarray:
    return np.exp(-((centres[:, None] - uv) ** 2).sum(-1) / (2 * _KERNEL**2))
