"""The directions that together have the most evidence: Σ weight × maxₖ evidence."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.estimation.penalty import MAX_COUNT
from jade_torch.model.view import View
from jade_torch.sound.evidence import Evidence

# A counted source adds this much evidence, where a clean one alone has about 2; and it adds more
# than the field would, by so many standard deviations and by what a real field's unevenness gives.
_LEAST_GAIN, _SIGNIFICANT, _UNEVEN = 0.11, 5.0, 0.06
_MOST_STEPS, _LEAST_REACH = 10, 0.004
_BANDS, _MOMENT = 24, 3  # errors go together within each of so many bands, and so many frames
_RIVAL, _DIP = 0.9, 0.6
_NEAR_VIEW = 0.1  # in (u, v)
_SUSPECTS, _SWAP_GAIN = 6, 1.3


class Source(NamedTuple):
    """A direction, and what speaks for it."""

    uv: Tensor  # (2,)
    covariance: Tensor  # (2, 2)
    evidence: Tensor  # (F, T)
    has_rival: bool


def locate(
    evidence: Evidence, num_sources: int | None, known: Sequence[Source] = ()
) -> tuple[list[Source], int]:
    """The sources beside those `known`, added one at a time, and how many the count keeps."""
    table, weight = evidence.table(), evidence.cells.weight
    sources: list[Source] = []
    counted = 0
    while len(sources) < (num_sources or MAX_COUNT):
        more = added = [*sources, _best(evidence, table, [*known, *sources])]
        # One source may have stood between two, so each of the others chooses again.
        for k in range(len(sources)):
            again = _best(evidence, table, [*known, *more[:k], *more[k + 1 :]])
            more = [*more[:k], again, *more[k + 1 :]]
        before, after = (_explained(evidence, [*known, *group]) for group in (sources, more))
        by_chance = float((weight * evidence.chance * (before == 0)).sum())
        needed = max(_LEAST_GAIN, by_chance + max(_SIGNIFICANT * evidence.scatter, _UNEVEN))
        if counted == len(sources) and (weight * (after - before)).sum() > needed:
            sources, counted = more, counted + 1
        elif num_sources is None:
            break
        else:  # a spare source must not pull the others aside
            sources = added
    return sources, counted


def outsiders(whole_sky: Evidence, view: View) -> list[Source]:
    """Sources that are surely out of view, whose cells would otherwise speak for ghosts in it."""
    found, _ = locate(whole_sky, None)
    return [s for s in found if not (s.has_rival or view.contains(s.uv, _NEAR_VIEW))]


def swapped_channels(evidence: Evidence, uv: Tensor) -> tuple[int, int] | None:
    """Two channels whose exchange gives the source at `uv` (2,) clearly more evidence, if any."""
    by_channel, weight = evidence.misfit_by_channel(uv), evidence.cells.weight[:, :2]

    def score(pair: tuple[int, int]) -> float:
        order = list(range(len(by_channel)))
        order[pair[0]], order[pair[1]] = pair[::-1]
        return float((weight.flatten() @ evidence.table(2, order).flatten(0, 1)).max())

    suspects = sorted(by_channel.argsort(descending=True)[:_SUSPECTS].tolist())
    most, pair = max((score(pair), pair) for pair in combinations(suspects, 2))
    return pair if most > _SWAP_GAIN * score((0, 0)) + float(weight.norm()) else None


def _explained(evidence: Evidence, sources: list[Source]) -> Tensor:
    nothing = torch.zeros_like(evidence.cells.weight)
    return torch.stack([nothing, *(source.evidence for source in sources)]).amax(0)


def _best(evidence: Evidence, table: Tensor, others: list[Source]) -> Source:
    """The direction that adds most to `others`."""
    taken, depth, grid = _explained(evidence, others), table.shape[1], evidence.grid
    added = (table - taken[:, :depth, None]).clamp_min_(0) if others else table
    gains = evidence.cells.weight[:, :depth].flatten() @ added.flatten(0, 1)
    start = int(gains.argmax())
    # A rival is nearly as high, and has a valley before it.
    halfway = (grid[gains >= _RIVAL * gains[start]][:256] + grid[start]) / 2
    has_rival = bool(gains[torch.cdist(halfway, grid).argmin(-1)].min() < _DIP * gains[start])
    spacing = float((grid - grid[start]).norm(dim=-1).kthvalue(4).values)
    uv, covariance = _climb(evidence, grid[start], max(spacing / 3, _LEAST_REACH), taken)
    return Source(uv, covariance, evidence.at(uv[None])[..., 0], has_rival)


def _climb(evidence: Evidence, uv: Tensor, reach: float, taken: Tensor) -> tuple[Tensor, Tensor]:
    """Leave the grid by fitting parabolas to a hexagon; also gives the covariance."""
    turn = torch.arange(6, device=uv.device) * math.pi / 3
    stencil = torch.nn.functional.pad(torch.stack([turn.cos(), turn.sin()], -1), (0, 0, 1, 0))
    u, v = stencil.unbind(-1)
    # From the values on the stencil to the gradient and the Hessian.
    derivatives = torch.stack([u, v, u * u / 2, u * v, v * v / 2, u**0], -1).pinverse()
    weight, view = evidence.cells.weight[..., None], evidence.view

    def newton(uv: Tensor, reach: float) -> tuple[Tensor, Tensor, Tensor]:
        gains = (evidence.at(uv + reach * stencil) - taken[..., None]).clamp_min(0) * weight
        values = gains.sum((0, 1))
        slope, bend = (derivatives[:5] @ (values - values[0])).split([2, 3])
        curvatures, axes = torch.linalg.eigh(-bend[[0, 1, 1, 2]].view(2, 2))
        inverse = reach * axes / curvatures.abs().clamp_min(1e-9) @ axes.mT
        step = inverse @ slope
        return view.clip(uv + step / (step.norm() / (2 * reach)).clamp_min(1)), inverse, gains

    for _ in range(_MOST_STEPS):
        previous, (uv, inverse, gains) = uv, newton(uv, reach)
        if (uv - previous).norm() < reach / 4:
            break
    # A finer hexagon places the peak better, but would measure its roughness as curvature.
    covariance = inverse @ _slope_covariance(evidence, gains @ derivatives[:2].mT) @ inverse
    return newton(uv, reach / 3)[0], covariance


def _slope_covariance(evidence: Evidence, slopes: Tensor) -> Tensor:
    """Of the sum of `slopes` (F, T, 2), from their scatter over bands or, if more, over time.

    An echo errs alike in a bin at all times, and a moving source alike in all bins at one time.
    """
    weight, moment = evidence.cells.weight, evidence.cells.frame // _MOMENT
    slopes = slopes - weight[..., None] * slopes.sum((0, 1))
    bins = torch.arange(len(slopes), device=slopes.device)[:, None].expand_as(moment)
    band = bins * _BANDS // len(slopes)
    covariances = []
    for group in (band.flatten(), moment.flatten()):
        sums = slopes.new_zeros(int(group.max()) + 1, 2).index_add_(0, group, slopes.flatten(0, 1))
        covariances.append(sums.mT @ sums)
    excess, axes = torch.linalg.eigh(covariances[1] - covariances[0])
    return covariances[0] + axes * excess.clamp_min(0) @ axes.mT
