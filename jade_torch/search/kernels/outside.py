"""A source just out of view rests on the edge, and what that leaves can pass for more sources."""

import math

from jade_torch.search.kernels.count import clear_table, cost, enter
from jade_torch.search.kernels.descent import copy
from jade_torch.search.kernels.fit import freedom
from jade_torch.search.kernels.greedy import drop_source
from jade_torch.search.kernels.jit import inlined
from jade_torch.search.kernels.restarts import RIDGE
from jade_torch.search.kernels.sky import at, clip, distance
from jade_torch.search.records import Record

# A source at the edge gains this much likelihood beyond it only at four standard deviations.
_BEYOND = 8.0
_OUTSIDE = 1e-3  # beamwidths


@inlined
def fewest_beyond(model: Record, unlimited: Record, work: Record, task: Record) -> int:
    """How few sources, of which one is out of view, explain more than `work.best`; or 0.

    They are then those of `work.table` at that size. `unlimited` is the model without its view.
    """
    K, sources, sky = work.best.size, work.current, model.sky
    clear_table(work, K)
    copy(work.table[K], work.best)
    inside, in_view = cost(work, task, K), work.best.misfit
    copy(sources, work.best)
    fewest = 0
    for size in range(K, 0, -1):
        enter(unlimited, work, task, sources, 12, min(RIDGE, in_view / 30))
        entry, is_outside = work.table[size], False
        for k in range(size):
            p = at(entry.points, k)
            is_outside |= distance(sky, p, clip(sky, p)) > _OUTSIDE * sky.beamwidth
        gain = freedom(work, K, work.columns) * math.log((in_view + 1e-9) / (entry.misfit + 1e-9))
        if is_outside and (gain > _BEYOND if size == K else cost(work, task, size) < inside):
            fewest = size
        drop_source(work, sources)
    return fewest
