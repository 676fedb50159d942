"""Calibration: fit the coupling C of y = s·C·a(direction) to pilots of unknown amplitude s."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.diagnosis import doubts
from jade_torch.estimation.snapshots import estimate
from jade_torch.estimation.wavelengths import by_wavelength
from jade_torch.model.array import Array, changed
from jade_torch.model.directions import great_circle, to_direction
from jade_torch.model.normalise import check_snapshots, normalise
from jade_torch.model.status import Status
from jade_torch.results import boundary
from jade_torch.runtime import on_host

Model = Literal["auto", "gains", "coupling"]
_FOLDS = 6
# How hard the coupling is pulled toward the gains, in pilots' worth; simplest model first.
_PULLS = (10.0, 1.0, 0.1, 0.01)
# A richer model must cut the left-out misfit by this factor to be preferred.
_WORTHWHILE = 0.9
_MAX_SWEEPS = 300
_FAR_OFF, _HARMLESS = 25.0, 10.0  # degrees


class _Pilots(NamedTuple):
    y: np.ndarray  # (P, N) complex, each with ‖y‖² = N
    a: np.ndarray  # (P, N) complex: the ideal responses
    toward: np.ndarray  # (P, 3) unit vectors
    wavelength: np.ndarray  # (P,)
    direction: np.ndarray  # (P,): equal for pilots that repeat a direction

    def where(self, mask: np.ndarray) -> "_Pilots":
        return _Pilots(*(field[mask] for field in self))


def calibrate(
    pilots: ArrayLike | Tensor,
    array: Array,
    azimuth: ArrayLike,
    elevation: ArrayLike,
    *,
    model: Model = "auto",
    wavelength: ArrayLike | None = None,
) -> Array:
    """Return `array` with the coupling that its pilots show, in place of any it had.

    Args:
        pilots: (P, N) snapshots of one source each, at any amplitude and phase.
        array: the nominal geometry.
        azimuth, elevation: (P,), or one for all, in degrees.
        model: "gains" for a diagonal C, "coupling" for a full one, or "auto" for whichever best
            predicts left-out pilots.
        wavelength: (P,) one per pilot, in place of the array's own.
    """
    coupling = _fit(_prepare(pilots, array, azimuth, elevation, wavelength), model)
    return changed(array, replace(array.departures.known, coupling=coupling))


def calibration_errors(
    pilots: ArrayLike | Tensor,
    array: Array,
    azimuth: ArrayLike,
    elevation: ArrayLike,
    *,
    model: Model = "auto",
    wavelength: ArrayLike | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each usable pilot's great-circle error in degrees, before and after `calibrate`.

    Each is judged by a calibration that saw no pilot from its direction.
    """
    known = _prepare(pilots, array, azimuth, elevation, wavelength)
    if _num_directions(known) < 2:
        raise ValueError("leaving pilots out takes pilots from two directions or more")
    after = np.empty(len(known.y))
    for held in _folds(known):
        coupling = _fit(known.where(~held), model, check=False)
        calibrated = changed(array, replace(array.departures.known, coupling=coupling))
        after[held] = _errors(known.where(held), calibrated)
    return _errors(known, array), after


