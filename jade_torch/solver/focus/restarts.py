"""How often Focus runs, from where, and which of its runs is kept.

A `Focus` chooses one of the three schemes when it is built. Each judges a run by the noise that the
run's K clusters leave in the snapshot.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from jade_torch.batching import along, choose, concatenate, in_parts, on_rows, repeated, take
from jade_torch.model.array import Array
from jade_torch.model.linalg import Scalar
from jade_torch.model.manifold import Manifold
from jade_torch.solver.focus.clusters import (
    BOLD,
    WARY,
    Focused,
    clusters,
    has_missed,
    is_roomy,
    is_worth_a_try,
    noise_left,
    sources_in,
)
from jade_torch.solver.schedule import starts_needed
from jade_torch.tensors import untraced

if TYPE_CHECKING:
    from jade_torch.solver.focus.focus import Focus

# The starts that compete fit a CPU's cache, or take about a quarter of another device's memory.
MAX_ENTRIES, _BYTES = 2**18, 256
# σ suits a noise from this share of it up to itself. Under that, it may hide a weak source.
_QUIETEST = 1 / 8


class Judged(NamedTuple):
    """One run of Focus for each snapshot, and how well it explains that snapshot."""

    focused: Focused
    centres: Tensor  # (B, K, D): where its clusters put the sources
    noise: Tensor  # (B,): the power that those leave at each sensor


@dataclass(frozen=True)
class Restarts:
    """A scheme, which maps columns `Y` (B, N, L) to the best run and its centres (B, K, D)."""

    shortlisted: bool | None

    def __call__(
        self, focus: Focus, manifold: Manifold, Y: Tensor, K: int
    ) -> tuple[Focused, Tensor]:
        raise NotImplementedError

    def shortlists(self, array: Array, K: int, is_first: bool) -> bool:
        """Whether a run weighs only the directions about the strongest peaks."""
        return bool(self.shortlisted) and is_roomy(array, K)


@dataclass(frozen=True)
class Passes(Restarts):
    """Runs of Focus in turn, each at the least noise so far. From the third on, γ is scattered."""

    count: int

    def __call__(
        self, focus: Focus, manifold: Manifold, Y: Tensor, K: int
    ) -> tuple[Focused, Tensor]:
        def judged(start: Tensor, boost: Scalar) -> Judged:
            found = focus.run(Y, start, K, boost, manifold)
            return Judged(found, *noise_left(manifold, Y, found, K, WARY))

        beams = manifold.beam_powers(Y)
        best = judged(beams, 1.0)
        for index in range(1, self.count):
            start = (
                beams * _scatter(index - 1, beams.shape[-1], beams.dtype, Y.device)
                if index > 1
                else beams
            )
            new = judged(start, _boost(focus, best.noise, K))
            # The second pass knows its σ, so it wins a draw against the first.
            best = choose(new.noise < (1.25 if index == 1 else 0.9) * best.noise, new, best)
        return best.focused, best.centres


@dataclass(frozen=True)
class FixedStarts(Restarts):
    """As many starts as K needs, side by side. Their number never depends on the data."""

    def __call__(
        self, focus: Focus, manifold: Manifold, Y: Tensor, K: int
    ) -> tuple[Focused, Tensor]:
        if starts_needed(manifold.sky, K) == 1:  # there is nothing to judge
            found = focus.from_starts(manifold, Y, K, range(1))
            return found, clusters(manifold.sky, found, K).detach()
        return self._best_start(focus, manifold, manifold, Y, K, 1.0)[:2]

    def _judged(self, manifold: Manifold, Y: Tensor, found: Focused, K: int) -> Judged:
        return Judged(found, *noise_left(manifold, Y, found, K, BOLD))

    def _best_start(
        self, focus: Focus, manifold: Manifold, judge: Manifold, Y: Tensor, K: int, boost: Scalar
    ) -> Judged:
        """The starts compete in the precision of `judge`, with σ times `boost`."""
        starts = range(starts_needed(manifold.sky, K))
        if (S := len(starts)) == 1:
            found = focus.from_starts(manifold, Y, K, starts, boost=boost)
            return self._judged(manifold, Y, found, K)

        @torch.no_grad()
        def contest(Y: Tensor, boost: Scalar) -> tuple[Judged, Tensor]:
            Y = Y.to(judge.dtype)
            boost = boost.to(Y.real) if isinstance(boost, Tensor) else boost
            found = focus.from_starts(judge, Y, K, starts, boost=boost)
            runs = self._judged(judge, repeated(Y, S), found, K)
            winner = runs.noise.nan_to_num(torch.inf).view(-1, S).argmin(-1)
            return take(runs, winner + S * torch.arange(Y.shape[0], device=Y.device)), winner

        rows = max(_entries_at_once(Y.device) // (S * len(manifold.grid_norms)), 1)
        best, winner = concatenate([contest(*part) for part in in_parts((Y, boost), rows)])
        inputs = Y, manifold.grid.atoms, *focus.parameters()
        has_gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
        if judge.dtype == Y.dtype and not has_gradient:
            return best
        # To run the winner again costs less than to run them all precisely, or to record them.
        found = focus.from_starts(manifold, Y, K, starts, winner, boost)
        return self._judged(manifold, Y, found, K)


@dataclass(frozen=True)
class MeasuredNoise(FixedStarts):
    """One run at the assumed noise, and then the starts at the noise that it leaves.

    Where one start is enough, it runs only if the first run's noise was not as assumed. A scheme
    that `may_wait` asks the device which snapshots those are. Otherwise all of them run it.
    """

    may_wait: bool

    def __call__(
        self, focus: Focus, manifold: Manifold, Y: Tensor, K: int
    ) -> tuple[Focused, Tensor]:
        def again(first: Judged, Y: Tensor) -> Judged:
            # Single precision tells the best start in half the time.
            judge, boost = manifold.to(torch.complex64), _boost(focus, first.noise, K)
            new = self._best_start(focus, manifold, judge, Y, K, boost)
            if (cut := _as_short_as(first.focused, new.focused)) is not new.focused:
                new = self._judged(manifold, Y, cut, K)
            return choose(new.noise < first.noise, new, first)

        found = focus.run(Y, manifold.beam_powers(Y), K, manifold=manifold)
        first, sigma = self._judged(manifold, Y, found, K), focus.noise_level
        if self.shortlists(focus.array, K, is_first=True):
            in_doubt = has_missed(manifold, Y, first.centres, is_noisy=first.noise > sigma)
        elif starts_needed(manifold.sky, K) > 1:
            return again(first, Y)[:2]
        else:
            in_doubt = (first.noise > sigma) | (first.noise < (_QUIETEST * sigma if K > 1 else 0))
        if self.may_wait:
            return on_rows(in_doubt, again, first, Y)[:2]
        return choose(in_doubt, again(first, Y), first)[:2]

    def shortlists(self, array: Array, K: int, is_first: bool) -> bool:
        return is_first and self.shortlisted is not False and is_worth_a_try(array, K)

    @torch.no_grad()
    def _judged(self, manifold: Manifold, Y: Tensor, found: Focused, K: int) -> Judged:
        return Judged(found, *sources_in(manifold, Y, found, K))


def coarse(noise: Tensor) -> Tensor:
    """Noise powers (B,) as (B, 1, 1) on a ladder of half octaves, which has no gradient to miss."""
    return ((2 * noise.nan_to_num(1).clamp(2e-3, 2).log2()).round() / 2).exp2()[:, None, None]


def _boost(focus: Focus, noise: Tensor, K: int) -> Tensor:
    """The factor (B, 1, 1) that suits σ to a measured `noise` (B,)."""
    # The fewer the sources, the more of the noise there is for spare directions to fit.
    return coarse(2.2 / K * noise) / focus.noise_level


@lru_cache(maxsize=16)
@untraced
def _scatter(index: int, size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Log-normal factors (`size`,). They depend on `index` alone, and not on the batch."""
    draws = np.random.default_rng(index).normal(scale=2, size=size)
    return torch.from_numpy(draws).to(device, dtype).exp()


