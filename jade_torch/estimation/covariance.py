"""One scene seen in many snapshots, or through its covariance."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.estimation import boundary
from jade_torch.estimation.channels import dead_channels, live_channels
from jade_torch.estimation.columns import jointly, one_by_one
from jade_torch.estimation.counting import FLOOR, MAX_COUNT, count_sources
from jade_torch.estimation.methods import bind
from jade_torch.estimation.result import Result
from jade_torch.estimation.sources import Observation, Sources, find_sources, unusable
from jade_torch.model.array import MAX_SOURCES, Array, check_num_sources, whole_number
from jade_torch.model.status import Status
from jade_torch.solver.ialm import Solver
from jade_torch.storage import PathLike

# Real channels differ in noise, so a signal eigenvalue must clear the theoretical edge by this.
_MARGIN = 2.0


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
    with boundary.gradient_mode(values, differentiable=False):
        R = boundary.as_complex(values, device).to(torch.complex128)
        if (R - R.mH).nan_to_num().abs().max() > 1e-3 * R.nan_to_num().abs().max():
            raise ValueError("the covariance is not Hermitian: expected the whole of E[y·yᴴ]")
        if (R.diagonal().real < 0).any():
            raise ValueError("the covariance has negative powers on its diagonal: check its sign")
        found, dead = _sources(R, array, num_sources, num_snapshots, method, refine, weights)
    return boundary.warn_of_poor_fit(boundary.to_result(found, values, (), dead))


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
    with boundary.gradient_mode(like, differentiable=False):
        R, used, scale = sample_covariance(pieces, array.num_sensors, device)
        found, dead = _sources(R, array, num_sources, used, **how)
        found = found._replace(amplitude=found.amplitude * scale)
    return boundary.to_result(found, like, (), dead), R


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


def _sources(
    R: Tensor,
    array: Array,
    num_sources: int | None,
    num_snapshots: int | None,
    method: str | Solver,
    refine: bool,
    weights: PathLike | None,
) -> tuple[Sources, tuple[int, ...]]:
    """The sources (a batch of one) of `R` (N, N), complex128, and its dead channels."""
    dead = dead_channels(R.diagonal().real.cpu().numpy(), num_snapshots or 4 * len(R))
    if dead:
        live = live_channels(len(R), dead, method)
        R, array = R[live][:, live], array.subset(live)
    bound, N = bind(method, array, refine, weights), len(R)
    # L snapshots hold 2NL numbers, and a source takes 2 + 2L of them.
    looks = min(num_snapshots or N, N - 2)
    most = min(max((N * looks - 1) // (looks + 1), 1), MAX_SOURCES)
    if bound.differentiable:  # a solver without Refine sees one snapshot, whatever it is given
        most = array.max_sources
    K = None if num_sources is None else check_num_sources(num_sources, array, most)
    slots = K or min(most, MAX_COUNT)

    if not R.isfinite().all() or not R.any():
        status = Status.ALL_ZERO if R.isfinite().all() else Status.NOT_FINITE
        return unusable(torch.tensor([status], device=R.device), slots), dead
    observed, distinct = _observe(R / R.abs().max(), num_snapshots, slots)
    is_ours = refine and (method in ("jade", "unrolled") or isinstance(method, Solver))
    if is_ours and not distinct and observed.looks >= 2 * N:
        bound = bound._replace(locate=partial(one_by_one, bound.locate, array))
    else:
        bound = bound._replace(locate=partial(jointly, bound.locate))
    if K is None:
        found = count_sources(bound, array, observed, slots, at_least=distinct)
    else:
        found = find_sources(bound, array, observed, K)
    level = R.diagonal().abs().mean().sqrt()
    return found._replace(amplitude=found.amplitude.abs() * level + 0j), dead


def _observe(R: Tensor, num_snapshots: int | None, most: int) -> tuple[Observation, int]:
    """The root of `R`, and how many of its columns, up to `most`, stand out of the noise."""
    N, (root, eigenvalues) = len(R), _root(R)
    rank = root.shape[-1]
    num_snapshots = num_snapshots or (rank if rank < N else 4 * N)
    if num_snapshots < 2 * N:  # too few for the eigenvalues to tell signal from noise
        return Observation(root, rank, max(num_snapshots, rank)), 0
    # Under faint sources, noise fills the diagonal, and equalising that makes the noise white.
    weight = R.diagonal().real.clamp_min(1e-12).rsqrt()
    white_root, white_eigenvalues = _root(R * weight * weight[:, None])
    distinct = _signal_rank(eigenvalues, num_snapshots, most)
    if not (distinct and _signal_rank(white_eigenvalues, num_snapshots, most)):
        return Observation(white_root, white_root.shape[-1], num_snapshots), 0
    # Averaging shrinks the noise but not the array's own errors, which are the same in every
    # snapshot. So columns that stand out of the noise are judged as one snapshot each.
    return Observation(root, distinct, distinct), distinct


def _root(R: Tensor) -> tuple[Tensor, Tensor]:
    """Y (1, N, rank) with YYᴴ ∝ R and ‖Y‖² = N, and the falling eigenvalues (N,)."""
    eigenvalues, vectors = (part.flip(-1) for part in torch.linalg.eigh(R))
    eigenvalues = eigenvalues.clamp_min(0)
    rank = int((eigenvalues > 1e-6 * eigenvalues[0]).sum())
    return (vectors * (eigenvalues / eigenvalues.mean()).sqrt())[None, :, :rank], eigenvalues


def _signal_rank(eigenvalues: Tensor, num_snapshots: int, most: int) -> int:
    """How many of the falling eigenvalues (N,), up to `most`, stand clear of those below."""
    for rank in range(most, 0, -1):
        noise, size = eigenvalues[rank:].mean(), len(eigenvalues) - rank + 1
        edge = (1 + math.sqrt(size / num_snapshots)) ** 2  # of the Marchenko-Pastur law
        threshold = max(_MARGIN * edge * noise, noise + FLOOR * eigenvalues.sum())
        if eigenvalues[rank - 1] > threshold:
            return rank
    return 0
