"""From the peaks of a sound to the sources of a result."""

import torch

from jade_torch.model.linalg import power
from jade_torch.model.status import Status
from jade_torch.results.sources import Sources
from jade_torch.sound.cells import STEADY, Heard
from jade_torch.sound.evidence import Evidence, responses
from jade_torch.sound.field import Delays
from jade_torch.sound.peaks import Source


def filled(
    blank: Sources,
    heard: Heard,
    delays: Delays,
    evidence: Evidence,
    found: list[Source],
    counted: int,
) -> Sources:
    """`blank`, with the sources, loudest first. A cell's power goes to the one that fits best."""
    cells, K = heard.cells, len(found)
    points = torch.stack([source.point for source in found])
    weak = torch.arange(K, device=points.device) >= counted
    a = responses(evidence.sky, points.new_tensor(delays), cells.frequency, points)
    beams = power((a * cells.y[:, :, None].conj()).sum(-1)) / a.shape[-1]
    # A weak source gets only what the others cannot explain.
    owner = (beams * torch.where(weak, 0.5, 1)).argmax(-1, keepdim=True)
    stands_for = (cells.weight / torch.where(cells.onset, 1, STEADY))[..., None]
    owned = (beams * (owner == torch.arange(K, device=points.device)) * stands_for).sum(1)
    shares = owned / (power(cells.y) * stands_for).sum((1, 2)).clamp_min(1e-30)[:, None]
    band_power = heard.band_power
    powers = band_power @ shares.double()
    order = (powers * torch.where(weak, 1e-9, 1)).argsort(descending=True)

    of_moves = torch.stack([source.covariance for source in found])[order].double()
    in_view = evidence.sky.clip(points[order].double())
    blank.direction[0, :K], blank.covariance[0, :K] = evidence.sky.reported(in_view, of_moves)
    blank.amplitude[0, :K] = powers[order].sqrt() * heard.scale
    blank.weak[0, :K] = weak[order]
    blank.signal[0, :K] = torch.ones_like(order).cumsum(0)
    has_rival = any(s.has_rival and not w for s, w in zip(found, weak, strict=True))
    has_rival |= bool(evidence.sky.has_mirror(blank.direction[0, :counted]).any())
    return blank._replace(
        count=blank.count + K,
        residual=(blank.residual - float(powers.sum() / band_power.sum())).clamp(0, 1),
        status=torch.full_like(blank.status, Status.OK),
        ambiguous=blank.ambiguous | has_rival,
    )
