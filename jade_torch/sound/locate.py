"""The directions that together have the most evidence: Σ weight × maxₖ evidence."""

import math
import operator
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.counting.penalty import MAX_COUNT
from jade_torch.model.sky.base import Sky
from jade_torch.sound.evidence import Evidence

# A counted source adds this much evidence, where a clean one alone has about 2; and it adds more
# than the field would, by so many standard deviations and by what a real field's unevenness gives.
_LEAST_GAIN, _SIGNIFICANT, _UNEVEN = 0.11, 5.0, 0.06
_MOST_STEPS, _LEAST_REACH = 10, 0.004
_BANDS, _MOMENT = 24, 3  # errors go together within each of so many bands, and so many frames
_ECHO_SPAN = 4.0  # bands over which an early echo errs alike
_RIVAL, _DIP = 0.9, 0.6  # shares of a peak's gain: that of a rival, and of the valley between them
_NEAR_VIEW = 0.1  # in cosines
_SUSPECTS, _SWAP_GAIN = 6, 1.3  # the channels to try, and the factor by which evidence must rise


class Source(NamedTuple):
    """A direction, and what speaks for it."""

    point: Tensor  # (D,)
    covariance: Tensor  # (m, m), of its moves
    evidence: Tensor  # (F, T)
    has_rival: bool


def locate(
    evidence: Evidence, num_sources: int | None, known: Sequence[Source] = ()
) -> tuple[list[Source], int]:
    """The sources beside those `known`, added one at a time, and how many the count keeps."""
    weight, counted = evidence.cells.weight, 0
    sources: list[Source] = []

    def chosen_again(group: list[Source], polish: bool) -> list[Source]:
        for k, source in enumerate(group):
            if k == len(group) - 1 and not polish and all(map(operator.is_, group, sources)):
                break  # the others have stayed, so the last would too
            others = [*known, *group[:k], *group[k + 1 :]]
            group = [
                *group[:k],
                _best(evidence, others, None if polish else source),
                *group[k + 1 :],
            ]
        return group

    while len(sources) < (num_sources or MAX_COUNT):
        added = _best(evidence, [*known, *sources])
        # One source may have stood between two, so each of the others chooses again.
        more = chosen_again([*sources, added], polish=False) if sources else [added]
        before, after = (_explained(evidence, [*known, *group]) for group in (sources, more))
        by_chance = float((weight * evidence.chance * (before == 0)).sum())
        needed = max(_LEAST_GAIN, by_chance + max(_SIGNIFICANT * evidence.scatter, _UNEVEN))
        if not (weight * (after - before)).sum() > needed:
            break
        sources, counted = more, counted + 1
    sources = chosen_again(sources, polish=True) if counted > 1 else sources
    while len(sources) < (num_sources or 0):  # a spare source must not pull the others aside
        sources.append(_best(evidence, [*known, *sources]))
    return sources, counted


def outsiders(whole_sky: Evidence, sky: Sky) -> list[Source]:
    """Sources that are surely out of view, whose cells would otherwise speak for ghosts in it."""
    found, _ = locate(whole_sky, None)
    return [s for s in found if not (s.has_rival or sky.contains(s.point, _NEAR_VIEW))]


def swapped_channels(evidence: Evidence, point: Tensor) -> tuple[int, int] | None:
    """Two channels whose exchange gives the source at `point` clearly more evidence, if any."""
    by_channel = evidence.misfit_by_channel(point)
    pairs = list(combinations(sorted(by_channel.argsort(descending=True)[:_SUSPECTS].tolist()), 2))
    orders = torch.arange(len(by_channel), device=point.device).repeat(len(pairs) + 1, 1)
    for order, (first, second) in zip(orders, pairs, strict=False):
        order[first], order[second] = second, first
    scores, deviation = evidence.reordered(orders)
    return pairs[scores.argmax()] if scores.max() > _SWAP_GAIN * scores[-1] + deviation else None


def _explained(evidence: Evidence, sources: list[Source]) -> Tensor:
    nothing = torch.zeros_like(evidence.cells.weight)
    return torch.stack([nothing, *(source.evidence for source in sources)]).amax(0)


