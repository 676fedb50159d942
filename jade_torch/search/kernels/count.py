"""The model order, and which sources it would not keep: the weak, and those out of view."""

import math

from jade_torch.model.counting import FAINT, MAX_COUNT
from jade_torch.search.kernels.basins import FEW, closest_pair, has_room, is_certain
from jade_torch.search.kernels.fit import (
    ROUGH,
    beam_power,
    copy,
    descend,
    measure_losses,
    residual_dof,
    strength,
)
from jade_torch.search.kernels.jit import kernel
from jade_torch.search.kernels.restarts import RIDGE, add_source, drop_source, restart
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
from jade_torch.search.records import SPARE, Record

# The greedy count stands if it leaves under this share of the power; ten times that for one.
_EXPLAINED = 0.01
# Where many sources are expected, the greedy path goes on while it leaves over this share.
_CROWD = 0.2
# After 2, 4, 8 and 16 restarts, more follow if a larger K has come within this cost of the winner.
_PROMISE = (2.2, 1.7, 1.2, 0.0)
# The strongest peak of noise earns about half of the penalty on a source.
_NOISE_FALLS_SHORT = 0.3
# Shares of the power under this differ by rounding alone.
_EXACT = 1e-10


@kernel
def count(model: Record, work: Record, grid: Record, task: Record, restarts: bool) -> int:
    """The number of sources, whose directions are then those of `work.table` at that size.

    The greedy path sets out from `work.current`. The count may be over the task's slots.
    """
    reach, sources, K = task.reach, work.current, 0
    clear_table(work, reach)
    sources.size = min(sources.size, reach)
    enter(model, work, task, sources, 4, RIDGE)
    while sources.size < reach:
        add_source(model, work, grid, sources)
        enter(model, work, task, sources, 4, RIDGE)
        K = best_count(work, task, reach, True)
        size = sources.size
        # One more tells enough where the slots are full, or each source stands out by itself.
        past = 1 if K and (has_room(work, K) or K >= task.sources) else 2
        # Each of a great many equal sources looks like noise, until most have been found.
        may_be_many = MAX_COUNT < task.sources >= size and (
            _left(work, size) > _CROWD or not _is_noise(work, task, size - 1, size)
        )
        if not may_be_many and size >= K + past and _is_noise(work, task, K, size):
            break
        if size > K + FEW and _left(work, size - 1) - _left(work, size) < max(task.near, task.far):
            break  # it is the array's misfit, which goes on and on
    tried = sources.size
    # A source that was added later may have taken the place of an earlier one.
    drop_source(work, sources)
    while sources.size > (work.table[1].misfit < math.inf):
        enter(model, work, task, sources, 3, RIDGE)
        drop_source(work, sources)
    K = best_count(work, task, reach, True)

    # Restarts look for so many sources, where the greedy path may have gone wrong.
    depth = K if K > 2 else 0
    is_explained = _left(work, K) <= _EXPLAINED * (10 if K == 1 else 1)
    if has_room(work, K) and (is_explained or (K <= FEW and _is_noise(work, task, K, tried))):
        depth = 0
    elif not is_explained:
        depth = max(K, 2 * FEW)
    index, size = 0, min(min(depth, task.sources) + SPARE, work.sensors - 1)
    for wave in range(len(_PROMISE) if depth and restarts and K <= task.sources else 0):
        while index < 2 << wave:
            if _is_settled(model, work, task):
                return best_count(work, task, reach, True)
            noise = 1.0
            for each in range(reach + 1):
                noise = min(noise, _left(work, each))
            restart(model, work, grid, index, size, noise)
            while sources.size:  # each start passes through every K as it drops its sources
                enter(model, work, task, sources, 3, RIDGE)
                drop_source(work, sources)
            index += 1
        earlier, K = K, best_count(work, task, reach, True)
        # Noise, too, gives a source or two that nearly pass. It seldom gives many.
        behind = math.inf
        for more in range(max(K, 2) + 2, min(task.sources, reach) + 1):
            behind = min(behind, cost(work, task, more) - cost(work, task, K))
        is_promising = behind < _PROMISE[wave] and _left(work, K) > _EXPLAINED
        # A large count may be a smaller one that no start has reached yet.
        if not (is_promising or earlier != K > FEW):
            break
    return K


@kernel
def _is_settled(model: Record, work: Record, task: Record) -> bool:
    """Whether the leading count fits so well that no other basin, of any size, is likely."""
    K = best_count(work, task, task.reach, True)
    return K > 0 and _left(work, K) <= _EXPLAINED and is_certain(model, work, work.table[K], 1)


