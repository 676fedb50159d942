"""The one direction that adds most evidence to those of other sources, and its error."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from jade_torch.tensors import untraced
from jade_torch.toolkit.sound.evidence import Evidence

_MOST_STEPS, _LEAST_REACH, _NEGLIGIBLE = 10, 0.004, 0.05  # these bound the cost
_BANDS, _MOMENT = 24, 3  # errors go together within each of so many bands, and so many frames
_ECHO_SPAN = 4.0  # bands over which an early echo errs alike
RIVAL, _DIP = 0.9, 0.6  # shares of a peak's gain: that of a rival, and of the valley between them


class Peak(NamedTuple):
    """A direction, and what speaks for it."""

    point: Tensor  # (D,)
    covariance: Tensor  # (m, m), along its tangents
    evidence: Tensor  # (2, F, T)
    trust: Tensor  # (2,) the shares in which it rests on the pools
    has_rival: bool


def explained(evidence: Evidence, peaks: list[Peak]) -> Tensor:
    """Each cell's evidence (2, F, T) for the one of `peaks` that suits it best."""
    nothing = torch.zeros_like(evidence.cells.weight)
    return torch.stack([nothing, *(peak.evidence for peak in peaks)]).amax(0)


def strength(evidence: Evidence, gains: Tensor) -> Tensor:
    """Gains (..., 2) of the pools as one number, in standard deviations."""
    scores = gains / evidence.scatter
    return scores.clamp_min(0).norm(dim=-1) + 1e-3 * scores.clamp_max(0).sum(-1)


def next_peak(evidence: Evidence, others: list[Peak]) -> Peak | None:
    """The direction that adds most to `others`, unless none on the grid comes near to counting."""
    taken, sums = _survey(evidence, others)
    is_hopeful = (sums.amax(-1) - evidence.by_chance(taken) > evidence.least_gain / 2).any()
    return _highest(evidence, taken, sums) if is_hopeful else None


def best_peak(evidence: Evidence, others: list[Peak], previous: Peak | None = None) -> Peak:
    """The direction that adds most to `others`; the `previous` one if that is still next to it."""
    return _highest(evidence, *_survey(evidence, others), previous)


def _survey(evidence: Evidence, others: list[Peak]) -> tuple[Tensor, Tensor]:
    """The evidence (2, F, T) that `others` have taken, and what (2, G) the grid would add."""
    taken, table = explained(evidence, others), evidence.table
    theirs = taken.flatten()[table.places, None]
    most = table.evidence.maximum(theirs) if others else table.evidence
    return taken, (table.weight @ most - table.weight @ theirs).clamp_min(0)


def _highest(evidence: Evidence, taken: Tensor, sums: Tensor, previous: Peak | None = None) -> Peak:
    grid, beyond_chance = evidence.grid, sums.mT - evidence.by_chance(taken)
    start = int(strength(evidence, beyond_chance).argmax())
    sky, peak = evidence.sky, grid[start][None]
    spacing = float(sky.distances(peak, grid).topk(4, largest=False).values.max())
    if previous is not None and sky.distances(peak, previous.point[None]) < spacing:
        return previous
    trust = _trust(evidence, beyond_chance[start])
    # A rival is nearly as high, and has a valley before it.
    gains = trust @ sums
    halfway = (grid[gains >= RIVAL * gains[start]][:256] + grid[start]) / 2
    valley = gains[torch.cdist(sky.scaled(halfway), sky.scaled(grid)).argmin(-1)].min()
    point, covariance = _climb(evidence, trust, taken, grid[start], max(spacing / 3, _LEAST_REACH))
    has_rival = bool(valley < _DIP * gains[start])
    return Peak(point, covariance, evidence.at(point[None])[..., 0], trust, has_rival)


def _trust(evidence: Evidence, gain: Tensor) -> Tensor:
    """A matched filter: a pool counts by the sure part of its `gain` (2,), over its variance."""
    sure = (gain - evidence.least_gain).maximum(1e-3 * gain.clamp_min(1e-6))
    trust = sure / evidence.scatter**2 * evidence.table.weight.any(-1)
    return trust / trust.sum().clamp_min(1e-30)


