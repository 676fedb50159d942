"""The sources of a sound: their directions, their echoes, their motion and their levels.

A beam on each peak, with a null on a stronger one, is compared with that one's at every delay, in
the peak's own cells. If over half is a delayed copy, it is an echo. Otherwise it counts only if its
gain passes that likeness, and the likeness of their onsets' times.

A peak within a quarter of a beam of another, whose cells all come before or after that one's, is
the same source after a step. Up to one and a half beams apart, two peaks share a signal if the
place halfway between them sounds in the time between.
"""

import operator
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.model.counting import MAX_COUNT
from jade_torch.model.linalg import power
from jade_torch.model.sky.base import Sky
from jade_torch.model.sources import Sources, no_sources
from jade_torch.model.status import Status
from jade_torch.toolkit.sound.cells import Delays, Heard
from jade_torch.toolkit.sound.evidence import Evidence, responses
from jade_torch.toolkit.sound.peaks import RIVAL, Peak, best_peak, explained, next_peak, strength

_STEADY_LIKENESS = 0.8  # a factor, since steady sources always sound in each other's cells
_FINER = 4  # delays tried in the time that the band resolves


class EchoTest(NamedTuple):
    """What a peak is to some earlier ones. If neither, it is a blend of several echoes."""

    is_own: bool
    original: int | None = None  # the one of which it is mostly a copy


def echo_test(evidence: Evidence, peak: Peak, gain: Tensor, earlier: list[Peak]) -> EchoTest:
    """A peak has its own signal if its `gain` (2,), in either pool, passes its likeness to others.

    A late echo is alike in its wave, and an early one, which no frame parts from its source, in
    the times of its onsets. The room's ringing is like no one wave, but it is faint.
    """
    share = _share(evidence, peak, earlier)
    # The first frames have no past, which might have shown that they hold an echo.
    untried = share * (evidence.cells.history[..., -1, :] == 0).all(-1)
    share, gain = (
        share - untried,
        gain * (1 - untried.sum((1, 2)) / share.sum((1, 2)).clamp_min(1e-30)),
    )
    is_sure = gain > evidence.least_gain
    in_wave = _wave_likeness(evidence, share, peak, earlier)
    copied = (in_wave * is_sure[:, None]).amax(0)
    in_time = _time_likeness(evidence, share[0], peak, earlier)
    alike = torch.stack([in_wave[0].maximum(in_time), _STEADY_LIKENESS * in_wave[1]]).amax(-1)
    if copied.max() > 0.5:
        return EchoTest(False, int(copied.argmax()))
    is_sure[1] &= gain[1] * _loudness(evidence, share[1]) > evidence.least_gain[1]
    return EchoTest(bool((is_sure & (gain > alike)).any()))


def _share(evidence: Evidence, peak: Peak, others: list[Peak]) -> Tensor:
    """What each cell (2, F, T) adds to the gain of `peak` over `others`."""
    return evidence.cells.weight * (peak.evidence - explained(evidence, others)).clamp_min(0)


def _loudness(evidence: Evidence, share: Tensor) -> Tensor:
    """The power of a `share` (F, T) of the steady cells, over that of their bins' other cells."""
    level, is_held = power(evidence.cells.y).sum(-1), evidence.cells.weight > 0
    usual = (level * is_held).sum((0, 2)) / is_held.sum((0, 2)).clamp_min(1)
    return (share * level[1] / (usual[:, None] + 1e-30)).sum() / share.sum().clamp_min(1e-30)


def _time_likeness(evidence: Evidence, share: Tensor, peak: Peak, earlier: list[Peak]) -> Tensor:
    """The correlation (K,) over time of a peak's `share` (F, T) of onsets with each earlier's."""
    rivals = ([peak, *earlier[:k], *earlier[k + 1 :]] for k in range(len(earlier)))
    theirs = [_share(evidence, one, rest)[0] for one, rest in zip(earlier, rivals, strict=True)]
    moment = evidence.cells.frame[0].flatten() // 2  # frames overlap
    series = share.new_zeros(1 + len(earlier), int(moment.max()) + 1)
    series.index_add_(1, moment, torch.stack([share, *theirs]).flatten(1))
    series -= series.mean(-1, keepdim=True)
    return torch.cosine_similarity(series[:1], series[1:])


