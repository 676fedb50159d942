"""Scenes of many snapshots and covariances as rows, each examined for its own faults."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from jade_torch.batching import take
from jade_torch.estimation.batch import Batch
from jade_torch.estimation.covariances.average import Average, covariances_of, with_motion
from jade_torch.estimation.driver import solve
from jade_torch.estimation.request import Options
from jade_torch.estimation.result import as_complex, computing
from jade_torch.estimation.rows import Rows, numbers_of, with_gaps
from jade_torch.estimation.screening.channels import can_spare, working_array
from jade_torch.estimation.screening.detector import FaultDetector, examine_covariance
from jade_torch.estimation.screening.faults import Fault, channels_with, doubt_for, renumbered
from jade_torch.estimation.screening.receivers import (
    FEWEST_SAMPLES,
    clipped_shares,
    clipping_faults,
)
from jade_torch.model.array import Array
from jade_torch.tensors import on_host

_EXAMINED = 2**16  # snapshots, among which the sample that is examined for faults lies
ENTRIES = 2**20  # of the covariances in a batch
# From a row, its live channels and their array, to the faults of those channels.
Examine = Callable[[int, list[int], Array], Sequence[Fault]]


def of_averages(averages: Sequence[Average], device: torch.device, rows: Rows) -> Rows:
    """Return `rows` with the covariances of these averages as their values."""
    looks, scale = np.array([a.used for a in averages]), np.array([a.scale for a in averages])
    return rows._replace(values=covariances_of(averages).to(device), looks=looks, scale=scale)


def of_matrices(R: Any, looks: int | None, device: torch.device, rows: Rows) -> Rows:
    """Return `rows` with a user's covariances (B, N, N) as their values, if they can be such."""
    R = as_complex(R, device).to(torch.complex128)
    if (R.diagonal(dim1=1, dim2=2).real < 0).any():
        raise ValueError("the covariance has negative powers on its diagonal: check its sign")
    return rows._replace(values=R, looks=np.full(len(R), looks or 0), scale=np.ones(len(R)))


def solve_scenes(options: Options, array: Array, rows: Rows) -> Batch:
    """Find the sources of scenes, whose snapshots (B, L, N) are the values of the `rows`."""

    def solved(part: Rows) -> Batch:
        y = part.values if part.mask is None else with_gaps(part.values, part.mask[:, None])
        averages = [Average(array.num_sensors).add(scene) for scene in y]
        part = of_averages(averages, options.device, part)
        if options.differentiable and torch.is_grad_enabled() and y.requires_grad:
            part = part._replace(snapshots=y)

        def examine(row: int, live: list[int], working: Array) -> Sequence[Fault]:
            detector = FaultDetector.of_snapshots(working)
            detector.look(on_host(y[row, :_EXAMINED])[:, live])
            return detector.faults

        def clipping(row: int, live: list[int], _: Array) -> Sequence[Fault]:
            return clipping_faults(clipped_shares(on_host(y[row, :_EXAMINED])[:, live]))

        can_lag = y.shape[1] >= FEWEST_SAMPLES
        found = _examined(options, array, part, examine, examine if can_lag else clipping)
        return with_motion(found, [a.thinned for a in averages], array, part)

    return _in_parts(solved, options, rows)


def solve_matrices(options: Options, array: Array, rows: Rows, looks: int | None) -> Batch:
    """Find the sources of a user's covariances (B, N, N), which are the values of the `rows`."""

    def solved(part: Rows) -> Batch:
        R = as_complex(part.values, options.device).to(torch.complex128)
        skew, whole = (M.nan_to_num().abs().amax((1, 2)) for M in (R - R.mH, R))
        if (skew > 1e-3 * whole).any():
            raise ValueError("the covariance is not Hermitian: expected the whole of E[y·yᴴ]")

        def examine(row: int, live: list[int], working: Array) -> Sequence[Fault]:
            return examine_covariance(on_host(R[row])[np.ix_(live, live)], working, looks).faults

        return _examined(options, array, of_matrices(R, looks, options.device, part), examine)

    return _in_parts(solved, options, rows)


def _in_parts(solved: Callable[[Rows], Batch], options: Options, rows: Rows) -> Batch:
    B, N = len(rows.values), rows.values.shape[-1]
    with computing(rows.values, options.differentiable):
        if B * N**2 <= ENTRIES or B == 1:
            return solved(rows)
        parts = np.array_split(np.arange(B), min(B * N**2 // ENTRIES + 1, B))
        return Batch.in_order([(some, solved(take(rows, some))) for some in parts])


def _examined(
    options: Options,
    array: Array,
    rows: Rows,
    examine: Examine,
    if_explained: Examine | None = None,
) -> Batch:
    """Solve the rows, seek a fault in each that is not explained, and leave out what is noise.

    Clipping and lags can add ghosts that fit as well as sources do, so `if_explained` looks at the
    other rows that have several.
    """
    batch = solve(options, array, rows)
    present = np.ones_like(batch.left_out) if rows.mask is None else rows.mask
    left_out, faults = batch.left_out.copy(), {}
    for row, count in enumerate(batch.sources.count.tolist()):
        if not (look := examine if batch.reason[row] else if_explained if count > 1 else None):
            continue
        live = list(numbers_of(present[row]))
        tuned = array if rows.wavelength is None else array.with_wavelength(rows.wavelength[row])
        if (working := working_array(tuned, live)) is not None:
            faults[row] = renumbered(look(row, live, working), live)
            noisy = np.isin(np.arange(array.num_sensors), channels_with(faults[row], "noisy"))
            absent = numbers_of(noisy | left_out[row] | ~present[row])
            left_out[row] |= noisy & can_spare(tuned, absent, options.method)
    if (is_changed := (left_out != batch.left_out).any(-1)).any():
        kept, again = np.flatnonzero(~is_changed), np.flatnonzero(is_changed)
        mended = solve(options, array, take(rows._replace(left_out=left_out), again))
        batch = Batch.in_order([(kept, take(batch, kept)), (again, mended)])
    each = enumerate(zip(batch.sources.count.tolist(), batch.left_out, strict=True))
    return batch.doubted([doubt_for(faults.get(row, ()), *one) for row, one in each])
