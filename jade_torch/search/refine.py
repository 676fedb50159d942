"""Refine: find the directions that explain the snapshot best, and say when others come close."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from jade_torch.batching import iterate, on_rows
from jade_torch.focus.focus import Focus
from jade_torch.focus.shortlist import is_roomy
from jade_torch.model.array import Array
from jade_torch.model.directions import lifted
from jade_torch.model.likelihood import Fit, freedom
from jade_torch.model.linalg import energy, power
from jade_torch.model.manifold import Manifold, manifold_of
from jade_torch.model.peaks import closest_pair
from jade_torch.runtime import exact
from jade_torch.search.descent import Seen, descend, descend_each
from jade_torch.search.greedy import branches, greedy, other_lobes
from jade_torch.search.restarts import WAVES, learned_restart, restart

_SEARCH_STEPS, _POLISH_STEPS = 8, 40
_POLISH_TOLERANCE = 1e-6
# A small grid can afford many greedy paths, which a sparse array's high lobes call for.
_SMALL_GRID, _BRANCHES = 400, 12
# Hypotheses belong to one basin when each source has a partner within this many beamwidths.
_SAME = 0.35
# Agreement between the first two starts is trusted under this noise power.
_CLEAN = 0.04
# Another basin is a rival unless the best is more likely by this much, as a natural logarithm.
_DECISIVE = 3.0
# Misfits under this differ by rounding alone.
_EXACT = 1e-7


class Found(NamedTuple):
    """What the search returns."""

    points: Tensor  # (B, K, D), float64
    converged: Tensor  # (B,): whether the last descent did
    ambiguous: Tensor  # (B,): whether another basin fits about as well, or the starts never agreed


class _Standing(NamedTuple):
    """The most probable hypothesis so far, and second, the best of any other basin."""

    points: Tensor  # (B, 2, K, D)
    misfit: Tensor  # (B, 2); infinite while there is no other basin
    powers: Tensor  # (B, 2, K)
    hits: Tensor  # (B,): how many starts reached the first


class Refine(nn.Module):
    """Find the directions that explain the snapshot best, starting from an estimate.

    It descends from the estimate and from the greedy solution. Unless they agree on a clean fit,
    it restarts Focus until the best directions have been reached several times. No gradient passes
    through it.
    """

    def __init__(self, array: Array) -> None:
        super().__init__()
        self.array = array

    @exact
    @torch.no_grad()
    def forward(self, Y: Tensor, uv: Tensor) -> tuple[Tensor, Tensor]:
        """Refine K directions on the L columns of `Y` (..., N, L), at any moderate scale.

        Args:
            Y: the snapshots.
            uv: (..., K, 2) cosines (u, v) of directions above the horizon, or (..., K, 3) unit
                vectors.

        Returns:
            Directions in the same form, in float64, and whether the last descent converged (...).
        """
        (N, L), (K, width), sky = Y.shape[-2:], uv.shape[-2:], self.array.sky
        manifold = manifold_of(self.array, torch.complex128, Y.device)
        Y, start = Y.reshape(-1, N, L).to(torch.complex128), uv.reshape(-1, K, width).double()
        seen = Seen(Y * (N / energy(Y)).sqrt()[:, None, None])
        found = search(manifold, seen, sky.cosines(lifted(start) if width == 2 else start))
        refined = sky.direction(found.points)[..., :width]
        return refined.reshape(uv.shape), found.converged.reshape(uv.shape[:-2])


def search(
    manifold: Manifold,
    seen: Seen,
    start: Tensor,
    second: Tensor | None = None,
    trained: Focus | None = None,
) -> Found:
    """Search from `start` (B, K, D), and from a `second` start or else the greedy one.

    The starts of a `trained` Focus are the first wave of restarts.
    """
    K, degrees = start.shape[1], freedom(manifold, seen.Y, start.shape[1])
    second = greedy(manifold, seen, K) if second is None else second
    first_two = torch.stack([start.double().nan_to_num(), second], 1)
    standing = _rank(manifold, None, descend_each(manifold, seen, first_two, _SEARCH_STEPS))

    def widen(standing: _Standing, settled: Tensor, seen: Seen) -> tuple[_Standing, Tensor]:
        if K > 1:  # one source has no other basin than the other lobes
            standing, settled = _repeat(manifold, seen, standing, trained)
            if manifold.sky.grid_size <= _SMALL_GRID:
                wide = branches(manifold, seen, K, _BRANCHES)
                standing = _rank(manifold, standing, descend_each(manifold, seen, wide, 5))
        lobes = other_lobes(manifold, seen, standing.points[:, 0])
        return _rank(manifold, standing, descend_each(manifold, seen, lobes, 5)), settled

    clear = _is_clear(manifold, standing, degrees, seen)
    standing, settled = on_rows(~clear, widen, (standing, torch.ones_like(clear)), seen)
    best, rival = (standing.misfit + _EXACT).unbind(-1)
    ambiguous = ~settled | (degrees * (rival / best).log() < _DECISIVE)

    ridge = prior(standing.misfit[:, 0] / degrees, standing.powers[:, 0].sum(-1), K)
    fit, converged = descend(
        manifold, seen, standing.points[:, 0], _POLISH_STEPS, _POLISH_TOLERANCE, ridge
    )
    return Found(fit.points, converged, ambiguous)


def prior(noise: Tensor, strength: Tensor, num_sources: int) -> Tensor:
    """The ridge (B, 1, 1) of a Gaussian prior on the amplitudes: noise power over source power.

    It vanishes with the `noise` (B,), and stops close sources merging into a huge opposed pair.
    """
    return (noise * num_sources / strength.clamp(1e-3, 4))[:, None, None]


def _is_clear(manifold: Manifold, standing: _Standing, degrees: float, seen: Seen) -> Tensor:
    """Whether (B,) the first two starts agree on a fit that no other basin is likely to match."""
    N, K = manifold.array.num_sensors, standing.points.shape[2]
    misfit = standing.misfit[:, 0] + _EXACT
    # Moving a source to its highest side lobe would cost at least about this much.
    lobe = manifold.sky.highest_lobe(standing.points[:, 0], seen.zoom)
    on_a_lobe = (standing.powers[:, 0] * (N * (1 - lobe**2))).amin(-1)
    clear = (standing.hits > 1) & (degrees * (on_a_lobe / misfit).log1p() > 2 * _DECISIVE)
    # Many sensors lift a source far out of the noise of each, as the test above has shown.
    has_room = is_roomy(manifold.array, K)
    if K == 1:
        return clear & ((misfit < 0.2 * N) | has_room)
    # Two estimates on top of each other are usually one source, with another missed.
    clear &= closest_pair(manifold.sky, standing.points[:, 0]) > manifold.sky.beamwidth / 4
    # Many sources leave so little that a wrong basin, too, fits cleanly.
    is_sure = (misfit < _CLEAN * manifold.sky.freedom(K)) & (4 * K < N) | has_room
    if 2 * K < N and seen.Y.shape[-1] >= K:
        # But it cannot fit K independent columns: it would have to span the same subspace.
        is_sure |= misfit < _CLEAN * torch.linalg.svdvals(seen.Y.nan_to_num())[:, K - 1] ** 2
    return clear & is_sure


def _repeat(
    manifold: Manifold, seen: Seen, standing: _Standing, trained: Focus | None
) -> tuple[_Standing, Tensor]:
    """Restart until the best directions have been reached often enough; says whether (B,)."""
    K, learned = standing.points.shape[2], int(trained is not None)
    enough = K if K < 4 else min(K + 1, 6)

    def step(index: int, standing: _Standing, seen: Seen) -> tuple[_Standing, Tensor]:
        if trained is not None and index == 0:
            points = learned_restart(trained, manifold, seen, enough - 1, K)
        else:
            noise = standing.misfit[:, 0] / max(manifold.sky.freedom(K), 1)
            fits = restart(manifold, seen, WAVES[index - learned], K, noise)
            points = next(points for _, points in fits if points.shape[1] <= K + 1)[:, :K]
        fit = descend_each(manifold, seen, points.unflatten(0, (len(seen.Y), -1)), _SEARCH_STEPS)
        standing = _rank(manifold, standing, fit)
        return standing, standing.hits >= enough

    # The first two starts go wrong in the same scenes, so together they count once.
    standing, settled = iterate(
        step, standing._replace(hits=standing.hits.clamp_max(1)), seen, learned + len(WAVES)
    )
    assert settled is not None
    return standing, settled


def _rank(manifold: Manifold, standing: _Standing | None, fit: Fit) -> _Standing:
    """Merge hypotheses, whose `fit` has leading shape (B, H), into the standing."""
    points, misfit, powers = fit.points, fit.misfit.clamp_min(0), power(fit.amplitude).sum(-1)
    votes = torch.ones_like(misfit, dtype=torch.long)
    if standing is not None:
        points, misfit, powers = (
            torch.cat(pair, 1) for pair in zip(standing[:3], (points, misfit, powers), strict=True)
        )
        votes = torch.cat([standing.hits[:, None], 0 * votes[:, :1], votes], 1)
    N, K = manifold.array.num_sensors, points.shape[2]
    # The most probable has a low misfit, without outsized amplitudes.
    cost = (N - K) * (misfit + 1e-12).log() + K * powers.sum(-1).log1p()
    cost = cost.nan_to_num(torch.inf)
    rows, best = torch.arange(len(points), device=points.device), cost.argmin(-1)
    apart = manifold.sky.distances(points, points[rows, best][:, None])
    same = apart.amin(-1).maximum(apart.amin(-2)).amax(-1) < _SAME * manifold.sky.beamwidth
    least, rival = cost.masked_fill(same, torch.inf).min(-1)
    pair = rows[:, None], torch.stack([best, rival], -1)
    misfit = misfit[pair]
    misfit[:, 1].masked_fill_(least.isinf(), torch.inf)
    return _Standing(points[pair], misfit, powers[pair], (votes * same).sum(-1))
