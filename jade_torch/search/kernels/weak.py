"""Which of K sources, asked for by the user, the count would not have kept."""

import math

from jade_torch.search.kernels.basins import closest_pair
from jade_torch.search.kernels.count import best_count, clear_table, enter
from jade_torch.search.kernels.descent import copy
from jade_torch.search.kernels.fit import measure_losses
from jade_torch.search.kernels.greedy import drop_source
from jade_torch.search.kernels.jit import inlined
from jade_torch.search.kernels.sky import (
    at,
    clip,
    distance,
    dot,
    minus,
    moved,
    nearest,
    put,
    tangent,
)
from jade_torch.search.records import Record

# Sources within this many beamwidths can stand in for each other.
_CROWDED = 0.7
# A source that only split another is put this many beamwidths from it.
_ASIDE = 0.45


@inlined
def sift(model: Record, work: Record, task: Record) -> bool:
    """Set `work.weak` for `work.best`, the latest fit. Says whether it had to fit others.

    Where any source is in doubt, they are dropped one by one, with the others free to move.
    """
    best, sky, K = work.best, model.sky, work.best.size
    measure_losses(work, best)
    asked = task.penalty[K] - task.penalty[K - 1]
    needed = asked * work.noise * work.energy if work.noise else math.expm1(asked) * best.misfit
    in_doubt = closest_pair(sky, best) < _CROWDED
    for k in range(K):
        in_doubt |= work.losses[k] < 1.5 * max(needed, max(task.near, task.far) * work.energy)
    if not in_doubt:
        return False

    # Each entry of the table goes on with the sources that were dropped on the way to it.
    sources = work.current
    clear_table(work, K)
    copy(sources, best)
    for size in range(K, -1, -1):
        if size:
            enter(model, work, task, sources, 4, 0.0)
            drop_source(work, sources)
        for k in range(K):
            put(work.table[size].points, k, at(sources.points, k))
    counted = best_count(work, task, K, True)
    real = max(best_count(work, task, K, False), counted)
    simpler = work.table[real].points

    # A spare source that noise could explain leaves the real ones where they lie without it.
    splits = False
    for k in range(real, K if real else 0):
        p = at(simpler, k)
        neighbour = at(simpler, nearest(sky, p, simpler, real))
        apart = distance(sky, p, neighbour) / sky.beamwidth
        splits |= apart < _CROWDED
        if apart < _ASIDE:
            away = minus(p, neighbour)
            first = dot(away, tangent(sky, p, 0)) + 1e-9
            second = dot(away, tangent(sky, p, 1)) * sky.stretch**2 if sky.angles > 1 else 0.0
            push = (_ASIDE - apart) * sky.beamwidth / math.sqrt(first**2 + second**2)
            put(simpler, k, clip(sky, moved(sky, p, push * first, push * second, 0.0)))
    # Otherwise the directions stay, and take the order in which they were dropped.
    for k in range(K - 1, -1, -1):
        work.weak[k], p = k >= counted, at(simpler, k)
        if not splits:
            index = nearest(sky, p, best.points, k + 1)
            p = at(best.points, index)
            put(best.points, index, at(best.points, k))
        put(best.points, k, p)
    return True
