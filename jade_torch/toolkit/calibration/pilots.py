"""Pilots: snapshots of one source each, with the direction that it lay in."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.batching import alike
from jade_torch.benchmark.baselines.sparse import nomp
from jade_torch.estimation.result import as_complex, as_numbers
from jade_torch.model.array import Array
from jade_torch.model.directions import great_circle, to_angles, to_direction
from jade_torch.model.normalise import check_snapshots, normalise
from jade_torch.model.sky.near import NO_SPAN
from jade_torch.model.status import Status
from jade_torch.tensors import on_host

_FOLDS = 6
_BATCH = 2048
_SAMPLE = 2000
_NONE_USABLE = "no pilot is usable: each is all zero or holds a NaN"


class Pilots(NamedTuple):
    """P of them."""

    y: np.ndarray  # (P, N) complex, with ‖y‖² = N for a weight of 1
    toward: np.ndarray  # (P, 3) unit vectors
    wavelength: np.ndarray  # (P,)

    def where(self, rows: np.ndarray) -> "Pilots":
        """Select some pilots, by a mask or by indices."""
        return Pilots(*(field[rows] for field in self))

    @property
    def direction(self) -> np.ndarray:
        """A number (P,) from 0 for each pilot, which those that repeat a direction share."""
        return np.unique(self.toward.round(4) + 0.0, axis=0, return_inverse=True)[1].ravel()

    @property
    def num_directions(self) -> int:
        """How many are distinct."""
        return int(self.direction.max(initial=-1)) + 1

    def folds(self) -> Iterator[np.ndarray]:
        """Masks (P,) that each hold out every pilot of some directions."""
        fold = self.direction % _FOLDS
        return (fold == index for index in np.unique(fold))

    def responses(self, array: Array) -> np.ndarray:
        """Return what `array` expects (P, N) of each pilot."""
        a, angles = np.empty_like(self.y), to_angles(torch.from_numpy(self.toward))
        for wavelength, members in alike(self.wavelength.tolist()):
            tuned = array.with_wavelength(wavelength)
            a[members] = tuned.steering(*(angle[members] for angle in angles))
        return a

    def located(self, array: Array) -> "Pilots":
        """Each with the direction in which `array` finds it."""
        toward = np.empty_like(self.toward)
        for wavelength, members in alike(self.wavelength.tolist()):
            tuned = array.with_wavelength(wavelength)
            columns = torch.from_numpy(self.y[members, :, None]).split(_BATCH)
            points = torch.cat([nomp(tuned, Y, 1)[0][:, 0] for Y in columns])
            toward[members] = tuned.sky.direction(points).numpy()
        return self._replace(toward=toward)

    def errors(self, array: Array) -> np.ndarray:
        """Return the degrees (P,) from each pilot's direction to that in which `array` finds it."""
        # What the array cannot see of a direction is no error of its calibration.
        seen = (array.sky.cosines(torch.from_numpy(p.toward)) for p in (self, self.located(array)))
        return great_circle(*map(array.sky.unlimited.direction, seen)).numpy()


def usable_pilots(
    snapshots: ArrayLike | Tensor,
    array: Array,
    azimuth: ArrayLike,
    elevation: ArrayLike,
    wavelength: ArrayLike | None,
) -> Pilots:
    """Check the arguments of `calibrate`, and drop snapshots that are all zero or hold a NaN."""
    if array.imperfections.span:
        raise ValueError(NO_SPAN.format("a calibration"))
    values = as_numbers(snapshots, "the pilots")
    check_snapshots(values.shape, array.num_sensors)
    y = as_complex(values, torch.device("cpu")).detach().to(torch.complex128)
    y, _, status = normalise(y.reshape(-1, array.num_sensors))
    wavelength = array.wavelength if wavelength is None else on_host(wavelength)
    if np.shape(wavelength) not in ((), (len(y),)):
        raise ValueError(
            f"expected one wavelength, or one per snapshot with shape {(len(y),)}, "
            f"got {np.shape(wavelength)}"
        )
    each = np.broadcast_to(np.asarray(wavelength, float), len(y))
    pilots = Pilots(y.numpy(), directions_of(azimuth, elevation, len(y)), each)
    return pilots.where((status == Status.OK).numpy())


def directions_of(azimuth: ArrayLike, elevation: ArrayLike, count: int) -> np.ndarray:
    """Unit vectors (count, 3), from angles in degrees for each or for all."""
    azimuth, elevation = on_host(azimuth), on_host(elevation)
    if {np.shape(azimuth), np.shape(elevation)} - {(), (1,), (count,)}:
        raise ValueError(
            f"expected an azimuth and an elevation for each of {count} pilots, "
            f"got shapes {np.shape(azimuth)} and {np.shape(elevation)}"
        )
    angles = np.array([np.broadcast_to(angle, count) for angle in (azimuth, elevation)], float)
    if not (np.isfinite(angles).all() and (np.abs(angles[1]) <= 90).all()):
        raise ValueError("the pilots' angles must be finite, with elevations of -90 to 90 degrees")
    return to_direction(*torch.from_numpy(angles)).numpy()


def combined(pieces: Iterable[Pilots]) -> Pilots:
    """One pilot for each direction and wavelength: the principal axis of its repeats.

    Memory follows the number of those, however many repeats there are.
    """
    roots: dict[tuple[float, ...], np.ndarray] = {}  # of each one's covariance
    for piece in pieces:
        labels = np.c_[piece.toward.round(9) + 0.0, piece.wavelength]
        keys, group, sizes = np.unique(labels, axis=0, return_inverse=True, return_counts=True)
        groups = np.split(piece.y[group.ravel().argsort(kind="stable")], sizes.cumsum())
        for key, rows in zip(map(tuple, keys.tolist()), groups, strict=False):
            rows = np.vstack([roots.get(key, rows[:0]), rows])
            roots[key] = np.asarray(np.linalg.qr(rows, "r")) if len(rows) > rows.shape[1] else rows
    if not roots:
        raise ValueError(_NONE_USABLE)
    y = np.array([_principal(rows) for rows in roots.values()])
    labels = np.array(list(roots))
    return Pilots(y, labels[:, :3], labels[:, 3])


class Draw:
    """An even draw of at most `size` pilots from any number that pass, in bounded memory."""

    def __init__(self, size: int = _SAMPLE) -> None:
        self._size, self._rng, self._lots = size, np.random.default_rng(0), np.empty(0)
        self._kept: list[Pilots] = []

    def of(self, piece: Pilots) -> Pilots:
        """Draw from `piece`, and pass it on."""
        lots = np.concatenate([self._lots, self._rng.random(len(piece.y))])
        both = Pilots(*map(np.concatenate, zip(*self._kept, piece, strict=True)))
        lowest = lots.argsort()[: self._size]
        self._kept, self._lots = [both.where(lowest)], lots[lowest]
        return piece

    @property
    def sample(self) -> Pilots:
        """The pilots drawn so far."""
        if not len(self._lots):
            raise ValueError(_NONE_USABLE)
        return self._kept[0]


def sample_of(pieces: Iterable[Pilots], size: int = _SAMPLE) -> Pilots:
    """A `Draw` from all of them."""
    draw = Draw(size)
    for piece in pieces:
        draw.of(piece)
    return draw.sample


def _principal(rows: np.ndarray) -> np.ndarray:
    if len(rows) == 1:
        return rows[0]
    return np.linalg.svd(rows, full_matrices=False)[2][0] * np.sqrt(rows.shape[1])