def _best(evidence: Evidence, others: list[Source], previous: Source | None = None) -> Source:
    """The direction that adds most to `others`; the `previous` one if that is still next to it."""
    taken, table, grid = _explained(evidence, others), evidence.table, evidence.grid
    added = (table - taken[evidence.drawn][:, None]).clamp_min_(0) if others else table
    gains = evidence.drawn_weight @ added
    start = int(gains.argmax())
    sky, peak = evidence.sky, grid[start][None]
    spacing = float(sky.distances(peak, grid).kthvalue(4).values)
    if previous is not None and sky.distances(peak, previous.point[None]) < spacing:
        return previous
    # A rival is nearly as high, and has a valley before it.
    halfway = (grid[gains >= _RIVAL * gains[start]][:256] + grid[start]) / 2
    has_rival = bool(
        gains[torch.cdist(sky.scaled(halfway), sky.scaled(grid)).argmin(-1)].min()
        < _DIP * gains[start]
    )
    point, covariance = _climb(evidence, grid[start], max(spacing / 3, _LEAST_REACH), taken)
    return Source(point, covariance, evidence.at(point[None])[..., 0], has_rival)


def _climb(evidence: Evidence, point: Tensor, reach: float, taken: Tensor) -> tuple[Tensor, Tensor]:
    """Leave the grid by fitting parabolas to a hexagon of moves; also gives the covariance."""
    sky, m, weight = evidence.sky, evidence.sky.moves, evidence.cells.weight[..., None]
    turn = torch.arange(6, device=point.device) * math.pi / 3
    hexagon = torch.stack([turn.cos(), turn.sin()], -1)
    stencil = torch.nn.functional.pad(hexagon[:, :m], (0, 0, 1, 0))
    squares = (stencil[:, :, None] * stencil[:, None]).flatten(1) / 2
    # From the values on the stencil to the gradient and the Hessian.
    derivatives = torch.cat([stencil, squares, stencil[:, :1] ** 0], -1).pinverse(1e-5)[:-1]

    def moved(point: Tensor, steps: Tensor) -> Tensor:
        return sky.moved(point.expand(len(steps), 1, -1), steps)[:, 0]

    def newton(point: Tensor, reach: float) -> tuple[Tensor, Tensor, Tensor]:
        around = evidence.at(moved(point, reach * stencil))
        gains = (around - taken[..., None]).clamp_min(0) * weight
        values = gains.sum((0, 1))
        slope, bend = (derivatives @ (values - values[0])).split([m, m * m])
        curvatures, axes = torch.linalg.eigh(-bend.view(m, m))
        inverse = reach * axes / curvatures.abs().clamp_min(1e-9) @ axes.mT
        step = inverse @ slope
        step = step / (step.norm() / (2 * reach)).clamp_min(1)
        return sky.clip(moved(point, step[None])[0]), inverse, gains

    for _ in range(_MOST_STEPS):
        previous, (point, inverse, gains) = point, newton(point, reach)
        if sky.scaled(point - previous).norm() < reach / 4:
            break
    if not gains.any():  # nothing speaks for any place in the sky
        return point, torch.eye(m, device=point.device)
    # A finer hexagon places the peak better, but would measure its roughness as curvature.
    covariance = inverse @ _slope_covariance(evidence, gains @ derivatives[:m].mT) @ inverse
    return newton(point, reach / 3)[0], covariance


def _slope_covariance(evidence: Evidence, slopes: Tensor) -> Tensor:
    """Of the sum of `slopes` (F, T, m), from their scatter over time and over bands.

    An echo errs alike at all times, so it shows as more scatter over bands than over time.
    """
    weight, moment = evidence.cells.weight, evidence.cells.frame // _MOMENT
    slopes = slopes - weight[..., None] * slopes.sum((0, 1))
    bins = torch.arange(len(slopes), device=slopes.device)[:, None].expand_as(moment)
    band = bins * _BANDS // len(slopes)
    covariances = []
    for group in (band.flatten(), moment.flatten()):
        sums = slopes.new_zeros(int(group.max()) + 1, slopes.shape[-1])
        sums.index_add_(0, group, slopes.flatten(0, 1))
        covariances.append(sums.mT @ sums)
    by_band, by_time = covariances
    excess, axes = torch.linalg.eigh(by_band - by_time)
    return by_time + _ECHO_SPAN * axes * excess.clamp_min(0) @ axes.mT
