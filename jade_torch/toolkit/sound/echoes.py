"""Whether the sound from a direction is a signal of its own, or an echo of another."""

from typing import NamedTuple

import torch
from torch import Tensor

from jade_torch.model.linalg import power
from jade_torch.toolkit.sound.evidence import Evidence
from jade_torch.toolkit.sound.peaks import Peak, explained

_STEADY_LIKENESS = 0.8  # a factor, since steady sources always sound in each other's cells
_FINER = 4  # delays tried in the time that the band resolves


class Kinship(NamedTuple):
    """What a peak is to some earlier ones. If neither, it is a blend of several echoes."""

    is_own: bool
    original: int | None = None  # the one of which it is mostly a copy


def kinship(evidence: Evidence, peak: Peak, gain: Tensor, earlier: list[Peak]) -> Kinship:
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
        return Kinship(False, int(copied.argmax()))
    is_sure[1] &= gain[1] * _loudness(evidence, share[1]) > evidence.least_gain[1]
    return Kinship(bool((is_sure & (gain > alike)).any()))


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
