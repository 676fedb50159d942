"""The sources of covariance matrices, and which of them carry one signal."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from jade_torch.batching import alike, concatenate, in_order, take
from jade_torch.estimation import doubts
from jade_torch.estimation.assessing import count_by_trial
from jade_torch.estimation.covariances.eigenvalues import Kind, Regime, effective_looks, kinds_of
from jade_torch.estimation.gradients import depending_on, leading_columns
from jade_torch.estimation.methods import Method
from jade_torch.estimation.request import Options, Request
from jade_torch.estimation.result import as_double
from jade_torch.estimation.rows import Rows
from jade_torch.estimation.screening.channels import TooFewChannels, check_identifies
from jade_torch.model.array import Array, check_num_sources
from jade_torch.model.counting import FALSE_ALARM, FLOOR, MOST_COUNTED
from jade_torch.model.linalg import energy, invert, load_diagonal, power
from jade_torch.model.manifold import manifold_of
from jade_torch.model.sky.base import Sky
from jade_torch.model.sources import (
    Located,
    Observation,
    Sources,
    no_sources,
    padded,
    too_few,
    unusable,
)
from jade_torch.model.status import Status

_SWEEPS = 3
# A search costs as much again for each column, and the weakest add little.
_MOST_COLUMNS = 64


def jointly(method: Method, observed: Observation, num_sources: int) -> Located:
    """Fit all the sources at once to the K leading columns. They may be coherent."""
    Y = observed.Y if method.hears_noise else leading_columns(observed.Y, num_sources)
    return method.locate(Observation(Y, starts=observed.starts), num_sources)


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
        given = observed.starts
        starts = given[:, :, k : k + 1] if given is not None and k < given.shape[2] else None
        alone = Observation(leading_columns(root, min(N - 1, _MOST_COLUMNS)), starts=starts)
        found, status, ambiguous[k] = method.locate(alone, 1)
        a, points[:, k] = manifold.response(found.double()), found[:, 0]
        size = energy(a)[:, None, None]
        parts[k] = ((a.mH @ rest @ a).real / size - noise).clamp_min(0) / size * a @ a.mH
    return Located(points, status, torch.stack([*ambiguous.values()]).any(0))


# Which of a covariance's sources carry one signal, as a source and its echoes do.

_SHARED = 0.5  # of a source's power, that another must predict


def with_signals(found: Sources, kind: Kind, array: Array, num_snapshots: int | None) -> Sources:
    """Number the sources by the correlation of the signals that their beams separate."""
    if (L := num_snapshots) == 1 or kind.regime is Regime.FAINT:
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


def slots_for_covariances(options: Options, array: Array, rows: Rows) -> int:
    """Return K if the fullest covariance can identify so many sources, or the slots of a count."""
    method = options.resolve(array).method if options.method != "ml" else None
    assert rows.looks is not None
    rank = _rank(method, array, int(rows.looks.max(initial=0)))
    most = array.sky.identifiable(rank)
    if options.num_sources is not None:
        return check_num_sources(options.num_sources, array, most)
    # Only the search can count past the sources that a solver holds.
    limit = options.rule.max_sources
    return array.sky.identifiable(
        rank, limit if method is None or method.effort else min(most, limit)
    )


def _rank(method: Method | None, array: Array, looks: int) -> int:
    # A solver without Refine sees one snapshot, whatever it is given.
    return 1 if method is not None and method.differentiable else looks or array.num_sensors


def solve_covariances(request: Request, rows: Rows, slots: int) -> tuple[Sources, np.ndarray]:
    """Find up to `slots` sources in each covariance, and a reason (B,) as in `Batch`."""
    assert rows.looks is not None
    groups = alike(rows.looks.tolist())
    rows, parts = rows._replace(values=request.covariances(rows.values.detach())), []
    reasons = np.full(len(rows.values), "", object)
    with torch.no_grad():
        for looks, members in groups:
            for some, found, reason in _of_equal_looks(
                request, take(rows._replace(snapshots=None), members), looks, slots
            ):
                parts.append((members[some], padded(found, slots)))
                reasons[members[some]] = reason
        found = in_order(parts)
    if rows.snapshots is not None:
        y = as_double(rows.snapshots.to(request.options.device))
        y = request.snapshots(y.where(y.isfinite().all(-1, keepdim=True), 0))
        found = depending_on(y.mT, request.method, found)
    return found, reasons


def _of_equal_looks(
    request: Request, rows: Rows, looks: int, slots: int
) -> Iterator[tuple[np.ndarray, Sources, object]]:
    """Yield the indices, the sources and the reasons of each batch of covariances of one kind."""
    options, method, R, L = request.options, request.method, rows.values, looks or None
    array, K = method.array, options.num_sources and slots
    largest = R.abs().amax((1, 2))
    is_usable = ((largest > 0) & largest.isfinite()).numpy(force=True)
    if len(blank := np.flatnonzero(~is_usable)):
        status = torch.where(largest[blank] == 0, Status.ALL_ZERO, Status.NOT_FINITE)
        yield blank, unusable(status, slots), ""
    if not len(usable := np.flatnonzero(is_usable)):
        return
    try:
        slots = check_identifies(array, _rank(method, array, looks), K, slots)
    except TooFewChannels as fault:
        if request.live is not None:
            raise
        yield usable, too_few(len(usable), slots, R.device), str(fault)
        return
    level = R.diagonal(dim1=1, dim2=2).abs().mean(-1).sqrt() * largest.new_tensor(rows.scale)
    noise = None if rows.noise is None else (level.new_tensor(rows.noise.power) / level**2)[usable]
    directions = max(method.directions, array.sky.grid_size)
    for kind in kinds_of(R[usable] / largest[usable, None, None], L, array, options.rule, noise):
        size = max(_BATCH_ENTRIES // (directions * kind.observed.Y.shape[-1]), 1)
        for start in range(0, len(kind.rows), size):
            some = take(kind, np.arange(len(kind.rows))[start : start + size])
            index = usable[some.rows]
            if rows.starts is not None:
                points = array.sky.cosines(level.new_tensor(rows.starts[index, None]))
                some = some._replace(observed=some.observed._replace(starts=points))
            found = _no_surer_than_noise(_fit(method, some, K, slots), some, array.sky, L)
            found = with_signals(found, some, array, L)
            found = found._replace(amplitude=found.amplitude.abs() * level[index, None] + 0j)
            yield index, *_against_eigenvalues(found, some, array.sky, K is None)


def _against_eigenvalues(
    found: Sources, kind: Kind, sky: Sky, were_counted: bool
) -> tuple[Sources, list[str]]:
    """Flag the sources that disagree with the clear eigenvalues, and give each row its reason."""
    ranks, columns = kind.clear.tolist(), kind.observed.Y.shape[-1]
    clear = found.count.new_tensor(ranks)
    # Coherent sources share an eigenvalue, which holds no more than one snapshot does.
    most = clear.new_tensor([sky.identifiable(rank or columns, MOST_COUNTED) for rank in ranks])
    found = found._replace(
        poor_fit=found.poor_fit | (found.count < clear),
        ambiguous=found.ambiguous | (found.count > most),
        truncated=found.truncated | (found.count < clear.new_tensor(kind.visible)) & were_counted,
    )
    is_explained = (found.count == clear) & ((found.signal_residual < FLOOR) | (clear == 0))
    each = zip(is_explained.tolist(), found.count.tolist(), ranks, strict=True)
    return found, [
        "" if ok else doubts.of_covariance(K, rank, were_counted) for ok, K, rank in each
    ]


def _fit(method: Method, kind: Kind, K: int | None, slots: int) -> Sources:
    """Fit K sources to each covariance of a kind, or count them."""
    N, Y = method.array.num_sensors, kind.observed.Y
    if K is None and not kind.most:
        return no_sources(len(Y), slots, Y.device)
    is_faint = kind.regime is Regime.FAINT
    strategy = one_by_one if method.effort and is_faint else jointly
    manifold = manifold_of(method.array, Y.dtype, Y.device)
    locate = partial(strategy, method) if kind.distinct else _once_each(partial(strategy, method))

    def solve(observed: Observation, count: int) -> Sources:
        return method.assess(observed, locate(observed, count), marks_weak=K is not None)

    def fit(observed: Observation) -> Sources:
        if K is not None:
            return solve(observed, K)
        # Only the search can try more sources than it could report.
        most = min(kind.most, slots + method.is_compiled)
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
    """Remember answers, so that a covariance is searched once for each K, however often counted."""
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
    """Widen the error bars to the noise that was stated, or that the weak columns show.

    On a few sensors, the strong columns can leave less than that by chance.
    """
    observed = kind.observed
    powers, strong = power(observed.Y).sum(1), observed.signal_columns or 0
    is_measured = num_snapshots and strong < powers.shape[1]
    if kind.regime is not Regime.CLEAR or not (is_measured or kind.noise is not None):
        return found
    degrees = sky.residual_dof(found.count, observed.looks).clamp_min(0.5)
    assumed = found.signal_residual * powers[:, :strong].sum(-1) / degrees
    shown = powers[:, strong:].mean(-1) if is_measured else 0 * assumed
    shown = shown if kind.noise is None else shown.maximum(kind.noise)
    shown = shown / (num_snapshots or 4 * observed.Y.shape[1])
    return _widened(found, (shown / assumed.clamp_min(1e-300)).clamp(1, 1e12)[:, None])


def _widened(found: Sources, factor: Tensor) -> Sources:
    """Multiply the sources' variances by a `factor` (B, K)."""
    covariance, variance = (
        found.covariance * factor[..., None, None],
        found.nearness_variance * factor,
    )
    return found._replace(covariance=covariance, nearness_variance=variance)
