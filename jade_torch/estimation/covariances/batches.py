"""The sources of covariance matrices, and which of them carry one signal."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from jade_torch.batching import alike, concatenate, in_order, take
from jade_torch.estimation import doubts
from jade_torch.estimation.covariances.eigenvalues import Kind, effective_looks, kinds_of
from jade_torch.estimation.methods import Method, bind, for_noise
from jade_torch.estimation.running import assess, count_by_trial, locate
from jade_torch.estimation.screening.channels import live_channels, unusable_channels
from jade_torch.model.array import Array, check_num_sources
from jade_torch.model.counting import DEFAULT, FALSE_ALARM, MOST_COUNTED, Rule
from jade_torch.model.linalg import energy, invert, load_diagonal, power
from jade_torch.model.manifold import manifold_of
from jade_torch.model.sky.base import Sky
from jade_torch.model.sources import Located, Observation, Outcomes, Sources, no_sources, unusable
from jade_torch.model.status import Status
from jade_torch.solver.ialm import Solver
from jade_torch.storage import PathLike

_SWEEPS = 3
# A search costs as much again for each column, and the weakest add little.
_MOST_COLUMNS = 64


def jointly(method: Method, observed: Observation, num_sources: int) -> Located:
    """Fit all the sources at once to the K leading columns. They may be coherent."""
    Y = observed.Y if method.hears_noise else leading_columns(observed.Y, num_sources)
    return locate(method, Observation(Y, starts=observed.starts), num_sources)


def one_by_one(method: Method, observed: Observation, num_sources: int) -> Located:
    """Fit R ≈ σI + Σ pₖ·aₖaₖᴴ, each source in turn to what the others leave.

    This is for sources under the noise, which it takes to be uncorrelated. A joint fit, free to
    correlate them, would rather spend a source on the halo of a bright one than on a faint one.
    """
    Y = observed.Y
    manifold, N = manifold_of(method.array, Y.dtype, Y.device), Y.shape[-2]
    R, noise = Y @ Y.mH, power(Y).sum(-2).median(-1).values[:, None, None]
    parts = torch.zeros_like(R).repeat(num_sources, 1, 1, 1)
    points = Y.real.new_empty(len(Y), num_sources, manifold.sky.dimensions)
    ambiguous = {}
    for k in list(range(num_sources)) * (_SWEEPS if num_sources > 1 else 1):
        rest = R - parts.sum(0) + parts[k]
        eigenvalues, vectors = torch.linalg.eigh(rest)
        root = (vectors * eigenvalues.clamp_min(1e-12).sqrt()[:, None]).flip(-1)
        alone = Observation(leading_columns(root, min(N - 1, _MOST_COLUMNS)))
        found, status, ambiguous[k] = locate(method, alone, 1)
        a, points[:, k] = manifold.response(found.double()), found[:, 0]
        size = energy(a)[:, None, None]
        parts[k] = ((a.mH @ rest @ a).real / size - noise).clamp_min(0) / size * a @ a.mH
    return Located(points, status, torch.stack([*ambiguous.values()]).any(0))


def leading_columns(Y: Tensor, count: int) -> Tensor:
    """The strongest columns, less the noise that the others show, normalised again."""
    if Y.shape[-1] <= count:
        return Y
    eigenvalues = power(Y).sum(-2, keepdim=True)
    noise = eigenvalues[..., count:].sum(-1, keepdim=True) / (Y.shape[-2] - count)
    excess = eigenvalues[..., :count] - 0.999 * noise  # never all zero, so that it normalises
    share = excess / excess.sum(-1, keepdim=True)
    return Y[..., :count] * (share * Y.shape[-2] / eigenvalues[..., :count]).sqrt()


# Which of a covariance's sources carry one signal, as a source and its echoes do.

_SHARED = 0.5  # of a source's power, that another must predict


def with_signals(found: Sources, kind: Kind, array: Array, num_snapshots: int | None) -> Sources:
    """`found`, numbered by the correlation of the signals that its beams separate."""
    N, L = array.num_sensors, num_snapshots
    if L == 1 or (kind.observed.looks >= 2 * N and not kind.distinct):
        return found  # sources under the noise were fitted as uncorrelated
    # Independent signals pass this squared correlation over L snapshots only as a false alarm.
    least = max(_SHARED, 1 - FALSE_ALARM ** (1 / (L - 1)) if L else 0)
    signal, Y = found.signal.clone(), kind.observed.Y
    for K, rows in alike(found.count.tolist()):
        if K > 1:
            points = array.sky.cosines(found.direction[rows, :K].nan_to_num())
            A = manifold_of(array, Y.dtype, Y.device).response(points)
            are_alike = (_coherence(A, Y[rows]) > least) & ~found.weak[rows, :K, None]
            numbers = _numbered(are_alike.numpy(force=True))
            signal[rows, :K] = torch.as_tensor(numbers, device=Y.device)
    return found._replace(signal=signal)


def _coherence(A: Tensor, Y: Tensor) -> Tensor:
    """The squared correlations (B, K, K) of the sources A (B, N, K) in roots Y (B, N, L)."""
    (N, K), spread = A.shape[1:], invert(load_diagonal(A.mH @ A, 1e-9))
    S = spread @ A.mH @ Y
    noise = (energy(Y - A @ S) / max(N - K, 1))[:, None, None]
    # The beams of near sources share their noise, which is no sign of a shared signal.
    P, total = S @ S.mH - noise * spread, power(S).sum(-1)
    own = P.diagonal(dim1=1, dim2=2).real.maximum(total / 2).clamp_min(1e-30)
    return power(P) / (own[:, None] * own[..., None])


def _numbered(are_alike: np.ndarray) -> np.ndarray:
    """Each source (B, K) takes the number of the first that it is like (B, K, K), or the next."""
    B, K, _ = are_alike.shape
    numbers, rows = np.eye(1, K, dtype=int).repeat(B, 0), np.arange(B)
    for k in range(1, K):
        earlier = are_alike[:, k, :k]
        numbers[:, k] = np.where(
            earlier.any(-1), numbers[rows, earlier.argmax(-1)], numbers.max(-1) + 1
        )
    return numbers


# The sources of covariance matrices, solved in batches of those that are alike.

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
        return assess(method, observed, locate(observed, count), marks_weak=K is not None)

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
    degrees = sky.residual_dof(found.count, observed.looks).clamp_min(0.5)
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
