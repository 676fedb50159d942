"""One scene seen in many snapshots, or through its covariance."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.estimation import boundary, doubts
from jade_torch.estimation.channels import dead_channels, live_channels
from jade_torch.estimation.columns import jointly, one_by_one
from jade_torch.estimation.counting import count_by_trial, padded
from jade_torch.estimation.methods import Located, Method, bind
from jade_torch.estimation.penalty import MAX_COUNT
from jade_torch.estimation.result import Result
from jade_torch.estimation.sources import Observation, Sources, find_sources, unusable
from jade_torch.estimation.spectrum import clear_eigenvalues, effective_looks, observe
from jade_torch.model.array import MAX_SOURCES, Array, check_num_sources, whole_number
from jade_torch.model.manifold import manifold_of
from jade_torch.model.status import Status
from jade_torch.search.descent import Seen
from jade_torch.solver.ialm import Solver
from jade_torch.storage import PathLike

_RECOUNTS = 2


def estimate_covariance(
    covariance: ArrayLike | Tensor,
    array: Array,
    num_sources: int | None = None,
    *,
    num_snapshots: int | None = None,
    method: str | Solver = "jade",
    refine: bool = True,
    weights: PathLike | None = None,
    device: boundary.Device | None = None,
) -> Result:
    """Find the sources, coherent or not, of one covariance matrix. Dead channels are left out.

    Args:
        covariance: (N, N) Hermitian, E[y·yᴴ].
        array: the sensors.
        num_sources: K, or None to count them. Sources that are not coherent may number N − 2.
        num_snapshots: how many were averaged, which sets how weak a source can be counted.
            By default 4N, or the matrix's rank if that is deficient.
        method, refine, weights, device: as in `estimate`.

    Returns:
        One estimate, of leading shape (). Its amplitudes are rms values, without a phase.
    """
    values, N = boundary.as_numbers(covariance, "the covariance"), array.num_sensors
    if tuple(values.shape) != (N, N):
        raise ValueError(f"expected a covariance of shape ({N}, {N}), got {tuple(values.shape)}")
    if num_snapshots is not None and whole_number(num_snapshots, "num_snapshots") < 1:
        raise ValueError(f"num_snapshots must be at least 1, got {num_snapshots}")
    device = boundary.working_device(values, device)
    with boundary.computing(values, differentiable=False):
        R = boundary.as_complex(values, device).to(torch.complex128)
        if (R - R.mH).nan_to_num().abs().max() > 1e-3 * R.nan_to_num().abs().max():
            raise ValueError("the covariance is not Hermitian: expected the whole of E[y·yᴴ]")
        if (R.diagonal().real < 0).any():
            raise ValueError("the covariance has negative powers on its diagonal: check its sign")
        found, dead, why = _scene(R, array, num_sources, num_snapshots, method, refine, weights)
    return doubts.warn(boundary.to_result(found, values, (), dead), array, lambda _: why)


def estimate_pieces(
    pieces: Iterable[Any],
    like: Any,
    array: Array,
    num_sources: int | None,
    *,
    device: torch.device,
    **how: Any,
) -> tuple[Result, Tensor]:
    """One estimate from all the snapshots in pieces (T, N), and their scaled covariance."""
    with boundary.computing(like, differentiable=False):
        R, used, scale = sample_covariance(pieces, array.num_sensors, device)
        found, dead, why = _scene(R, array, num_sources, used, **how)
        found = found._replace(amplitude=found.amplitude * scale)
    return doubts.warn(boundary.to_result(found, like, (), dead), array, lambda _: why), R


def sample_covariance(
    pieces: Iterable[Any], num_sensors: int, device: torch.device
) -> tuple[Tensor, int, float]:
    """Average y·yᴴ over the usable snapshots of pieces (T, N).

    Returns:
        The covariance (N, N) of y/scale, the number of snapshots in it, and the scale.
    """
    total = torch.zeros(num_sensors, num_sensors, dtype=torch.complex128, device=device)
    used, scale, any_finite = 0, 0.0, False
    for piece in pieces:
        y = boundary.as_complex(piece, device).to(torch.complex128)
        # A channel with no finite value is dead; a stray NaN costs only its own snapshot.
        live = y.isfinite().any(0)
        y = y.where(live, 0) if len(y) > 1 and live.any() else y
        y = y[y.isfinite().all(-1)]
        any_finite |= len(y) > 0
        y = y[(y != 0).any(-1)]
        if len(y):
            previous, scale = scale, max(scale, float(y.abs().max()))
            total = total * (previous / scale) ** 2 + (y / scale).mT @ (y / scale).conj()
            used += len(y)
    return total / max(used, 1) * (1 if any_finite else math.nan), used, scale


class _Scene(NamedTuple):
    sources: Sources  # a batch of one
    dead: tuple[int, ...]
    why_poor: str = doubts.NOISE


def _scene(
    R: Tensor,
    array: Array,
    num_sources: int | None,
    num_snapshots: int | None,
    method: str | Solver,
    refine: bool,
    weights: PathLike | None,
) -> _Scene:
    """The sources of `R` (N, N), complex128."""
    dead = dead_channels(R.diagonal().real.cpu().numpy(), num_snapshots or 4 * len(R))
    if dead:
        live = live_channels(len(R), dead, method)
        R, array = R[live][:, live], array.subset(live)
    bound, N = bind(method, array, refine, weights), len(R)
    # A solver without Refine sees one snapshot, whatever it is given.
    most = array.max_sources if bound.differentiable else _identifiable(N, num_snapshots or N)
    K = None if num_sources is None else check_num_sources(num_sources, array, most)
    slots = K or min(most, MAX_COUNT)
    if not R.isfinite().all() or not R.any():
        status = Status.ALL_ZERO if R.isfinite().all() else Status.NOT_FINITE
        return _Scene(unusable(torch.tensor([status], device=R.device), slots), dead)

    level, R = R.diagonal().abs().mean().sqrt(), R / R.abs().max()
    observed, distinct = observe(R, num_snapshots, slots)
    clear = clear_eigenvalues(R, num_snapshots)
    found = _fit(bound, observed, distinct, K, slots)
    count = int(found.count)
    found = found._replace(
        amplitude=found.amplitude.abs() * level + 0j,
        poor_fit=found.poor_fit | (count < clear),
        # Coherent sources share an eigenvalue, which holds no more than one snapshot does.
        ambiguous=found.ambiguous | (count > _identifiable(N, clear or observed.Y.shape[-1])),
    )
    why_poor = doubts.GEOMETRY if clear else doubts.NOISE
    return _Scene(found, dead, doubts.MORE_SOURCES if count < clear else why_poor)


def _fit(
    method: Method, observed: Observation, distinct: int, K: int | None, slots: int
) -> Sources:
    """Fit K sources, or count them, when `distinct` of the columns stand out of the noise."""
    N, solved = method.array.num_sensors, {}
    is_faint = not distinct and observed.looks >= 2 * N
    strategy = one_by_one if method.searches and is_faint else jointly

    def locate(seen: Seen, K: int, _: Tensor | None) -> Located:
        if K not in solved:
            solved[K] = strategy(method, seen.Y, K)
        return solved[K]

    columns = method._replace(locate=locate)

    def fit(observed: Observation) -> Sources:
        if K is not None:
            return find_sources(columns, observed, K)
        most = min(max(_identifiable(N, observed.signal_columns), distinct), slots)
        return padded(count_by_trial(columns, observed, most, at_least=distinct), slots)

    found, manifold = fit(observed), manifold_of(method.array, observed.Y.dtype, observed.Y.device)
    # Fewer looks can lower the count, which leaves more unexplained; that is not chased for ever.
    for _ in range(0 if distinct else _RECOUNTS):
        looks = effective_looks(manifold, observed, found.uv[:, : int(found.count)].nan_to_num())
        if looks == observed.looks:
            break
        observed = observed._replace(looks=looks)
        found = fit(observed)
    if not is_faint:
        return found
    # The fitted powers include the noise in each beam, which says nothing of a direction.
    noise = found.residual / (N - found.count)
    fitted = (found.amplitude.abs() * manifold.gain).square()
    inflation = (fitted / (fitted - noise).clamp_min(1e-3 * noise)).square()
    return found._replace(covariance=found.covariance * inflation[..., None, None])


def _identifiable(num_sensors: int, rank: int) -> int:
    """The most sources in L snapshots, which hold 2NL numbers, when each takes 2 + 2L."""
    rank = min(rank, num_sensors - 2)
    return min(max((num_sensors * rank - 1) // (rank + 1), 1), MAX_SOURCES)
