"""Find the K directions that explain a snapshot best, and say when others come close."""

import math

from jade_torch.search.kernels.fit import (
    ROUGH,
    copy,
    descend,
    fit,
    least_free_loss,
    residual_dof,
    strength,
)
from jade_torch.search.kernels.jit import kernel
from jade_torch.search.kernels.restarts import (
    RIDGE,
    add_source,
    drop_source,
    find_peaks,
    point_of,
    restart,
    scan,
)
from jade_torch.search.kernels.sky import at, clip, distance, dot, minus, nearest, plus, put
from jade_torch.search.records import MOST_SOURCES, SPARE, TILE, Record

FEW = 3  # among more sources than these, side lobes add up to false peaks
_MOST_STARTS, _MOST_HITS, _ENOUGH_HITS = 40, 7, 5
# Hypotheses belong to one basin when each source has a partner within this many beamwidths.
_SAME = 0.35
# The search stops once the chance that its best basin is a wrong one is under this.
_RISK = 1e-3
# Noise under this share of a source's power is too little for a wrong basin, among few sources.
_CLEAN = 0.04
# Another basin is a rival unless the best is more likely by this much, as a natural logarithm.
_DECISIVE = 3.0
# Noise earns over this share of the penalty on one more source once in about a hundred scenes.
_NOISELIKE = 0.75
# The grid sees at least about this share of a lobe's power.
_OFF_PEAK = 0.85
# Misfits under this differ by rounding alone.
_EXACT = 1e-7
# Among so many degrees of freedom, a source that was missed stands out of the residual.
_AMPLE = 40


@kernel
def attempt(model: Record, work: Record, grid: Record, K: int, by_way_of: int) -> None:
    """Grow `work.current` to a size, prune it to K, descend, and enter it among the best."""
    sources = work.current
    while sources.size < max(K, by_way_of):  # a strong source left on the grid hides a weak one
        descend(model, work, sources, 3, ROUGH, 0.0)
        add_source(model, work, grid, sources)
    while sources.size > K:
        descend(model, work, sources, 3, ROUGH, RIDGE)
        drop_source(work, sources)
    descend(model, work, sources, 8, ROUGH, 0.0)
    rank(model, work, sources)


@kernel
def rank(model: Record, work: Record, sources: Record) -> None:
    """Update the best hypothesis, its hits and its rival."""
    best, cost = work.best, _cost(work, sources)
    if not work.hits:
        copy(best, sources)
        copy(work.rival, sources)
        work.hits, work.rival.misfit = 1, math.inf
        return
    is_best = cost < _cost(work, best)
    is_near = _is_near(model.sky, best, sources) and _is_near(model.sky, sources, best)
    work.hits = work.hits + 1 if is_near else 1 if is_best else work.hits
    if cost < _cost(work, work.rival) and (not is_near or _are_parted(model, work, best, sources)):
        copy(work.rival, best if is_best else sources)
    if is_best:
        copy(best, sources)


@kernel
def widen(model: Record, work: Record, grid: Record, task: Record) -> bool:
    """Try other basins unless the best is clear. Says whether the answer is ambiguous."""
    K, settled = work.best.size, True
    _exchange(model, work, grid)
    _reflect(model, work, grid)
    for is_second in (False, True):
        if _is_clear(model, work, grid, task):
            break
        if K > 1 and not is_second:
            _branch(model, work, grid)
            continue
        # One source has no other basin than the other lobes; nor have few before many sensors.
        if (FEW if has_room(work, K) else 1) < K:
            settled = _repeat(model, work, grid)
            if settled and is_certain(model, work, work.best, work.hits):
                break
        _relocate(model, work, grid)
        _exchange(model, work, grid)
        break
    odds = math.log((work.rival.misfit + _EXACT) / (work.best.misfit + _EXACT))
    return not settled or max(residual_dof(work, K, work.columns), 1) * odds < _DECISIVE


@kernel
def is_certain(model: Record, work: Record, sources: Record, hits: int) -> bool:
    """Whether a fit that so many starts have reached is too good to be a wrong basin.

    A wrong basin misplaces a source, and so leaves about what the least needed source explains
    when all are free to move. It leaves only a share r of that with a chance of r^p, where p
    counts the complex numbers that must all happen to be small. The array's response is smooth,
    so two hold most of what is left, and fewer as the residual runs out of degrees of freedom.
    By Laplace's rule of succession, h starts that agree have a chance of 1/h, which divides r.
    Where arms hardly pair their cosines, as an L's do, a wrong pairing leaves that much less.
    """
    fitted, degrees = work.others, residual_dof(work, sources.size, 1)
    copy(fitted, sources)
    fit(model, work, fitted, 0.0)
    if degrees <= 0 or (work.noise and not is_within_noise(fitted.misfit, work.noise, degrees)):
        return False
    share = (fitted.misfit + _EXACT) / least_free_loss(model, work, fitted)
    share /= model.sky.pairing if sources.size > 1 else 1.0
    return (share / hits) ** (2 * degrees / (degrees + 2)) < _RISK