@kernel
def clear_table(work: Record, reach: int) -> None:
    """Start the table of hypotheses afresh, with only that of no source."""
    for size in range(reach + 2):
        work.table[size].size, work.floors[size] = size, 0.0
        work.table[size].misfit = math.inf if size else work.energy


@kernel
def enter(
    model: Record, work: Record, task: Record, sources: Record, steps: int, ridge: float
) -> None:
    """Descend, and put the result in the table if it is the best of its size."""
    entry, left = work.table[sources.size], 0.0
    for _ in range(4):
        descend(model, work, sources, steps, ROUGH, ridge)
        left = max(sources.misfit - ridge * strength(sources), 0.0)
        # The ridge, and a descent that stops at a share of it, must not hide what is left.
        if left > ridge or left < _EXACT or sources.size > task.reach:
            break
        ridge = left / 30
    if sources.size <= task.reach and left < entry.misfit:
        copy(entry, sources)
        entry.misfit, work.floors[sources.size] = left, _floor(model.sky, work, task, sources)


@kernel
def best_count(work: Record, task: Record, most: int, has_floor: bool) -> int:
    """The count of least cost, up to `most`, among those that clear the floor if there is one.

    A next source that explains little shows the size of this array's misfit, so the last must stand
    clear of that. Where one beside a strong source does not, no fainter one is believed.
    """
    best, before, shown = 0, 1.0, 0.0
    for K in range(1, most + 1):
        after = min(before, _left(work, K))
        explained, following = before - after, after - min(after, _left(work, K + 1))
        needed = max(work.floors[K], task.margin * following * (following <= task.near), shown)
        if explained > (needed if has_floor else 0.0):
            is_faint = has_floor and explained <= task.near
            doubt = FAINT * (task.penalty[K] - task.penalty[K - 1]) if is_faint else 0.0
            best = K if cost(work, task, K) + doubt < cost(work, task, best) else best
        elif work.floors[K] > task.far and explained <= task.margin * task.near:
            shown = max(shown, explained)
        before = after
    return best


@kernel
def cost(work: Record, task: Record, K: int) -> float:
    """Return what the count minimises, for the best K sources."""
    left = _left(work, K)
    return (left / work.noise if work.noise else math.log(left)) + task.penalty[K]


@kernel
def _floor(sky: Record, work: Record, task: Record, sources: Record) -> float:
    """What the least source of the latest fit must explain; infinite if any is under its floor."""
    measure_losses(work, sources)
    least, floor, strongest = math.inf, 0.0, 0.0
    for k in range(sources.size):
        work.step[k] = beam_power(work, k) / work.energy
        strongest = max(strongest, min(sources.powers[k], work.energy / work.sensors))
    for k in range(sources.size):
        beside = 0.0
        for other in range(sources.size):
            apart = distance(sky, at(sources.points, k), at(sources.points, other)) / sky.beamwidth
            if other != k:
                beside = min(
                    beside + task.near * work.step[other] / max(apart, 1.0) ** 2, task.near
                )
        if sources.powers[k] < task.far * strongest:
            return math.inf
        if work.losses[k] <= beside * work.energy:
            return math.inf
        if work.losses[k] < least:
            least, floor = work.losses[k], beside
    return floor


@kernel
def _is_noise(work: Record, task: Record, K: int, size: int) -> bool:
    """Whether the sources from K up to this size explain no more than noise would, if any.

    Several equal sources may pass only together, but each then comes near its penalty.
    """
    short = cost(work, task, size) - cost(work, task, K)
    return short >= _NOISE_FALLS_SHORT * (task.penalty[size] - task.penalty[K])


@kernel
def _left(work: Record, K: int) -> float:
    """The share of the power that the best K sources leave; infinite if none were tried."""
    return max(work.table[K].misfit / work.energy, _EXACT)


# Which of K sources, asked for by the user, the count would not have kept.

# Sources within this many beamwidths can stand in for each other.
_CROWDED = 0.7
# A source that only split another is put this many beamwidths from it.
_ASIDE = 0.45


@kernel
def eliminate_backward(model: Record, work: Record, task: Record) -> bool:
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


# A source just out of view rests on the edge, and what that leaves can pass for more sources.

# A source at the edge gains this much likelihood beyond it only at four standard deviations.
_BEYOND = 8.0
_OUTSIDE = 1e-3  # beamwidths


@kernel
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
        gain = residual_dof(work, K, work.columns) * math.log(
            (in_view + 1e-9) / (entry.misfit + 1e-9)
        )
        if is_outside and (gain > _BEYOND if size == K else cost(work, task, size) < inside):
            fewest = size
        drop_source(work, sources)
    return fewest
