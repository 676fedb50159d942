"""The sources of covariance matrices, solved in batches of those that are alike."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from jade_torch.batching import alike, concatenate, in_order, take
from jade_torch.estimation import doubts
from jade_torch.estimation.count_by_trial import count_by_trial
from jade_torch.estimation.covariances.eigenvalues import Kind, effective_looks, kinds_of
from jade_torch.estimation.covariances.root_fits import jointly, one_by_one
from jade_torch.estimation.covariances.signals import with_signals
from jade_torch.estimation.methods import Method, bind, for_noise
from jade_torch.estimation.running import assess
from jade_torch.estimation.screening.dead_channels import live_channels
from jade_torch.estimation.screening.leaving_out import unusable_channels
from jade_torch.model.array import Array, check_num_sources
from jade_torch.model.counting.rule import DEFAULT, MOST_COUNTED, Rule
from jade_torch.model.linalg import power
from jade_torch.model.manifold import manifold_of
from jade_torch.model.sky.base import Sky
from jade_torch.model.sources import Located, Observation, Outcomes, Sources, no_sources, unusable
from jade_torch.model.status import Status
from jade_torch.solver.ialm import Solver
from jade_torch.storage import PathLike

_RECOUNTS = 2
_BATCH_ENTRIES = 2**20  # matrices times columns times directions
Locate = Callable[[Observation, int], Located]


class Task(NamedTuple):
    """The arguments of `estimate` that say what to find, and how."""

    array: Array
    num_sources: int | None
    method: str | Solver
    refine: bool
    weights: PathLike | None
    rule: Rule = DEFAULT
    left_out: tuple[int, ...] = ()  # channels that are known to be of no use


def solve_covariances(
    task: Task,
    R: Tensor,
    num_snapshots: Sequence[int | None],
    scales: Sequence[float] = (1.0,),
    starts: np.ndarray | None = None,
) -> Outcomes:
    """The outcomes of covariances (B, N, N), complex128, that each average so many snapshots.

    Those were divided by their `scales`. `starts` (B, K, 3) are unit vectors.
    """
    scale = R.real.new_tensor(scales).expand(len(R))
    are_out, why_poor = unusable_channels(
        R.numpy(force=True), num_snapshots, task.array, task.method, task.left_out
    )
    parts = []
    for (_, L), rows in alike(zip(map(bytes, are_out), num_snapshots, strict=True)):
        dead = tuple(np.flatnonzero(are_out[rows[0]]).tolist())
        batches = _without(dead, task, R[rows], L, scale[rows], take(starts, rows))
        parts += [(rows[some], found) for some, found in batches]
    return Outcomes.in_order(parts).doubted(why_poor)


def _without(
    dead: tuple[int, ...],
    task: Task,
    R: Tensor,
    L: int | None,
    scale: Tensor,
    starts: np.ndarray | None,
) -> Iterator[tuple[np.ndarray, Outcomes]]:
    """The rows and the outcomes of each batch among covariances with the same `dead` channels."""
    live = live_channels(task.array, dead, task.method)
    array = task.array.subset(live) if dead else task.array
    method = bind(task.method, array, task.refine, task.weights, R.device)
    method, rule, W = for_noise(method, task.rule.without(live), task.refine)
    array, R = method.array, R[:, live][..., live] if dead else R
    R = R if W is None else R.new_tensor(W) @ R @ R.new_tensor(W).mH
    slots = _slots(method, task, L)
    largest = R.abs().amax((1, 2))
    is_usable = ((largest > 0) & largest.isfinite()).numpy(force=True)
    if len(rows := np.flatnonzero(~is_usable)):
        status = torch.where(largest[rows] == 0, Status.ALL_ZERO, Status.NOT_FINITE)
        yield rows, Outcomes(unusable(status, slots), [dead] * len(rows), [""] * len(rows))
    if not len(rows := np.flatnonzero(is_usable)):
        return
    level = R.diagonal(dim1=1, dim2=2).abs().mean(-1, keepdim=True).sqrt() * scale[:, None]
    noise = None if rule.noise is None else cast(float, rule.noise) / level[rows, 0].square()
    directions = max(method.directions, array.sky.grid_size)
    for kind in kinds_of(R[rows] / largest[rows, None, None], L, array, rule, noise):
        size = max(_BATCH_ENTRIES // (directions * kind.observed.Y.shape[-1]), 1)
        for start in range(0, len(kind.rows), size):
            some = take(kind, np.arange(len(kind.rows))[start : start + size])
            if starts is not None:
                points = array.sky.cosines(R.real.new_tensor(starts[rows[some.rows], None]))
                some = some._replace(observed=some.observed._replace(starts=points))
            found = _fit(method, some, task.num_sources, slots)
            found = with_signals(_no_surer_than_noise(found, some, array.sky, L), some, array, L)
            found = found._replace(amplitude=found.amplitude.abs() * level[rows[some.rows]] + 0j)
            yield rows[some.rows], _judged(found, some, array.sky, dead, task.num_sources is None)


def _slots(method: Method, task: Task, num_snapshots: int | None) -> int:
    # A solver without Refine sees one snapshot, whatever it is given.
    rank = 1 if method.differentiable else num_snapshots or method.array.num_sensors
    most = method.array.sky.identifiable(rank)
    if task.num_sources is not None:
        return check_num_sources(task.num_sources, method.array, most)
    return method.array.sky.identifiable(
        rank, task.rule.max_sources if method.effort else min(most, task.rule.max_sources)
    )


def _judged(
    found: Sources, kind: Kind, sky: Sky, dead: tuple[int, ...], were_counted: bool
) -> Outcomes:
    """Set the sources of each covariance against its clear eigenvalues."""
    ranks, columns = kind.clear.tolist(), kind.observed.Y.shape[-1]
    are_too_few = found.count < found.count.new_tensor(ranks)
    # Coherent sources share an eigenvalue, which holds no more than one snapshot does.
    most = found.count.new_tensor(
        [sky.identifiable(rank or columns, MOST_COUNTED) for rank in ranks]
    )
    found = found._replace(
        poor_fit=found.poor_fit | are_too_few,
        ambiguous=found.ambiguous | (found.count > most),
        truncated=found.truncated
        | (found.count < found.count.new_tensor(kind.visible)) & were_counted,
    )
    why_poor = [
        doubts.more_sources(were_counted) if is_short else doubts.GEOMETRY if rank else doubts.NOISE
        for is_short, rank in zip(are_too_few.tolist(), ranks, strict=True)
    ]
    return Outcomes(found, [dead] * len(ranks), why_poor)


def _fit(method: Method, kind: Kind, K: int | None, slots: int) -> Sources:
    """Fit K sources to each covariance of a kind, or count them."""
    N, Y = method.array.num_sensors, kind.observed.Y
    if K is None and not kind.most:
        return no_sources(len(Y), slots, Y.device)
    is_faint = not kind.distinct and kind.observed.looks >= 2 * N
    strategy = one_by_one if method.effort and is_faint else jointly
    manifold = manifold_of(method.array, Y.dtype, Y.device)
    locate = partial(strategy, method) if kind.distinct else _once_each(partial(strategy, method))

    def solve(observed: Observation, count: int) -> Sources:
        return assess(method, observed, locate(observed, count), sifts=K is not None)

    def fit(observed: Observation) -> Sources:
        if K is not None:
            return solve(observed, K)
        # Only the search can try more sources than it could report.
        most = min(kind.most, slots + (method.estimator is None))
        return count_by_trial(solve, method.array, observed, slots, most, min(kind.distinct, slots))

    def settled(observed: Observation, recounts: int) -> Sources:
        """Fewer looks can lower the count, which leaves more unexplained, and so on."""
        found = fit(observed)
        if not recounts:
            return found
        worth = np.zeros(len(observed.Y), int)
        for count, rows in alike(found.count.tolist()):
            points = manifold.sky.cosines(found.direction[rows, :count].nan_to_num())
            worth[rows] = effective_looks(manifold, take(observed, rows), points)
        parts = []
        for looks, rows in alike(worth.tolist()):
            fewer = take(observed, rows)._replace(looks=looks)
            is_same = looks == observed.looks
            parts.append((rows, take(found, rows) if is_same else settled(fewer, recounts - 1)))
        return in_order(parts)

    found = settled(kind.observed, 0 if kind.distinct else _RECOUNTS)
    return _inflated(found, N, manifold.gain) if is_faint else found


def _once_each(locate: Locate) -> Locate:
    """So that a covariance is searched once for each K, however often it is counted."""
    solved: dict[int, list[Located]] = {}
    places: dict[int, dict[bytes, int]] = {}

    def remembering(observed: Observation, K: int) -> Located:
        keys, known = (
            [root.tobytes() for root in observed.Y.numpy(force=True)],
            places.setdefault(K, {}),
        )
        if new := {key: row for row, key in enumerate(keys) if key not in known}:
            solved.setdefault(K, []).append(locate(take(observed, np.array([*new.values()])), K))
            known |= {key: place for place, key in enumerate(new, len(known))}
        return take(concatenate(solved[K]), np.array([known[key] for key in keys]))

    return remembering


def _inflated(found: Sources, num_sensors: int, gain: float) -> Sources:
    """The fitted powers include the noise in each beam, which says nothing of a direction."""
    noise = (found.residual / (num_sensors - found.count))[:, None]
    fitted = (found.amplitude.abs() * gain).square()
    inflation = (fitted / (fitted - noise).clamp_min(1e-3 * noise)).square()
    return _widened(found, inflation)


def _no_surer_than_noise(
    found: Sources, kind: Kind, sky: Sky, num_snapshots: int | None
) -> Sources:
    """On a few sensors, the strong columns can leave less by chance than the weak ones show."""
    observed = kind.observed
    powers, strong = power(observed.Y).sum(1), observed.signal_columns or 0
    if not (kind.distinct and num_snapshots and strong < powers.shape[1]):
        return found
    degrees = sky.freedom(found.count, observed.looks).clamp_min(0.5)
    assumed = found.signal_residual * powers[:, :strong].sum(-1) / degrees
    shown = powers[:, strong:].mean(-1) / num_snapshots
    return _widened(found, (shown / assumed.clamp_min(1e-300)).clamp(1, 1e12)[:, None])


def _widened(found: Sources, factor: Tensor) -> Sources:
    """With variances that are larger by a `factor` (B, K)."""
    covariance, variance = (
        found.covariance * factor[..., None, None],
        found.nearness_variance * factor,
    )
    return found._replace(covariance=covariance, nearness_variance=variance)
