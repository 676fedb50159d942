"""The last word of a solver that has a prior, on the sources that were found in single snapshots.

The count and the flags stay those of the best fit, since their tests assume one.
"""

from torch import Tensor

from jade_torch.batching import alike, choose, in_order, take
from jade_torch.estimation.fitting import manifold_for, strongest_first
from jade_torch.estimation.methods import Method
from jade_torch.model.sources import Observation, Sources, padded, sources_at
from jade_torch.model.status import Status


def revised(method: Method, observed: Observation, found: Sources, K: int | None) -> Sources:
    """`found`, with the directions, error bars and amplitudes of the trained layers."""
    if K is not None:
        return _revised(method, observed, found, K)
    groups = alike(found.count.tolist())
    return in_order([(r, _revised(method, *take((observed, found), r), n)) for n, r in groups])


def _revised(method: Method, observed: Observation, found: Sources, K: int) -> Sources:
    solver, sky, searched = method.solver, method.array.sky, method.effort is not None
    assert solver is not None
    assert solver.correction is not None
    # The search's lone source is at the bound, and has no other to learn from.
    if not 1 + searched <= K <= solver.max_sources:
        return found
    manifold, y = manifold_for(method.array, observed), observed.Y
    is_found = found.direction[:, :K].isfinite().flatten(1).all(-1)
    points: Tensor = sky.cosines(found.direction[:, :K].nan_to_num())
    status = found.status
    if searched:
        points = solver.polish(manifold, y, points)
        failed = is_found & points.isnan().flatten(1).any(-1)
        status = status.masked_fill(failed, Status.NUMERICAL_FAILURE)
    points, bars, amplitude = solver.correction(manifold, y, points.nan_to_num())
    toward, bars, amplitude = strongest_first(method.array, points, bars, amplitude / manifold.gain)
    kept = "count", "residual", "signal_residual", "ambiguous", "truncated"
    overall = {name: getattr(found, name) for name in kept} | {"status": status}
    new = sources_at(method.array, observed, toward, bars, amplitude, found.weak[:, :K], **overall)
    return choose(is_found, padded(new, found.weak.shape[1]), found)
