"""`estimate`: the directions in each snapshot."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.batching import choose
from jade_torch.estimation import boundary
from jade_torch.estimation.counting import MAX_COUNT, count_sources
from jade_torch.estimation.covariance import estimate_pieces
from jade_torch.estimation.methods import Method, bind
from jade_torch.estimation.result import Result
from jade_torch.estimation.sources import Observation, Sources, find_sources, no_sources, unusable
from jade_torch.model.array import Array, check_num_sources
from jade_torch.model.normalise import check_snapshots, normalise
from jade_torch.model.status import Status
from jade_torch.solver.ialm import Solver
from jade_torch.storage import PathLike

# Snapshots times directions in one batch: about what a CPU's cache holds, and more on a GPU.
BATCH_ENTRIES = {"cpu": 200_000, "cuda": 4_000_000}


def estimate(
    y: ArrayLike | Tensor,
    array: Array,
    num_sources: int | None = None,
    *,
    method: str | Solver = "jade",
    refine: bool = True,
    weights: PathLike | None = None,
    combine: bool = False,
    wavelength: ArrayLike | None = None,
    device: boundary.Device | None = None,
) -> Result:
    """Find the azimuth and elevation of the sources in each snapshot.

    Args:
        y: (..., N) complex snapshots at any scale, as NumPy or torch.
        array: the sensors.
        num_sources: K, or None to count them.
        method: "jade", "unrolled", "paper", "music", "rb-music", "lasso", "nomp", "sbl", or a
            `Solver`.
        refine: end "jade", "unrolled" or a `Solver` with `Refine`. Without it, the angles of a
            tensor are differentiable.
        weights: a weights file for "unrolled", in place of the shipped ones.
        combine: take all of `y` as snapshots of one scene, and return one estimate.
        wavelength: (...) one per snapshot, in place of the array's own.
        device: where to compute; by default, where `y` is.

    >>> array = Array.uca(16, radius=1.0)
    >>> y = array.steering(40, 30) + 0.5j * array.steering(200, 60)
    >>> estimate(y, array).azimuth[:2].round(3)
    array([ 40., 200.])
    """
    if not isinstance(array, Array):
        raise ValueError(f"expected a jade_torch.Array, got {type(array).__name__}")
    values = boundary.as_numbers(y, "the snapshots")
    check_snapshots(values.shape, array.num_sensors)
    leading, rows = tuple(values.shape[:-1]), values.reshape(-1, array.num_sensors)
    device = boundary.working_device(values, device)
    groups = by_wavelength(array, wavelength, leading)

    if combine:
        if wavelength is not None:
            raise ValueError("combined snapshots share one wavelength: give it in the array")
        pieces = (rows[start : start + 4096] for start in range(0, len(rows), 4096))
        how: dict[str, Any] = {
            "method": method,
            "refine": refine,
            "weights": weights,
            "device": device,
        }
        return boundary.warn_of_poor_fit(
            estimate_pieces(pieces, values, array, num_sources, **how)[0]
        )

    K = None if num_sources is None else check_num_sources(num_sources, array)
    slots = K or min(array.max_sources, MAX_COUNT)
    # Filling one block in place keeps small results from pinning freed memory between batches.
    sources = no_sources(len(rows), slots, device)
    for tuned, members in groups:
        bound = bind(method, tuned, refine, weights)
        # Past four sources, the search's hypotheses outweigh the grid.
        entries = bound.directions * max((K or 5) ** 2 // 16, 1)
        size = max(BATCH_ENTRIES.get(device.type, 2**20) // entries, 1)
        for start in range(0, len(rows if members is None else members), size):
            index = slice(start, start + size) if members is None else members[start : start + size]
            with boundary.gradient_mode(values, bound.differentiable):
                found = _solve(bound, tuned, boundary.as_complex(rows[index], device), K, slots)
                for whole, part in zip(sources, found, strict=True):
                    whole[index] = part
    return boundary.warn_of_poor_fit(boundary.to_result(sources, values, leading))


def _solve(method: Method, array: Array, y: Tensor, K: int | None, slots: int) -> Sources:
    """One batch (B, N), with its unusable snapshots blanked."""
    y, scale, status = normalise(y)
    observed = Observation(y[..., None])
    if K is None:
        found = count_sources(method, array, observed, slots)
    else:
        found = find_sources(method, array, observed, K)
    status = found.status.where(status == Status.OK, status)
    found = found._replace(amplitude=found.amplitude * scale.detach())
    return choose(status <= Status.ITERATION_LIMIT, found, unusable(status, slots))


def by_wavelength(
    array: Array, wavelength: ArrayLike | None, leading: tuple[int, ...]
) -> Iterator[tuple[Array, Any]]:
    """Each distinct wavelength's array, with the indices of its snapshots (None for all)."""
    if wavelength is None:
        yield array, None
        return
    if np.shape(wavelength) not in ((), leading):
        raise ValueError(
            f"expected one wavelength, or one per snapshot with shape {leading}, "
            f"got {np.shape(wavelength)}"
        )
    each = np.broadcast_to(np.asarray(wavelength, float), leading).ravel()
    for value in np.unique(each):
        yield array.with_wavelength(value), np.flatnonzero(each == value)
