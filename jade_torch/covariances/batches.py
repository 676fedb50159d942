"""The sources of covariance matrices, solved in batches of those that are alike."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from jade_torch.batching import Tree, concatenate, map_tensors
from jade_torch.counting.by_trial import count_by_trial
from jade_torch.counting.penalty import MAX_COUNT
from jade_torch.covariances.eigenvalues import effective_looks, observe
from jade_torch.covariances.root_fits import jointly, one_by_one
from jade_torch.diagnosis import doubts
from jade_torch.diagnosis.dead_channels import dead_channels, live_channels
from jade_torch.methods.fitting import find_sources
from jade_torch.methods.registry import Located, Method, bind
from jade_torch.model.array import Array, check_num_sources
from jade_torch.model.manifold import manifold_of
from jade_torch.model.sky.base import Sky
from jade_torch.model.status import Status
from jade_torch.results.sources import Observation, Outcome, Sources, padded, unusable
from jade_torch.search.descent import Seen
from jade_torch.solver.ialm import Solver
from jade_torch.storage import PathLike

_RECOUNTS = 2
_BATCH_ENTRIES = 2**20  # matrices times columns times directions


class Task(NamedTuple):
    """The arguments of `estimate` that say what to find, and how."""

    array: Array
    num_sources: int | None
    method: str | Solver
    refine: bool
    weights: PathLike | None


class _Kind(NamedTuple):
    """What covariances must share to be solved together."""

    dead: tuple[int, ...]
    slots: int
    columns: int
    signal_columns: int
    looks: int
    distinct: int  # the columns that stand out of the noise


def solve_covariances(
    task: Task, covariances: Sequence[Tensor], num_snapshots: Sequence[int | None]
) -> list[Outcome]:
    """An outcome for each covariance (N, N), complex128, that averages so many snapshots."""
    N, methods = task.array.num_sensors, {}
    outcomes: dict[int, Outcome] = {}
    batches = defaultdict(list)
    for index, (R, L) in enumerate(zip(covariances, num_snapshots, strict=True)):
        dead = dead_channels(R.diagonal().real.cpu().numpy(), L or 4 * N)
        live = live_channels(task.array, dead, task.method)
        if dead not in methods:
            array = task.array.subset(live) if dead else task.array
            methods[dead] = bind(task.method, array, task.refine, task.weights)
        R, slots = R[live][:, live] if dead else R, _slots(methods[dead], task.num_sources, L)
        if not 0 < (largest := float(R.abs().max())) < math.inf:
            status = Status.ALL_ZERO if largest == 0 else Status.NOT_FINITE
            outcomes[index] = Outcome(
                unusable(torch.tensor([status], device=R.device), slots), dead
            )
            continue
        level, R = R.diagonal().abs().mean().sqrt(), R / largest
        observed, distinct, clear = observe(R, L, slots, task.array.sky.moves)
        kind = _Kind(dead, slots, observed.Y.shape[-1], *observed[1:3], distinct)
        batches[kind].append((index, observed, level, clear))

    for kind, members in batches.items():
        method = methods[kind.dead]
        size = max(_BATCH_ENTRIES // (method.directions * kind.columns), 1)
        for start in range(0, len(members), size):
            indices, observations, levels, ranks = zip(*members[start : start + size], strict=True)
            found = _fit(method, concatenate(observations), kind, task.num_sources)
            judge = partial(_judged, kind, method.array.sky)
            outcomes.update(zip(indices, map(judge, found, levels, ranks), strict=True))
    return [outcomes[index] for index in sorted(outcomes)]


def _slots(method: Method, num_sources: int | None, num_snapshots: int | None) -> int:
    array, N = method.array, method.array.num_sensors
    # A solver without Refine sees one snapshot, whatever it is given.
    most = (
        array.max_sources if method.differentiable else array.sky.identifiable(num_snapshots or N)
    )
    if num_sources is None:
        return min(most, MAX_COUNT)
    return check_num_sources(num_sources, array, most)


def _judged(kind: _Kind, sky: Sky, found: Sources, level: Tensor, clear: int) -> Outcome:
    """Set the sources of one covariance against its `clear` eigenvalues."""
    count = int(found.count)
    found = found._replace(
        amplitude=found.amplitude.abs() * level + 0j,
        poor_fit=found.poor_fit | (count < clear),
        # Coherent sources share an eigenvalue, which holds no more than one snapshot does.
        ambiguous=found.ambiguous | (count > sky.identifiable(clear or kind.columns)),
    )
    why_poor = doubts.GEOMETRY if clear else doubts.NOISE
    return Outcome(found, kind.dead, doubts.MORE_SOURCES if count < clear else why_poor)


def _fit(method: Method, observed: Observation, kind: _Kind, K: int | None) -> list[Sources]:
    """Fit K sources to each covariance of a batch, or count them."""
    N = method.array.num_sensors
    solved: dict[tuple[int, bytes], Located] = {}
    is_faint = not kind.distinct and observed.looks >= 2 * N
    strategy = one_by_one if method.searches and is_faint else jointly
    manifold = manifold_of(method.array, observed.Y.dtype, observed.Y.device)

    def locate(seen: Seen, K: int, _: Tensor | None) -> Located:
        """Each covariance is searched once for each K, however often it is counted."""
        keys = [(K, Y.numpy(force=True).tobytes()) for Y in seen.Y]
        if new := [row for row, key in enumerate(keys) if key not in solved]:
            found = _split(strategy(method, seen.Y[new], K))
            solved.update(zip([keys[row] for row in new], found, strict=True))
        return concatenate([solved[key] for key in keys])

    def fit(observed: Observation) -> Sources:
        columns = method._replace(locate=locate)
        if K is not None:
            return find_sources(columns, observed, K)
        solve = partial(find_sources, columns, counted=True)
        most = min(
            max(manifold.sky.identifiable(observed.signal_columns), kind.distinct), kind.slots
        )
        return padded(
            count_by_trial(solve, method.array, observed, most, kind.distinct), kind.slots
        )

    def recounted(found: Sources, observed: Observation) -> Sources:
        # Fewer looks can lower the count, which leaves more unexplained, and so on.
        for _ in range(0 if kind.distinct else _RECOUNTS):
            points = manifold.sky.cosines(found.direction[:, : int(found.count)].nan_to_num())
            if (looks := effective_looks(manifold, observed, points)) == observed.looks:
                break
            observed = observed._replace(looks=looks)
            found = fit(observed)
        return _inflated(found, N, manifold.gain) if is_faint else found

    return list(map(recounted, _split(fit(observed)), _split(observed)))


def _inflated(found: Sources, num_sensors: int, gain: float) -> Sources:
    """The fitted powers include the noise in each beam, which says nothing of a direction."""
    noise = found.residual / (num_sensors - found.count)
    fitted = (found.amplitude.abs() * gain).square()
    inflation = (fitted / (fitted - noise).clamp_min(1e-3 * noise)).square()
    return found._replace(covariance=found.covariance * inflation[..., None, None])


def _split(batch: Tree) -> list[Tree]:
    """Batches of one."""
    first: Any = batch
    return [map_tensors(itemgetter(slice(n, n + 1)), batch) for n in range(len(first[0]))]
