"""Snapshots that each have a wavelength of their own, in groups that can be solved together."""

import warnings
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jade_torch.model.array import AmbiguityWarning, Array
from jade_torch.model.sky.shape import MIN_RADIUS

# Between the wavelengths whose grids give the search its starts, for an array of unit radius. Half
# of it moves a start by a tenth of a beamwidth.
_RUNG = 0.08


class Group(NamedTuple):
    """Snapshots that one array can solve."""

    array: Array
    members: np.ndarray | None = None  # (B,) their indices; None for all
    frequency: np.ndarray | None = None  # (B,) theirs over the array's, if they may differ


def by_wavelength(
    array: Array, wavelength: ArrayLike | None, leading: tuple[int, ...], shared: bool = False
) -> Iterator[Group]:
    """A group for each distinct wavelength, or for near ones if their grid can be `shared`."""
    if wavelength is None:
        yield Group(array)
        return
    if np.shape(wavelength) not in ((), leading):
        raise ValueError(
            f"expected one wavelength, or one per snapshot with shape {leading}, "
            f"got {np.shape(wavelength)}"
        )
    each = np.broadcast_to(np.asarray(wavelength, float), leading).ravel()
    shared = shared and array.imperfections.cables is None  # their coupling differs at each
    shortest, longest = (each.min(), each.max()) if shared and len(each) else (np.nan, np.nan)
    ratios = array.wavelength / np.array([shortest, longest]).clip(1e-300)
    if not (array.sky.oversize * ratios[0] < 1 and array.radius * ratios[1] > 1.1 * MIN_RADIUS):
        for value in np.unique(each):  # where one is impossible, `Array` says why
            yield Group(array.with_wavelength(value), np.flatnonzero(each == value))
        return
    # The ladder hangs from the array's own wavelength, so that no answer depends on its batch.
    step = 1 + _RUNG / max(array.sky.radius, 1)
    rungs = np.rint(np.log(each / array.wavelength) / np.log(step))
    for rung in np.unique(rungs):
        tuned, members = _tuned(array, step**rung), np.flatnonzero(rungs == rung)
        if tuned.sky.lobes.are_grating and not array.sky.lobes.are_grating:
            array.with_wavelength(each[members].min())  # which warns of it
        yield Group(tuned, members, tuned.wavelength / each[members])


@lru_cache(maxsize=64)
def _tuned(array: Array, ratio: float) -> Array:
    with warnings.catch_warnings(action="ignore", category=AmbiguityWarning):
        return array.with_wavelength(array.wavelength * max(ratio, array.sky.oversize))