def is_useless(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether errors from `calibration_errors` show a fit that is far off, or does clear harm."""
    return bool(np.median(after) > min(_FAR_OFF, max(1.5 * np.median(before), _HARMLESS)))


def _prepare(
    pilots: ArrayLike | Tensor,
    array: Array,
    azimuth: ArrayLike,
    elevation: ArrayLike,
    wavelength: ArrayLike | None,
) -> _Pilots:
    azimuth, elevation, wavelength = map(on_host, (azimuth, elevation, wavelength))
    values = boundary.as_numbers(pilots, "the pilots")
    check_snapshots(values.shape, array.num_sensors)
    y = boundary.as_complex(values, torch.device("cpu")).detach().to(torch.complex128)
    y, _, status = normalise(y.reshape(-1, array.num_sensors))
    if {np.shape(azimuth), np.shape(elevation)} - {(), (1,), (len(y),)}:
        raise ValueError(
            f"expected an azimuth and an elevation for each of {len(y)} pilots, "
            f"got shapes {np.shape(azimuth)} and {np.shape(elevation)}"
        )
    angles = np.array([np.broadcast_to(angle, len(y)) for angle in (azimuth, elevation)], float)
    if not (np.isfinite(angles).all() and (np.abs(angles[1]) <= 90).all()):
        raise ValueError("the pilots' angles must be finite, with elevations of -90 to 90 degrees")
    if not (status == Status.OK).any():
        raise ValueError("no pilot is usable: each is all zero or holds a NaN")

    a, wavelengths = np.empty(y.shape, complex), np.empty(len(y))
    ideal = changed(array, array.departures.known)
    for tuned, members, _ in by_wavelength(ideal, wavelength, (len(y),)):
        rows = slice(None) if members is None else members
        a[rows], wavelengths[rows] = tuned.steering(*angles[:, rows]), tuned.wavelength
    toward = to_direction(*torch.from_numpy(angles)).numpy()
    direction = np.unique(toward.round(4) + 0.0, axis=0, return_inverse=True)[1].ravel()
    return _Pilots(y.numpy(), a, toward, wavelengths, direction).where(
        (status == Status.OK).numpy()
    )


def _fit(pilots: _Pilots, model: Model, check: bool = True) -> np.ndarray:
    """C (N, N) of the model, among those allowed, that best predicts left-out pilots."""
    if model not in ("auto", "gains", "coupling"):
        raise ValueError(f"unknown model {model!r}: expected auto, gains or coupling")
    N, directions = pilots.y.shape[1], _num_directions(pilots)
    if check and model == "coupling" and directions <= N:
        raise ValueError(
            f"full coupling of {N} sensors takes pilots from more than {N} directions, got "
            f"{directions}: record more, or fit gains"
        )
    fits: list[Callable[[_Pilots], np.ndarray]] = [] if model == "coupling" else [_gains]
    if model == "coupling" or (model == "auto" and directions > N):
        fits += [partial(_coupling, pull=pull) for pull in _PULLS]
    if len(fits) == 1:
        return fits[0](pilots)
    misfits = [
        sum(_misfit(pilots.where(held), fit(pilots.where(~held))) for held in _folds(pilots))
        for fit in fits
    ]
    enough = min(misfits) / _WORTHWHILE + 1e-12
    return next(fit for fit, misfit in zip(fits, misfits, strict=True) if misfit <= enough)(pilots)


def _gains(pilots: _Pilots) -> np.ndarray:
    """With the ideal phases removed, every pilot is the vector of gains times its amplitude."""
    aligned = pilots.y * pilots.a.conj()
    gains = np.linalg.eigh(aligned.T @ aligned.conj())[1][:, -1]
    return np.diag(gains * np.sqrt(len(gains)) * np.exp(-1j * np.angle(gains.sum())))


def _coupling(pilots: _Pilots, pull: float) -> np.ndarray:
    """Alternate least squares over the amplitudes and over C, pulled toward the gains alone."""
    C = prior = _gains(pilots)
    for _ in range(_MAX_SWEEPS):
        sent = pilots.a * _amplitudes(pilots, C)
        gram = sent.T @ sent.conj() + pull * np.eye(len(C))
        previous, C = C, np.linalg.solve(gram.T, (pilots.y.T @ sent.conj() + pull * prior).T).T
        if np.abs(C - previous).max() < 1e-5:
            break
    return C


def _amplitudes(pilots: _Pilots, C: np.ndarray) -> np.ndarray:
    response = pilots.a @ C.T
    return ((response.conj() * pilots.y).sum(-1) / (np.abs(response) ** 2).sum(-1))[:, None]


def _misfit(pilots: _Pilots, C: np.ndarray) -> float:
    return float(np.linalg.norm(pilots.y - _amplitudes(pilots, C) * (pilots.a @ C.T)) ** 2)


def _num_directions(pilots: _Pilots) -> int:
    return len(np.unique(pilots.direction))


def _folds(pilots: _Pilots) -> Iterator[np.ndarray]:
    """Masks (P,) that each hold out every pilot of some directions."""
    fold = np.unique(pilots.direction, return_inverse=True)[1] % _FOLDS
    return (fold == index for index in np.unique(fold))


def _errors(pilots: _Pilots, array: Array) -> np.ndarray:
    with doubts.ignoring_doubts():
        found = estimate(pilots.y, array, 1, method="nomp", wavelength=pilots.wavelength)
    # What the array cannot see of a pilot's direction is no error of its calibration.
    seen = (array.sky.cosines(torch.tensor(d)) for d in (found.direction[:, 0], pilots.toward))
    return great_circle(*map(array.sky.unlimited.direction, seen)).numpy()
