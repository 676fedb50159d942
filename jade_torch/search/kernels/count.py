"""The model order: the K of least log(residual) + penalty(K), from a table of the best fits."""

import math

from jade_torch.search.kernels.basins import FEW, has_room
from jade_torch.search.kernels.descent import ROUGH, copy, descend
from jade_torch.search.kernels.fit import fit, strength
from jade_torch.search.kernels.greedy import add_source, drop_source
from jade_torch.search.kernels.jit import inlined, kernel
from jade_torch.search.kernels.restarts import RIDGE, restart
from jade_torch.search.records import SPARE, Record

# The greedy count stands if it leaves under this share of the power; ten times that for one.
_EXPLAINED = 0.01
# After 2, 4, 8 and 16 restarts, more follow if a larger K has come within this cost of the winner.
_PROMISE = (2.2, 1.7, 1.2, 0.0)
# The strongest peak of noise earns about half of the penalty on a source.
_NOISE_FALLS_SHORT = 0.3


@inlined
def count(model: Record, work: Record, grid: Record, task: Record) -> int:
    """The number of sources, whose directions are then those of `work.table` at that size."""
    slots, sources = task.sources, work.current
    clear_table(work, slots)
    sources.size = K = 0
    fit(model, work, sources, 0.0)
    while sources.size < slots:
        add_source(model, work, grid, sources)
        enter(model, work, sources, 4, RIDGE, slots)
        before, after = _left(work, sources.size - 1), _left(work, sources.size)
        K = best_count(work, task, slots, task.floor)
        is_spent = after <= task.floor or before <= 2 * task.floor
        if is_spent and not task.floor < before - after <= task.margin * task.floor:
            break
        if sources.size >= K + _past(model, K) and _has_met_noise(model, work, task, K):
            break
    # A source that was added later may have taken the place of an earlier one.
    drop_source(work, sources)
    while sources.size > 1:
        enter(model, work, sources, 3, RIDGE, slots)
        drop_source(work, sources)
    K = best_count(work, task, slots, task.floor)

    # Restarts look for so many sources, where the greedy path may have gone wrong.
    depth = K if K > 2 else 0
    is_explained = _left(work, K) <= _EXPLAINED * (10 if K == 1 else 1)
    if has_room(model, K) and (is_explained or (K <= FEW and _has_met_noise(model, work, task, K))):
        depth = 0
    elif not is_explained:
        depth = min(max(K, 2 * FEW), slots)
    index = 0
    for wave in range(len(_PROMISE) if depth else 0):
        while index < 2 << wave:
            noise = 1.0
            for size in range(slots + 1):
                noise = min(noise, _left(work, size))
            restart(model, work, grid, index, min(depth + SPARE, model.sensors - 1), noise)
            while sources.size:  # each start passes through every K as it drops its sources
                enter(model, work, sources, 3, RIDGE, slots)
                drop_source(work, sources)
            index += 1
        earlier, K = K, best_count(work, task, slots, task.floor)
        # Noise, too, gives a source or two that nearly pass. It seldom gives many.
        behind = math.inf
        for size in range(max(K, 2) + 2, slots + 1):
            behind = min(behind, _cost(work, task, size) - _cost(work, task, K))
        is_promising = behind < _PROMISE[wave] and _left(work, K) > 2 * task.floor
        # A large count may be a smaller one that no start has reached yet.
        if not (is_promising or earlier != K > 3):
            break
    return K


@kernel
def clear_table(work: Record, slots: int) -> None:
    """Nothing has been tried but no source at all."""
    for size in range(slots + 1):
        work.table[size].size = size
        work.table[size].misfit = math.inf if size else work.energy


@kernel
def enter(
    model: Record, work: Record, sources: Record, steps: int, ridge: float, slots: int
) -> None:
    """Descend, and put the result in the table if it is the best of its size."""
    descend(model, work, sources, steps, ROUGH, ridge)
    left, entry = sources.misfit - ridge * strength(sources), work.table[sources.size]
    if sources.size <= slots and left < entry.misfit:
        copy(entry, sources)
        entry.misfit = left


@kernel
def best_count(work: Record, task: Record, slots: int, floor: float) -> int:
    """The count of least cost, among those whose last source explains over the `floor`.

    A next source that falls under the floor shows the size of this array's misfit, so the last
    must also stand clear of that.
    """
    best, before = 0, 1.0
    for K in range(1, slots + 1):
        after = min(before, _left(work, K))
        following = after - min(after, _left(work, K + 1)) if slots > K else 0.0
        needed = max(task.margin * following, floor) if following <= floor else floor
        if before - after > needed and _cost(work, task, K) < _cost(work, task, best):
            best = K
        before = after
    return best


@kernel
def _has_met_noise(model: Record, work: Record, task: Record, K: int) -> bool:
    """Whether the sources just past K explain no more than noise would, if anything.

    Several equal sources may pass only together, but each then comes near its penalty.
    """
    past = min(K + _past(model, K), task.sources)
    short, asked = _cost(work, task, past) - _cost(work, task, K), task.penalty[past]
    asked -= task.penalty[K]
    return short > _NOISE_FALLS_SHORT * asked or _left(work, K) - _left(work, past) < task.floor


@kernel
def _past(model: Record, K: int) -> int:
    """How many sources past K are tried. Before many sensors, each stands out by itself."""
    return 1 if K and has_room(model, K) else 2


@kernel
def _left(work: Record, K: int) -> float:
    """The share of the power that the best K sources leave; infinite if none were tried."""
    return max(work.table[K].misfit / work.energy, 1e-9)


@kernel
def _cost(work: Record, task: Record, K: int) -> float:
    return math.log(_left(work, K)) + task.penalty[K]
