"""Whether two peaks of a sound are one source, before and after it moved."""

import torch
from torch import Tensor

from jade_torch.toolkit.sound.evidence import Evidence
from jade_torch.toolkit.sound.peaks import Peak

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
