"""The one driver: it sorts rows into groups that share a request, and solves each of those."""

import warnings
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from jade_torch.batching import alike, take
from jade_torch.estimation.batch import Batch
from jade_torch.estimation.covariances.fitting import slots_for_covariances, solve_covariances
from jade_torch.estimation.request import Options, Request
from jade_torch.estimation.rows import Colour, Rows, numbers_of
from jade_torch.estimation.screening.channels import TooFewChannels, unusable_channels
from jade_torch.estimation.snapshots import slots_for_snapshots, snapshots_at_once, solve_snapshots
from jade_torch.model.array import AmbiguityWarning, Array
from jade_torch.model.sky.shape import MIN_RADIUS
from jade_torch.model.sources import no_sources, on_device, too_few

# Between the wavelengths whose grids give the search its starts, for an array of unit radius. Half
# of it moves a start by a tenth of a beamwidth.
_RUNG = 0.08


def solve(options: Options, array: Array, rows: Rows) -> Batch:
    """Find the sources in each of the `rows`. No row's answer depends on the others."""
    B, N, whole = len(rows.values), array.num_sensors, None
    are_snapshots = rows.looks is None
    slots = (slots_for_snapshots if are_snapshots else slots_for_covariances)(options, array, rows)
    if B == 1 and rows.are_alike and rows.wavelength is None:  # there is nothing to sort
        return Batch.of(solve_snapshots(options.resolve(array), rows, slots), N)
    for tuned, members in _by_wavelength(options, array, rows):
        request = options.resolve(tuned)
        size = snapshots_at_once(request) if are_snapshots else max(B, 1)
        for start in range(0, len(members), size):
            index = members[start : start + size]
            part = rows if len(index) == B else take(rows, index)
            for some, found in _by_sensors(request, tuned, part, slots):
                if len(found.reason) == B:
                    return found
                # Filling one block in place keeps small results from pinning freed memory.
                whole = whole or Batch.of(no_sources(B, slots, options.device), N)
                parts = *on_device(found.sources, options.device), *found[1:]
                for block, solved in zip((*whole.sources, *whole[1:]), parts, strict=True):
                    block[index[some]] = solved
    return whole or Batch.of(no_sources(0, slots, options.device), N)


def _by_sensors(
    plain: Request, array: Array, rows: Rows, slots: int
) -> Iterator[tuple[Any, Batch]]:
    """Solve the rows that have the same sensors and colour of noise together; yield each set."""
    options, B, N = plain.options, len(rows.values), array.num_sensors
    if rows.are_alike:
        yield slice(None), Batch.of(solve_snapshots(plain, rows, slots), N)
        return
    masked = np.zeros((B, N), bool) if rows.mask is None else ~rows.mask
    left_out = np.zeros((B, N), bool) if rows.left_out is None else rows.left_out
    colours = [None] if rows.noise is None else rows.noise.colours
    causes = np.full(B, "", object)
    if rows.looks is not None:
        R, known = rows.values.numpy(force=True), masked | left_out
        unusable, causes = unusable_channels(R, rows.looks, array, options.method, known)
        left_out = unusable & ~masked
    # A method that takes gaps solves snapshots together whatever their masks.
    has_gaps = rows.looks is None and plain.method.takes_gaps and all(map(_is_diagonal, colours))
    absent = left_out if has_gaps else left_out | masked
    indices = np.zeros(B, int) if rows.noise is None else rows.noise.colour
    are_alike = not (absent.any() or np.ptp(indices))
    keys = zip(map(bytes, absent), indices.tolist(), strict=True)
    for some in [np.arange(B)] if are_alike else [members for _, members in alike(keys)]:
        colour = colours[indices[some[0]]]
        group = rows if len(some) == B else take(rows, some)
        channels, reason = numbers_of(absent[some[0]]), np.full(len(some), "", object)
        try:
            is_plain = not channels and colour is None
            request = plain if is_plain else options.resolve(array, channels, colour)
            if rows.looks is None:
                group = group if has_gaps else group._replace(mask=None)
                found = solve_snapshots(request, group, slots)
            else:
                found, reason = solve_covariances(request, group, slots)
        except TooFewChannels as fault:
            found = too_few(len(some), slots, options.device)
            reason[left_out[some].any(-1)] = str(fault)  # a mask is the user's own doing
        yield some, Batch(found, left_out[some], reason).doubted(causes[some])


def _is_diagonal(colour: Colour | None) -> bool:
    return colour is None or not np.triu(colour, 1).any()


def _by_wavelength(
    options: Options, array: Array, rows: Rows
) -> Iterator[tuple[Array, np.ndarray]]:
    """Yield the array at each wavelength of the rows, with the indices of those that it serves."""
    if (each := rows.wavelength) is None:
        yield array, np.arange(len(rows.values))
        return
    # The search takes each snapshot at its own wavelength, so near ones can share a grid. Its
    # gradient does not, and cables give each wavelength a coupling of its own.
    is_search = options.method == "ml" or (options.method == "jade" and options.refine)
    is_shared = is_search and rows.looks is None and not options.differentiable
    is_shared = is_shared and array.imperfections.cables is None and len(each) > 0
    shortest, longest = (each.min(), each.max()) if is_shared else (np.nan, np.nan)
    ratios = array.wavelength / np.array([shortest, longest]).clip(1e-300)
    if not (array.sky.oversize * ratios[0] < 1 and array.radius * ratios[1] > 1.1 * MIN_RADIUS):
        for value, members in alike(each.tolist()):  # where one is impossible, `Array` says why
            yield array.with_wavelength(value), members
        return
    # The ladder hangs from the array's own wavelength, so that no row's rung depends on its batch.
    step = 1 + _RUNG / max(array.sky.radius, 1)
    rungs = np.rint(np.log(each / array.wavelength) / np.log(step))
    for rung in np.unique(rungs):
        tuned, members = _tuned(array, step**rung), np.flatnonzero(rungs == rung)
        if tuned.sky.lobes.are_grating and not array.sky.lobes.are_grating:
            array.with_wavelength(each[members].min())  # which warns of it
        yield tuned, members


@lru_cache(maxsize=64)
def _tuned(array: Array, ratio: float) -> Array:
    with warnings.catch_warnings(action="ignore", category=AmbiguityWarning):
        return array.with_wavelength(array.wavelength * max(ratio, array.sky.oversize))
