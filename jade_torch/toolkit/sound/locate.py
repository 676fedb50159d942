"""The directions that together have the most evidence, and the signals that they carry."""

import operator
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.model.counting.penalty import MAX_COUNT
from jade_torch.model.sky.base import Sky
from jade_torch.toolkit.sound.echoes import Kinship, kinship
from jade_torch.toolkit.sound.evidence import Evidence
from jade_torch.toolkit.sound.motion import has_stepped, has_travelled
from jade_torch.toolkit.sound.peaks import RIVAL, Peak, best_peak, explained, next_peak, strength

_NEAR_VIEW = 0.1  # in cosines
_SUSPECTS, _SWAP_GAIN = 6, 1.3  # the channels to try, and the factor by which evidence must rise


class Source(NamedTuple):
    """A peak, and what it is."""

    peak: Peak
    signal: int  # any number, which its echoes share
    is_echo: bool = False
    is_weak: bool = False
    is_contested: bool = False  # a peak as high carries its signal, and either may be the echo


def locate(evidence: Evidence, at_least: int = 0, known: Sequence[Peak] = ()) -> list[Source]:
    """The sources beside those `known`, and weak ones after them if there are too few."""
    peaks: list[Peak] = []
    while len(peaks) < MAX_COUNT and (added := next_peak(evidence, [*known, *peaks])):
        more = _with_one_more(evidence, peaks, added, known) if peaks else [added]
        before, after = (explained(evidence, [*known, *group]) for group in (peaks, more))
        if not (evidence.gain(before, after) > evidence.least_gain).any():
            break
        peaks = more

    judged = _judged(evidence, peaks, known)
    sources = [source for source in judged if not source.is_weak]
    if len(peaks) > 1:  # each settles among those that count, and no weak one pulls it aside
        for k, source in enumerate(sources):
            others = [other.peak for other in sources if other is not source]
            sources[k] = source._replace(peak=best_peak(evidence, [*known, *others]))
    sources += [source for source in judged if source.is_weak][: max(at_least - len(sources), 0)]
    while len(sources) < at_least:
        spare = best_peak(evidence, [*known, *(source.peak for source in sources)])
        sources.append(Source(spare, -1 - len(sources), is_weak=True))
    return sources


def outsiders(whole_sky: Evidence, sky: Sky) -> list[Peak]:
    """Sources that are surely out of view, whose cells would otherwise speak for ghosts in it."""
    peaks = (source.peak for source in locate(whole_sky))
    return [peak for peak in peaks if not (peak.has_rival or sky.contains(peak.point, _NEAR_VIEW))]


def swapped_channels(evidence: Evidence, peak: Peak) -> tuple[int, int] | None:
    """Two channels whose exchange gives the source at `peak` clearly more evidence, if any."""
    by_channel = evidence.misfit_by_channel(peak.point)
    pairs = list(combinations(sorted(by_channel.argsort(descending=True)[:_SUSPECTS].tolist()), 2))
    orders = torch.arange(len(by_channel), device=by_channel.device).repeat(len(pairs) + 1, 1)
    for order, (first, second) in zip(orders, pairs, strict=False):
        order[first], order[second] = second, first
    scores, deviation = evidence.reordered(orders, int(peak.trust.argmax()))
    return pairs[scores.argmax()] if scores.max() > _SWAP_GAIN * scores[-1] + deviation else None


def _with_one_more(
    evidence: Evidence, peaks: list[Peak], added: Peak, known: Sequence[Peak]
) -> list[Peak]:
    """One peak may have stood between two sources, so each of the others chooses again."""
    group = [*peaks, added]
    for k, peak in enumerate(group):
        if k == len(peaks) and all(map(operator.is_, group, peaks)):
            break  # the others have stayed, so the last would too
        group[k] = best_peak(evidence, [*known, *group[:k], *group[k + 1 :]], peak)
    return group


def _judged(evidence: Evidence, peaks: list[Peak], known: Sequence[Peak]) -> list[Source]:
    """Each peak against those that are stronger."""
    sources, left = [Source(peak, number) for number, peak in enumerate(known)], list(peaks)
    heights: list[Tensor] = []
    while left:
        earlier = [source.peak for source in sources]
        taken = explained(evidence, earlier)
        gains = torch.stack([evidence.gain(taken, taken.maximum(peak.evidence)) for peak in left])
        strongest = int(strength(evidence, gains).argmax())
        peak = left.pop(strongest)
        heights.append(strength(evidence, gains[strongest]))
        kin = kinship(evidence, peak, gains[strongest], earlier) if earlier else Kinship(True)
        if kin.original is not None:
            sources.append(Source(peak, sources[kin.original].signal, is_echo=True))
        elif kin.is_own and (moved := _moved(evidence, peak, sources)):
            sources.append(moved)
        else:
            sources.append(Source(peak, len(sources), is_weak=not kin.is_own))
    sources = sources[len(known) :]
    if any(s.is_weak and h > RIVAL * heights[0] for s, h in zip(sources, heights, strict=True)):
        sources[0] = sources[0]._replace(is_contested=True)
    return sources


def _moved(evidence: Evidence, peak: Peak, sources: list[Source]) -> Source | None:
    """`peak` as another place of one of the `sources`, if it is. A mere step is not counted."""
    counted = [source for source in sources if not source.is_weak]
    for source in counted:
        if has_stepped(evidence, source.peak, peak):
            return Source(peak, source.signal, is_weak=True)
    for source in counted:
        if has_travelled(evidence, source.peak, peak):
            return Source(peak, source.signal, is_echo=True)
    return None