def _wave_likeness(evidence: Evidence, share: Tensor, peak: Peak, earlier: list[Peak]) -> Tensor:
    """How nearly (2, K), from 0 to 1 in each pool, `peak` repeats each of the `earlier` ones.

    Each of two beams has a null on the other's direction. They are compared only in the peak's
    `share` of the cells, since elsewhere two talkers leak into each other's beams through the room.
    A copy has the same delay at all frequencies, and is no stronger than its original.
    """
    share = share / share.sum((1, 2), keepdim=True).clamp_min(1e-30)
    waves = evidence.waves(torch.stack([other.point for other in (peak, *earlier)]))
    overlap = (waves[:, :, :1] @ waves[:, :, 1:].mH)[:, :, None]
    ours, theirs = evidence.beams(waves).tensor_split([1], -1)
    copy = ours[..., :1, :] - theirs[..., :1, :] * overlap.conj()
    original = theirs - ours * overlap
    level = power(copy)
    norm = level.sqrt() * power(original).maximum(level).sqrt()
    cross = (copy * original.conj() * (share[..., None, None] / (norm + 1e-30))).sum(2)

    # From bins to delays, about each whole number of frames.
    delays = _FINER * 2 ** (cross.shape[1] - 1).bit_length()
    by_delay = power(torch.fft.ifft(cross.movedim(1, -1), delays, norm="forward"))
    by_delay[:, 0, :, delays // 2 : -_FINER] = 0  # there the copy would come first
    return by_delay.amax((1, 3)).sqrt()


# Whether two peaks of a sound are one source, before and after it moved.

# In beamwidths: a step that needs no way between its ends, and the longest way that is followed.
_STEP, _WAY = 0.25, 1.5
_FAIR = 0.1  # of the cells, which each place must hold
_IN_TURN = 0.85  # the chance that a cell of the earlier place comes before one of the later


def has_stepped(evidence: Evidence, first: Peak, second: Peak) -> bool:
    """Whether they all but coincide, and one begins where the other ends."""
    if _beamwidths(evidence, first, second) > _STEP:
        return False
    return _are_in_turn(evidence, torch.stack([first.evidence, second.evidence], -1))


def has_travelled(evidence: Evidence, first: Peak, second: Peak) -> bool:
    """Whether the place halfway between them sounds after one, and before the other."""
    if _beamwidths(evidence, first, second) > _WAY:
        return False
    halfway = evidence.at(evidence.sky.onto((first.point + second.point)[None] / 2))[..., 0]
    return _are_in_turn(evidence, torch.stack([first.evidence, halfway, second.evidence], -1))


def _beamwidths(evidence: Evidence, first: Peak, second: Peak) -> float:
    sky = evidence.sky
    return float(sky.distances(first.point[None], second.point[None])) / sky.beamwidth


def _are_in_turn(evidence: Evidence, places: Tensor) -> bool:
    """Whether the cells go to K places in their order, or its reverse, by evidence (2, F, T, K)."""
    (best, owner), weight = places.topk(2), evidence.cells.weight
    lead = weight * (best[..., 0] - best[..., 1])
    frames, moment = evidence.cells.frame.unique(return_inverse=True)
    held = lead.new_zeros(places.shape[-1], len(frames))
    held.index_put_((owner[..., 0], moment), lead, accumulate=True)
    # The frame in which one talker hands over to another holds both, and suits a place between.
    shares = torch.bincount(owner[..., 0].flatten(), (lead.sign() * weight).flatten(), len(held))
    if not shares.min() > _FAIR * shares.sum():
        return False
    held /= held.sum(-1, keepdim=True)
    before = ((held.cumsum(-1) - held / 2)[:-1] * held[1:]).sum(-1)
    return bool((before > _IN_TURN).all() or (before < 1 - _IN_TURN).all())


# The directions that together have the most evidence, and the signals that they carry.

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
        echo = echo_test(evidence, peak, gains[strongest], earlier) if earlier else EchoTest(True)
        if echo.original is not None:
            sources.append(Source(peak, sources[echo.original].signal, is_echo=True))
        elif echo.is_own and (moved := _moved(evidence, peak, sources)):
            sources.append(moved)
        else:
            sources.append(Source(peak, len(sources), is_weak=not echo.is_own))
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


# From the peaks of a sound to the sources of a result: their levels, order and numbers.


def reported(found: list[Source], slots: int, heard: Heard, delays: Delays, sky: Sky) -> Sources:
    """One estimate, loudest first. Where `slots` are too few, an echo gives way to a signal."""
    powers = _powers(found, heard, delays, sky).tolist()
    ranked = sorted(range(len(found)), key=lambda k: (found[k].is_weak, -powers[k]))
    places = sorted(ranked, key=lambda k: (found[k].is_weak, found[k].is_echo))[:slots]
    order, K = [k for k in ranked if k in places], len(places)
    sources, blank = [found[k] for k in order], no_sources(1, slots, torch.device("cpu"))

    points = sky.clip(torch.stack([source.peak.point for source in sources]).double())
    of_tangents = torch.stack([source.peak.covariance for source in sources]).double()
    blank.direction[0, :K], blank.covariance[0, :K] = sky.reported(points, of_tangents)
    blank.nearness_variance[0, :K] = sky.nearness_variance(of_tangents)
    signals = list(dict.fromkeys(source.signal for source in sources))
    for slot, (k, source) in enumerate(zip(order, sources, strict=True)):
        blank.amplitude[0, slot] = powers[k] ** 0.5 * heard.scale
        blank.weak[0, slot] = source.is_weak
        blank.signal[0, slot] = 1 + signals.index(source.signal)

    counted = [source for source in sources if not source.is_weak]
    has_rival = any(source.peak.has_rival or source.is_contested for source in counted)
    has_rival |= bool(sky.has_mirror(blank.direction[0, : len(counted)]).any())
    # So is a signal that was left out, though within 3 dB of one that was not.
    left_out = (powers[k] for k in ranked if found[k].signal not in signals)
    has_rival |= 2 * max(left_out, default=0) > powers[order[-1]]
    explained = sum(powers[k] for k in order) / float(heard.band_power.sum().clamp_min(1e-300))
    return blank._replace(
        count=blank.count + K,
        residual=(blank.residual - explained).clamp(0, 1),
        status=torch.full_like(blank.status, Status.OK),
        ambiguous=blank.ambiguous | has_rival,
    )


def _powers(found: list[Source], heard: Heard, delays: Delays, sky: Sky) -> Tensor:
    """Share the band's power (K,) among the sources: each cell's goes to the one that fits best."""
    cells, points = heard.loud, torch.stack([source.peak.point for source in found])
    a = responses(sky, points.new_tensor(delays), cells.frequency, points)
    shares = power((a * cells.y[:, :, None].conj()).sum(-1)) / power(a).sum(-1)
    shares /= power(cells.y).sum(-1, keepdim=True).clamp_min(1e-30)
    # A weak source gets only what the others cannot explain.
    claims = shares * shares.new_tensor([0.5 if source.is_weak else 1 for source in found])
    is_owner = claims.argmax(-1, keepdim=True) == torch.arange(len(found), device=points.device)
    weight = cells.weight / cells.weight.sum(-1, keepdim=True).clamp_min(1e-30)
    return heard.band_power @ (shares * is_owner * weight[..., None]).sum(1).double()