@kernel
def is_within_noise(misfit: float, noise: float, degrees: float) -> bool:
    """Whether a stated `noise` can have left this misfit in so many complex numbers."""
    return misfit < noise * (degrees + 3 * math.sqrt(degrees) + 3)


@kernel
def _exchange(model: Record, work: Record, grid: Record) -> None:
    """Try two sources with their cosines along an arm exchanged, which an L can hardly tell."""
    sky, best, sources = model.sky, work.best, work.current
    for k in range(best.size):
        for other in range(k):
            for arm in range(sky.arms):
                p, q = at(best.points, k), at(best.points, other)
                gap, shift = dot(minus(q, p), at(sky.arm_axes, arm)), at(sky.arm_duals, arm)
                # Near cosines merge in the wrong basin, and from so near it a descent would return.
                gap = (gap + math.copysign(max(abs(gap), _SAME * sky.beamwidth), gap)) / 2
                copy(sources, best)
                put(sources.points, k, clip(sky, plus(p, gap, shift)))
                put(sources.points, other, clip(sky, plus(q, -gap, shift)))
                fit(model, work, sources, 0.0)
                weaker = work.sensors * min(best.powers[k], best.powers[other])
                if sources.misfit < best.misfit + weaker / 4:
                    attempt(model, work, grid, best.size, best.size)


@kernel
def _reflect(model: Record, work: Record, grid: Record) -> None:
    """Try each source at its mirror image, which a solid that is nearly flat can hardly tell."""
    sky, best, sources = model.sky, work.best, work.current
    normal = sky.mirror[0], sky.mirror[1], sky.mirror[2]
    for k in range(best.size if dot(normal, normal) else 0):
        p = at(best.points, k)
        copy(sources, best)
        put(sources.points, k, clip(sky, plus(p, -2 * dot(p, normal), normal)))
        fit(model, work, sources, 0.0)
        if sources.misfit < best.misfit + work.sensors * best.powers[k] / 2:
            attempt(model, work, grid, best.size, best.size)


@kernel
def _branch(model: Record, work: Record, grid: Record) -> None:
    """Leave the greedy path: by way of too many sources, and at its first step."""
    K, sources = work.best.size, work.current
    copy(sources, work.best)
    spare = K - 1 if has_room(work, K) else min(K - 1, SPARE)
    attempt(model, work, grid, K, min(K + spare, work.sensors - 1, MOST_SOURCES + SPARE))
    if K <= FEW and not are_few(work, K):
        scan(model, work, grid, 0)
        find_peaks(model, work, grid, len(work.peaks))
        for peak in range(1, len(work.peaks)):
            sources.size = 1
            put(sources.points, 0, at(work.peaks, peak))
            attempt(model, work, grid, K, K)


@kernel
def _repeat(model: Record, work: Record, grid: Record) -> bool:
    """Restart until the best directions have been reached often enough; says whether they were."""
    K = work.best.size
    work.hits = 1  # the first starts go wrong in the same scenes, so together they count once
    for index in range(_MOST_STARTS):
        noise = work.best.misfit / max(residual_dof(work, K, 1), 1)
        restart(model, work, grid, index, min(K + SPARE, work.sensors - 1), noise)
        attempt(model, work, grid, K, K)
        if work.hits >= min(K + 2, _MOST_HITS) or is_certain(model, work, work.best, work.hits):
            return True
    return work.hits >= min(K, _ENOUGH_HITS)


@kernel
def _relocate(model: Record, work: Record, grid: Record) -> None:
    """Move each source of the best hypothesis to its rival peaks."""
    K, others, sources = work.best.size, work.others, work.current
    # The grid can rank near-equal peaks wrongly, so the source's own may be any of these.
    peaks = 4 if K == 1 else 2
    copy(work.table[K], work.best)
    for k in range(K):
        copy(others, work.table[K])
        put(others.points, k, at(others.points, K - 1))
        others.size = K - 1
        fit(model, work, others, 1e-3)
        scan(model, work, grid, K - 1)
        find_peaks(model, work, grid, peaks)
        for peak in range(peaks):
            copy(sources, others)
            put(sources.points, K - 1, at(work.peaks, peak))
            sources.size = K
            attempt(model, work, grid, K, K)


@kernel
def prior(work: Record, sources: Record) -> float:
    """The ridge of a Gaussian prior on the amplitudes: noise power over source power.

    It vanishes with the noise, and stops close sources merging into a huge opposed pair.
    """
    noise = sources.misfit / max(residual_dof(work, sources.size, work.columns), 1)
    return noise * sources.size / min(max(strength(sources), 1e-3), 4.0)


@kernel
def closest_pair(sky: Record, sources: Record) -> float:
    """Return the least distance between two sources in beamwidths; infinite for one source."""
    least = math.inf
    for k in range(sources.size):
        for other in range(k):
            least = min(least, distance(sky, at(sources.points, k), at(sources.points, other)))
    return least / sky.beamwidth


