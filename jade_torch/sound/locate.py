"""The directions that together have the most evidence: Σ weight × maxₖ evidence."""

import operator
from collections.abc import Sequence
from itertools import combinations

import torch
from torch import Tensor

from jade_torch.counting.penalty import MAX_COUNT
from jade_torch.model.sky.base import Sky
from jade_torch.sound.evidence import Evidence
from jade_torch.sound.peaks import Source, best_peak, explained

# A counted source adds this much evidence, where a clean one alone has about 2; and it adds more
# than the field would, by so many standard deviations and by what a real field's unevenness gives.
_LEAST_GAIN, _SIGNIFICANT, _UNEVEN = 0.11, 5.0, 0.06
_NEAR_VIEW = 0.1  # in cosines
_SUSPECTS, _SWAP_GAIN = 6, 1.3  # the channels to try, and the factor by which evidence must rise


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
                best_peak(evidence, others, None if polish else source),
                *group[k + 1 :],
            ]
        return group

    while len(sources) < (num_sources or MAX_COUNT):
        added = best_peak(evidence, [*known, *sources])
        # One source may have stood between two, so each of the others chooses again.
        more = chosen_again([*sources, added], polish=False) if sources else [added]
        before, after = (explained(evidence, [*known, *group]) for group in (sources, more))
        by_chance = float((weight * evidence.chance * (before == 0)).sum())
        needed = max(_LEAST_GAIN, by_chance + max(_SIGNIFICANT * evidence.scatter, _UNEVEN))
        if not (weight * (after - before)).sum() > needed:
            break
        sources, counted = more, counted + 1
    sources = chosen_again(sources, polish=True) if counted > 1 else sources
    while len(sources) < (num_sources or 0):  # a spare source must not pull the others aside
        sources.append(best_peak(evidence, [*known, *sources]))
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
