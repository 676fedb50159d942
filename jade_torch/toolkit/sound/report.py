"""From the peaks of a sound to the sources of a result: their levels, order and numbers."""

import torch
from torch import Tensor

from jade_torch.model.linalg import power
from jade_torch.model.sky.base import Sky
from jade_torch.model.sources import Sources, no_sources
from jade_torch.model.status import Status
from jade_torch.toolkit.sound.cells import Heard
from jade_torch.toolkit.sound.evidence import responses
from jade_torch.toolkit.sound.field import Delays
from jade_torch.toolkit.sound.locate import Source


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
    """(K,) in the band. A cell's power goes to the source that fits it best."""
    cells, points = heard.loud, torch.stack([source.peak.point for source in found])
    a = responses(sky, points.new_tensor(delays), cells.frequency, points)
    shares = power((a * cells.y[:, :, None].conj()).sum(-1)) / power(a).sum(-1)
    shares /= power(cells.y).sum(-1, keepdim=True).clamp_min(1e-30)
    # A weak source gets only what the others cannot explain.
    claims = shares * shares.new_tensor([0.5 if source.is_weak else 1 for source in found])
    is_owner = claims.argmax(-1, keepdim=True) == torch.arange(len(found), device=points.device)
    weight = cells.weight / cells.weight.sum(-1, keepdim=True).clamp_min(1e-30)
    return heard.band_power @ (shares * is_owner * weight[..., None]).sum(1).double()
