"""Snapshots that each have a wavelength of their own, in groups that can be solved together."""

import warnings
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jade_torch.model.array import AmbiguityWarning, Array


class Group(NamedTuple):
    """Snapshots that one array can solve."""

    array: Array
    members: np.ndarray | None = None  # (B,) their indices; None for all
    zoom: np.ndarray | None = None  # (B,) the array's wavelength over theirs, if they differ


def by_wavelength(
    array: Array, wavelength: ArrayLike | None, leading: tuple[int, ...], shared: bool = False
) -> Iterator[Group]:
    """A group for each distinct wavelength, or for near ones if they can be `shared`."""
    if wavelength is None:
        yield Group(array)
        return
    if np.shape(wavelength) not in ((), leading):
        raise ValueError(
            f"expected one wavelength, or one per snapshot with shape {leading}, "
            f"got {np.shape(wavelength)}"
        )
    each = np.broadcast_to(np.asarray(wavelength, float), leading).ravel()
    if not (shared and len(each) and array.sky.can_zoom) or array.departures.is_directional:
        for value in np.unique(each):
            yield Group(array.with_wavelength(value), np.flatnonzero(each == value))
        return
    for extreme in {each.min(), each.max()}:  # these raise and warn for all
        array.with_wavelength(extreme)
    # The ladder hangs from the array's own wavelength, so that no answer depends on its batch.
    step = 1 + 0.1 / max(array.sky.radius / 2, 1)
    rungs = np.floor(np.log(each / array.wavelength) / np.log(step) + 1e-9)
    for rung in np.unique(rungs):
        tuned, members = _tuned(array, step**rung), np.flatnonzero(rungs == rung)
        zoom = tuned.wavelength / each[members]
        yield Group(tuned, members, None if (zoom == 1).all() else zoom)


@lru_cache(maxsize=64)
def _tuned(array: Array, ratio: float) -> Array:
    with warnings.catch_warnings(action="ignore", category=AmbiguityWarning):
        return array.with_wavelength(array.wavelength * max(ratio, array.sky.oversize))
