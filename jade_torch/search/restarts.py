"""The one search, which is repeated: Focus from a scattered start, then prune its clusters."""

from collections.abc import Iterator
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from jade_torch.focus.focus import Focus, clusters, rows_at_once, scatter
from jade_torch.model.likelihood import Fit
from jade_torch.model.manifold import Manifold
from jade_torch.search.descent import Seen
from jade_torch.search.greedy import pruned

_STEPS, _PRUNING_STEPS = 8, 3
_DEVIATION = 4.0  # of log γ, about the beamformer's amplitude; the first start has none
# Starts come in waves, between which the snapshots that have settled leave.
WAVES = [range(*ends) for ends in pairwise(accumulate((0, 2, 2, 4, 8, 16)))]
# Trained starts before this one go wrong in the same scenes, so their agreement would prove little.
_FIRST_BOLD = 9
_SPARE = 2  # clusters that a start takes beyond the sources that are wanted
# On the amplitudes: it keeps two unfinished sources from merging into a huge opposed pair.
RIDGE = 0.02


def restart(
    manifold: Manifold, seen: Seen, wave: range, most: int, noise: Tensor
) -> Iterator[tuple[Fit, Tensor]]:
    """Run a wave of starts on each snapshot, whose noise power is thought to be `noise` (B,).

    Yields:
        As `pruned` does, from `most` + 2 sources down, with a row for each start.
    """
    single = manifold.to(torch.complex64)
    count = min(most + _SPARE, manifold.array.num_sensors - 1)
    focus = Focus(
        manifold.array, _STEPS, max(24, 6 * count), noise_level=1.0, exponent=1.3, shortlisted=True
    )
    sigma = (0.3 * noise).clamp(1e-3, 0.5).float()[:, None, None]
    rows = rows_at_once(single, len(wave))
    found = []
    for Y, level in zip(seen.Y.to(single.dtype).split(rows), sigma.split(rows), strict=True):
        beams = (single.grid.beams(Y) / single.grid_norms + 1e-12) ** 0.5
        factors = torch.stack([scatter(index, beams, _DEVIATION * (index > 0)) for index in wave])
        Y, level = (part.repeat_interleave(len(wave), 0) for part in (Y, level))
        focused = focus.run(Y, (beams[:, None] * factors).flatten(0, 1), most, level, single)
        found.append(clusters(single.sky, focused, count))
    return pruned(
        manifold, seen.repeated(len(wave)), torch.cat(found).double(), _PRUNING_STEPS, RIDGE
    )


def learned_restart(focus: Focus, manifold: Manifold, seen: Seen, count: int, K: int) -> Tensor:
    """The clusters (B·count, K, D) of so many starts of a trained Focus, which need no pruning."""
    single, wave = manifold.to(torch.complex64), range(_FIRST_BOLD, _FIRST_BOLD + count)
    rows = rows_at_once(single, len(wave))
    parts = seen.Y.to(single.dtype).split(rows)
    found = [clusters(single.sky, focus.from_starts(single, Y, K, wave), K) for Y in parts]
    return torch.cat(found).double()