def _entries_at_once(device: torch.device) -> int:
    """How many starts, over all snapshots, times grid directions, to hold at once."""
    if device.type == "cpu":
        return MAX_ENTRIES
    is_known = device.type == "cuda" and torch.cuda.is_available()
    return (torch.cuda.get_device_properties(device).total_memory if is_known else 2**33) // _BYTES


def _as_short_as(like: Focused, found: Focused) -> Focused:
    """The heaviest directions of `found`, as many as `like` has if that comes from a shortlist."""
    if found.grid_uv.shape == like.grid_uv.shape and found.uv.shape == like.uv.shape:
        return found

    def heaviest(weights: Tensor, count: int) -> Tensor:
        ranks = torch.arange(count, device=weights.device) % weights.shape[-1]
        return weights.argsort(descending=True)[:, ranks]

    kept = heaviest(found.log_gamma, like.uv.shape[1])
    grid = heaviest(found.grid_log_gamma, like.grid_uv.shape[1])
    return found._replace(
        uv=along(found.uv, kept[..., None], 1),
        A=along(found.A, kept[:, None], 2),
        log_gamma=found.log_gamma.gather(1, kept),
        grid_uv=along(found.grid_uv, grid[..., None], 1),
        grid_log_gamma=found.grid_log_gamma.gather(1, grid),
    )
