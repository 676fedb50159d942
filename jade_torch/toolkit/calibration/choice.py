"""Which model the pilots support, how it does on those left out, and why it may not fit."""

from collections.abc import Iterator
from typing import Literal, NamedTuple, get_args

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import fdtrc

from jade_torch.model.array import Array, changed
from jade_torch.model.counting import FALSE_ALARM
from jade_torch.model.directions import to_angles, to_direction
from jade_torch.model.imperfections import Cables
from jade_torch.toolkit.calibration.fit import (
    SWEEPS,
    Model,
    Response,
    amplitudes,
    fit,
    length_step,
    misfits,
    searched_lengths,
)
from jade_torch.toolkit.calibration.pilots import Pilots

Family = Literal["auto", "gains", "coupling", "pattern"]
_ORDERS = (1, 2, 4, 8, 16, 32)
_BRIEF = 40  # sweeps of a fit that is only compared
_RETUNINGS = 3  # steps of the delays, each between two fits of the rest
_FEWEST_FOR_PATTERN, _MOST_FOR_PATTERN = 6, 4000  # directions
# Models are compared on at most so many pilots, and as many more for each sensor.
_COMPARED, _PER_SENSOR = 500, 4
# A difference counts if it passes so many standard errors, and this share of the power.
_SIGNIFICANT, _NEGLIGIBLE = 2.0, 1e-7