def _climb(
    evidence: Evidence, trust: Tensor, taken: Tensor, point: Tensor, reach: float
) -> tuple[Tensor, Tensor]:
    """Leave the grid by fitting parabolas to a hexagon of steps; also gives the covariance."""
    sky, m, is_near = evidence.sky, evidence.sky.num_angles, evidence.sky.far is not evidence.sky
    stencil, derivatives = _stencil(m, point.device)
    # Most sources rest on one pool, and the other would only double the work.
    has_onsets, has_steady = (trust > _NEGLIGIBLE * trust.max()).tolist()
    pools = slice(int(has_steady and not has_onsets), 1 + has_steady)
    weight, taken = (evidence.cells.weight * trust[:, None, None])[pools], taken[pools, ..., None]

    def moved(point: Tensor, steps: Tensor) -> Tensor:
        return sky.moved(point.expand(len(steps), 1, -1), steps)[:, 0]

    def is_held(point: Tensor, step: Tensor) -> bool:
        return bool((sky.clip(moved(point, step[None])[0]) - point)[-1].abs() < 1e-6)

    def newton(point: Tensor, reach: float) -> tuple[Tensor, Tensor, Tensor]:
        gains = evidence.at(moved(point, reach * stencil), pools).sub_(taken).clamp_min_(0)
        values = weight.flatten() @ gains.flatten(0, 2)
        slope, bend = (derivatives @ (values - values[0])).split([m, m * m])
        curvatures, axes = torch.linalg.eigh(-bend.view(m, m))
        inverse = reach * axes / curvatures.abs().clamp_min(1e-9) @ axes.mT
        step = inverse @ slope
        if is_near and is_held(point, step):  # at an end of the span, the angles go on alone
            curvature = axes * curvatures.abs().clamp_min(1e-9) @ axes.mT
            step = pad(reach * torch.linalg.solve(curvature[:-1, :-1], slope[:-1]), (0, 1))
        step = step / (step.norm() / (2 * reach)).clamp_min(1)
        return sky.clip(moved(point, step[None])[0]), inverse, gains

    for _ in range(_MOST_STEPS):
        previous, (point, inverse, gains) = point, newton(point, reach)
        if sky.scaled(point - previous).norm() < reach / 4:
            break
    gains *= weight[..., None]
    if not gains.any():  # nothing speaks for any place in the sky
        return point, torch.eye(m, device=point.device)
    # A finer hexagon places the peak better, but would measure its roughness as curvature.
    scatter = _slope_covariance(gains @ derivatives[:m].mT, weight, evidence.cells.frame[pools])
    return newton(point, reach / 3)[0], inverse @ scatter @ inverse


@lru_cache(maxsize=4)
@untraced
def _stencil(num_angles: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Steps (S, m) about a point, and the map from values there to the gradient and the Hessian."""
    turn = torch.arange(6, device=device) * math.pi / 3
    hexagon = torch.stack([turn.cos(), turn.sin()], -1)
    if num_angles == 3:  # a triangle above it, and one below
        above = pad(hexagon[::2] / 3**0.5, (0, 1), value=(2 / 3) ** 0.5)
        hexagon = torch.cat([pad(hexagon.flip(-1), (0, 1)), above, -above])
    steps = pad(hexagon[:, :num_angles], (0, 0, 1, 0))
    squares = (steps[:, :, None] * steps[:, None]).flatten(1) / 2
    return steps, torch.cat([steps, squares, steps[:, :1] ** 0], -1).pinverse(1e-5)[:-1]


def _slope_covariance(slopes: Tensor, weight: Tensor, frame: Tensor) -> Tensor:
    """Estimate the covariance of a sum of `slopes` (2, F, T, m) from their scatter.

    An echo errs alike at all times, so it shows as more scatter over bands than over time.
    """
    F, slopes = slopes.shape[1], slopes - weight[..., None] * slopes.sum((0, 1, 2))
    band = torch.arange(F, device=slopes.device)[:, None].expand_as(frame) * _BANDS // F
    covariances = []
    for group in (band.flatten(), frame.flatten() // _MOMENT):
        sums = slopes.new_zeros(int(group.max()) + 1, slopes.shape[-1])
        sums.index_add_(0, group, slopes.flatten(0, 2))
        covariances.append(sums.mT @ sums)
    by_band, by_time = covariances
    excess, axes = torch.linalg.eigh(by_band - by_time)
    return by_time + _ECHO_SPAN * axes * excess.clamp_min(0) @ axes.mT
