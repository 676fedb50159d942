"""Run a method on tensors: observation → estimator → search → amplitudes, error bars and doubts."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from jade_torch.batching import alike, in_order, take
from jade_torch.estimation.count_by_trial import count_by_trial
from jade_torch.estimation.fitting import fitted
from jade_torch.estimation.methods import Method
from jade_torch.model.sources import Located, Observation, Sources, on_device, padded
from jade_torch.model.status import Status
from jade_torch.search import ml
from jade_torch.search.records import Effort


def locate(method: Method, observed: Observation, K: int) -> Located:
    """The directions of K sources in `observed.Y` (B, N, L), which has ‖Y‖² = N."""
    array = method.array
    if method.effort is None:
        assert method.estimator is not None
        points, status = method.estimator(observed, K)
        # Without a search, all that is known of rivals is whether a grating lobe is in view.
        return Located(points, status, array.sky.has_alias(points.detach()).any(-1))
    # A solver sees one snapshot, whatever it is given, and only many can hold more sources.
    if method.estimator is None or array.max_sources < K:
        return ml.locate(array, observed, K, method.effort)
    points, status = method.estimator(observed, K)
    starts = _together(points[:, None].double(), observed.starts)
    found = ml.locate(array, observed._replace(starts=starts), K, method.effort)
    return found._replace(status=_worse(found.status, status))


def assess(method: Method, observed: Observation, located: Located, sifts: bool) -> Sources:
    """All that a result says of those directions. If it `sifts`, that includes which are weak."""
    if method.effort is None:
        return fitted(method.array, observed, located, sifts)
    given, K = observed._replace(starts=located.points[:, None]), located.points.shape[1]
    found = on_device(
        ml.search(method.array, given, K, Effort.AS_GIVEN, sifts=sifts), observed.Y.device
    )
    status = _worse(located.status, found.status)
    return found._replace(status=status, ambiguous=found.ambiguous | located.ambiguous)


def find_sources(method: Method, observed: Observation, K: int | None, slots: int) -> Sources:
    """Locate and assess K sources, or count up to `slots` of them."""

    def solve(observed: Observation, count: int) -> Sources:
        return assess(method, observed, locate(method, observed, count), sifts=K is not None)

    if method.estimator is None and method.effort is not None:
        asked = {"counts": K is None, "sifts": K is not None}
        found = ml.search(method.array, observed, slots, method.effort, **asked)
        return on_device(found, observed.Y.device)
    if K is not None:
        return solve(observed, K)
    if method.effort is None:
        return count_by_trial(solve, method.array, observed, slots, method.array.max_sources)
    # The search counts, and each snapshot is then solved once, for its own K.
    counted = on_device(ml.search(method.array, observed, slots, counts=True), observed.Y.device)
    parts = []
    for count, rows in alike(counted.count.tolist()):
        found = take(counted, rows)
        if count:
            starts = method.array.sky.cosines(found.direction[:, None, :count])
            solved = padded(solve(take(observed, rows)._replace(starts=starts), count), slots)
            found = solved._replace(truncated=found.truncated)
        parts.append((rows, found))
    return in_order(parts)


def _together(starts: Tensor, others: Tensor | None) -> Tensor:
    """Two sets of starts (B, S, k, D) as one, with NaN where one has fewer sources."""
    sets = [starts] if others is None else [starts, others]
    most = max(each.shape[2] for each in sets)
    return torch.cat(
        [pad(each, (0, 0, 0, most - each.shape[2]), value=torch.nan) for each in sets], 1
    )


def _worse(status: Tensor, other: Tensor) -> Tensor:
    """`status`, unless the `other` stage failed."""
    return status.where(other != Status.NUMERICAL_FAILURE, other)