@kernel
def has_room(work: Record, K: int) -> bool:
    """Whether the sensors are so many that a wrong basin of K sources shows in the residual."""
    return residual_dof(work, K, 1) >= _AMPLE and are_few(work, K)


@kernel
def are_few(work: Record, K: int) -> bool:
    """Whether K sources' responses and slopes fill no more than half of the space."""
    return 2 * (1 + work.unknowns) * K <= work.sensors > 4 * K


@kernel
def _is_clear(model: Record, work: Record, grid: Record, task: Record) -> bool:
    """Whether no other basin is likely to match the best."""
    best, N, sky = work.best, work.sensors, model.sky
    K, misfit = best.size, best.misfit + _EXACT
    degrees = max(residual_dof(work, K, work.columns), 1)
    lobe = _highest_with_gaps(model, work, grid) if N < model.sensors else 0.0
    for k in range(K):
        # Moving a source to its highest side lobe would cost at least about this much.
        highest = max(lobe, _highest_lobe(sky, at(best.points, k)))
        on_a_lobe = best.powers[k] * N * (1 - highest**2)
        if degrees * math.log1p(on_a_lobe / misfit) <= 2 * _DECISIVE:
            return False
    if (K == 1 and misfit < 0.2 * N) or is_certain(model, work, best, 1):
        return True
    # Two estimates on top of each other are usually one source, with another missed.
    if closest_pair(sky, best) < 0.25:
        return False
    # A wrong basin cannot fit K independent columns: it would have to span the same subspace.
    if 2 * K < N and work.columns >= K:
        weakest = 0.0
        for n in range(model.sensors):
            weakest += work.Y[K - 1, 0, n] ** 2 + work.Y[K - 1, 1, n] ** 2
        if misfit < _CLEAN * weakest:
            return True
    # Many sources leave so little that a wrong basin, too, fits cleanly.
    is_clean = misfit < _CLEAN / K * residual_dof(work, K, 1) and are_few(work, K)
    if not (is_clean or (K <= FEW and has_room(work, K))):
        return False
    # Even a small residual proves nothing unless it looks like noise.
    more = work.table[K + 1]
    if not (task.counts and K < task.reach and more.misfit < misfit):
        copy(more, best)
        fit(model, work, more, 0.0)
        add_source(model, work, grid, more)
        fit(model, work, more, 0.0)
    gain = math.log(misfit / (more.misfit + _EXACT))
    return gain < _NOISELIKE * (task.penalty[K + 1] - task.penalty[K])


@kernel
def _highest_lobe(sky: Record, p: Record) -> float:
    """A bound on the correlation of a point with another lobe in view."""
    for index in range(sky.lobes):
        for sign in (1.0, -1.0):
            q = plus(p, sign, at(sky.lobe_offsets, index))
            outside = minus(clip(sky, q), q)
            if dot(outside, outside) <= (sky.beamwidth / 2) ** 2:
                return sky.lobe_heights[index]
    return sky.other_lobes


@kernel
def _highest_with_gaps(model: Record, work: Record, grid: Record) -> float:
    """Find the highest lobe of any best source, where missing sensors have changed the lobes."""
    best, most = work.best, 0.0
    fit(model, work, best, 0.0)
    scan(model, work, grid, best.size)
    for g in range(TILE * len(grid)):
        if work.spanned[g] > most:
            apart = math.inf
            for k in range(best.size):
                apart = min(apart, distance(model.sky, point_of(grid, g), at(best.points, k)))
            most = work.spanned[g] if apart > model.sky.beamwidth else most
    return math.sqrt(min(most / _OFF_PEAK, 1.0))


@kernel
def _cost(work: Record, sources: Record) -> float:
    """The most probable hypothesis has a low misfit, without outsized amplitudes."""
    K = sources.size
    cost = (work.sensors - K) * math.log(sources.misfit + 1e-12)
    cost += K * math.log1p(strength(sources))
    return cost if cost < math.inf else math.inf


@kernel
def _is_near(sky: Record, sources: Record, others: Record) -> bool:
    """Whether each of the first has a partner among the others."""
    for k in range(sources.size):
        p = at(sources.points, k)
        partner = at(others.points, nearest(sky, p, others.points, others.size))
        if distance(sky, p, partner) >= _SAME * sky.beamwidth:
            return False
    return True


@kernel
def _are_parted(model: Record, work: Record, sources: Record, others: Record) -> bool:
    """Whether the misfit rises between two near hypotheses, of which the curvature shows one."""
    sky, K, halfway = model.sky, sources.size, work.trial
    for k in range(K):
        p = at(sources.points, k)
        partner = at(others.points, nearest(sky, p, others.points, K))
        put(halfway.points, k, clip(sky, plus(p, 0.5, minus(partner, p))))
    halfway.size = K
    fit(model, work, halfway, 0.0)
    return halfway.misfit > (1 + ROUGH) * max(sources.misfit, others.misfit) + _EXACT