class Trial(NamedTuple):
    """Pilots, and what `nominal` expects of them."""

    pilots: Pilots
    nominal: Array
    expected: np.ndarray  # (P, N)

    @classmethod
    def of(cls, pilots: Pilots, array: Array) -> "Trial":
        """Whatever was measured of `array` before is set aside."""
        nominal = changed(array, array.imperfections.known)
        return cls(pilots, nominal, pilots.responses(nominal))

    def where(self, rows: np.ndarray) -> "Trial":
        """Select some pilots, by a mask or by indices."""
        return Trial(self.pilots.where(rows), self.nominal, self.expected[rows])

    def at_most(self, count: int) -> "Trial":
        """Draw at most so many of the pilots at random."""
        return self.where(np.random.default_rng(0).permutation(len(self.expected))[:count])

    def fit(self, model: Model | None, sweeps: int = SWEEPS) -> Response:
        """No model leaves the array as it is."""
        if model is None:
            return Response(np.eye(self.nominal.num_sensors, dtype=complex))
        # A sweep costs the square of the number of bumps for each pilot.
        pilots, nominal, expected = self.at_most(_MOST_FOR_PATTERN) if model.order else self
        y, toward, wavelength = pilots
        if not (model.delays and np.ptp(wavelength)):
            return fit(y, expected, toward, nominal.sky, model, sweeps=sweeps)
        detuning, response = 1 / wavelength - 1 / nominal.wavelength, None
        span = np.array([wavelength.min(), wavelength.max()])
        cables = Cables(searched_lengths(y, expected, detuning), nominal.wavelength, span)
        for _ in range(_RETUNINGS):
            bare = y / cables.at(wavelength)
            response = fit(bare, expected, toward, nominal.sky, model, response, sweeps // 4)
            fitted = response.of(expected, toward)
            step = length_step(bare, amplitudes(bare, fitted) * fitted, detuning)
            cables = cables._replace(lengths=cables.lengths + step)
        bare = y / cables.at(wavelength)
        return fit(bare, expected, toward, nominal.sky, model, response, sweeps)._replace(
            cables=cables
        )

    def under(self, response: Response) -> np.ndarray:
        """Return what `response` expects (P, N) of each pilot."""
        fitted = response.of(self.expected, self.pilots.toward)
        return fitted * response.cables.at(self.pilots.wavelength) if response.cables else fitted

    def left_out(self, model: Model | None) -> Iterator[tuple[np.ndarray, Response]]:
        """Masks (P,), each with the fit to the other pilots."""
        return ((held, self.where(~held).fit(model, _BRIEF)) for held in self.pilots.folds())

    def predicted(self, model: Model | None) -> np.ndarray:
        """The response (P, N) to each pilot, when its direction is left out."""
        fitted = np.empty_like(self.expected)
        for held, response in self.left_out(model):
            fitted[held] = self.where(held).under(response)
        return fitted

    def misfits(self, model: Model | None) -> np.ndarray:
        """Return each pilot's misfit (P,) under a fit that left it out."""
        return misfits(self.pilots.y, self.predicted(model))

    def errors(self, model: Model | None) -> np.ndarray:
        """Return each pilot's error (P,) in degrees under a fit that left it out."""
        errors = np.empty(len(self.expected))
        for held, response in self.left_out(model):
            errors[held] = self.pilots.where(held).errors(response.on(self.nominal))
        return errors


def choose(trial: Trial, family: Family) -> Model | None:
    """The model of this family for these pilots, or None if `auto` finds no calibration better."""
    N, directions = trial.nominal.num_sensors, trial.pilots.num_directions
    _check(family, N, directions)
    trial = trial.at_most(_COMPARED + _PER_SENSOR * N)
    delays = _has_delays(trial)
    if family in ("gains", "coupling") or directions == 1:
        return Model(coupling=family == "coupling", delays=delays)

    plain = [Model(c, delays=delays) for c in ((False, True) if directions > N else (False,))]
    left = {model: trial.misfits(model) for model in plain if family == "auto"}
    if directions >= _FEWEST_FOR_PATTERN:
        for model in plain:
            left |= _rising(trial, model)
    if family == "pattern":
        return _simplest(left)

    # A model can lower the misfit and yet bend directions, so the errors have a veto.
    unfitted, before = trial.misfits(None).mean(), trial.errors(None)
    while left := {model: misfit for model, misfit in left.items() if misfit.mean() < unfitted}:
        if not exceeds(trial.errors(best := _simplest(left)), before):
            return best
        del left[best]
    return None


def check_family(family: str) -> None:
    """Refuse a name that is no `Family`."""
    if family not in get_args(Family):
        raise ValueError(f"unknown model {family!r}: expected auto, gains, coupling or pattern")


def exceeds(first: np.ndarray, second: np.ndarray, margin: float = _SIGNIFICANT) -> bool:
    """Whether values (P,) are larger than their partners, by a `margin` of standard errors."""
    excess = first - second
    return bool(excess.mean() > margin * excess.std() / np.sqrt(len(excess) - 1) + _NEGLIGIBLE)


def _has_delays(trial: Trial) -> bool:
    """Test for cables by an F-test, since a few wavelengths leave none to spare for a check."""
    (P, N), y = trial.expected.shape, trial.pilots.y
    if not np.ptp(trial.pilots.wavelength):
        return False
    without, left = (
        misfits(y, trial.under(trial.fit(Model(delays=delays), _BRIEF))).mean()
        for delays in (False, True)
    )
    ratio = max(without - left - _NEGLIGIBLE, 0) / (left + 1e-30) * (2 * P - 3)
    return bool(fdtrc(N - 1, (N - 1) * (2 * P - 3), ratio) < FALSE_ALARM)


def _rising(trial: Trial, plain: Model) -> dict[Model, np.ndarray]:
    """The left-out misfits of patterns of rising order, until two running bring no gain."""
    left: dict[Model, np.ndarray] = {}
    for order in _ORDERS:
        model = plain._replace(order=order)
        left[model] = trial.misfits(model)
        if np.argmin([misfit.mean() for misfit in left.values()]) < len(left) - 2:
            break
    return left


def _simplest(left: dict[Model, np.ndarray]) -> Model:
    least = min(left.values(), key=np.mean)
    return next(model for model, misfit in left.items() if not exceeds(misfit, least))


def _check(family: str, num_sensors: int, directions: int) -> None:
    check_family(family)
    if family == "coupling" and directions <= num_sensors:
        raise ValueError(
            f"full coupling of {num_sensors} sensors takes pilots from more than {num_sensors} "
            f"directions, got {directions}: record more, or fit gains"
        )
    if family == "pattern" and directions < _FEWEST_FOR_PATTERN:
        raise ValueError(
            f"patterns take pilots from {_FEWEST_FOR_PATTERN} directions or more, got "
            f"{directions}: record more, or fit gains"
        )


# The share of a pilot's power that a calibration leaves unexplained, beyond the noise.

_USED = 1000  # pilots
_SURE = 2.0  # standard errors, under which it is unknown


def lasting_misfit(sample: Pilots, array: Array, model: Model | None) -> float:
    """Measure the misfit of pilots against fits that saw none from their direction.

    What the model lacks recurs in a repeat or in the nearest direction, and noise does not. So this
    is the mean product of each residual with its neighbour's. It is 0 where that shows nothing.
    """
    trial = Trial.of(sample, array).at_most(_USED)
    if trial.pilots.num_directions < 2:
        return 0.0
    y, toward, wavelength = trial.pilots
    fitted = trial.predicted(model)
    fitted *= amplitudes(y, fitted)
    # Without the plane wave's phases and the pilot's own, residuals change slowly with direction.
    residual = (y - fitted) * np.exp(-1j * np.angle(fitted)) / np.sqrt(y.shape[1])
    places = toward * (array.wavelength / wavelength)[:, None]
    first, second = KDTree(places).query(places, 2)[1].T
    neighbour = np.where(first == np.arange(len(y)), second, first)
    products = (residual * residual[neighbour].conj()).sum(-1).real
    error = products.std(ddof=1) * np.sqrt(2 / len(y))  # neighbours are mostly each other's
    share = products.mean() / np.mean(np.square(np.abs(fitted)))
    return float(min(share, 1)) if products.mean() > _SURE * error else 0.0


# A calibration, together with how it did on what it had not seen.

_FAR_OFF, _HARMLESS = 25.0, 10.0  # degrees
_CLOSED = 60.0  # degrees: azimuths with no wider gap go all round


class Outcome(NamedTuple):
    """What `jade calibrate` reports.

    Attributes:
        array: the calibrated one.
        fitted: the model, in words.
        toward: (P, 3) the unit vectors of the pilots.
        scores: (P,) before and after, on left-out pilots: errors in degrees, or if `is_blind`
            misfits as shares of the power. None for a single direction.
        is_blind: whether the directions were found, not given.
    """

    array: Array
    fitted: str
    toward: np.ndarray
    scores: tuple[np.ndarray, np.ndarray] | None
    is_blind: bool = False

    @property
    def angles(self) -> tuple[np.ndarray, np.ndarray]:
        """The pilots' azimuths and elevations (P,) in degrees."""
        azimuth, elevation = to_angles(torch.from_numpy(self.toward))
        return azimuth.numpy(), elevation.numpy()

    @property
    def coverage(self) -> str:
        """The directions that the pilots span, in words."""
        azimuth, elevation = self.angles
        around = np.unique(azimuth.round() % 360)
        gaps = np.diff(around, append=around[0] + 360)
        last = int(gaps.argmax())
        across = _span("azimuth", around[(last + 1) % len(around)], around[last])
        across = "all azimuths" if gaps[last] <= _CLOSED else across
        return f"{across} and {_span('elevation', elevation.min(), elevation.max())}"


def is_useless(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether errors (P,) in degrees show a fit that is far off, or does clear harm."""
    return bool(np.median(after) > min(_FAR_OFF, max(1.5 * np.median(before), _HARMLESS)))


def _span(name: str, low: float, high: float) -> str:
    low, high = round(low), round(high)
    return f"{name} {low}°" if low == high else f"{name}s {low}° to {high}°"


# Why pilots do not fit their directions: the usual mistakes, tried one by one.

_FITS = 0.7  # the share of the pilots' power that one set of gains explains, once it is undone
_FAR_BETTER = 0.5  # of what the gains leave as the directions stand
OTHERWISE = (
    "Check that the directions are in the pilots' order, that each pilot holds one source, and "
    "the geometry and frequency"
)


def likely_mistake(pilots: Pilots, array: Array) -> str | None:
    """The cause and the cure, if the pilots fit another reading of their directions far better."""
    azimuth, elevation = (angle.numpy() for angle in to_angles(torch.from_numpy(pilots.toward)))
    azimuth = (azimuth + 180) % 360 - 180
    readings = {
        "the directions are in radians: head them azimuth_rad,elevation_rad": (
            np.degrees(azimuth),
            np.degrees(elevation),
        ),
        "the phases have the opposite sign: add or drop `conjugate=True`": (
            azimuth + 180,
            -elevation,
        ),
        "the ring or the azimuths run the other way: add or drop `clockwise=True`": (
            -azimuth,
            elevation,
        ),
        "the azimuths are compass bearings: give 90° minus each": (90 - azimuth, elevation),
        "the elevations are measured from the zenith: give 90° minus each": (
            azimuth,
            90 - elevation,
        ),
        "the columns are exchanged: head them elevation,azimuth": (elevation, azimuth),
    }

    def left(angles: tuple[np.ndarray, np.ndarray]) -> float:
        toward = to_direction(*map(torch.from_numpy, angles)).numpy()
        aligned = pilots.y * pilots._replace(toward=toward).responses(array).conj()
        return float(1 - np.linalg.norm(aligned, 2) ** 2 / np.linalg.norm(aligned) ** 2)

    best = min(readings, key=lambda cause: left(readings[cause]))
    enough = min(1 - _FITS, _FAR_BETTER * left((azimuth, elevation)) - 1e-9)
    return f"It looks as if {best}" if left(readings[best]) < enough else None
