"""Calibration with no known direction: locate each snapshot's source, fit, and repeat."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from jade_torch.model.array import Array, changed
from jade_torch.model.bound import unseen_bias
from jade_torch.model.sky.base import CPU, Sky
from jade_torch.toolkit.calibration.choice import Family, Trial, check_family, exceeds
from jade_torch.toolkit.calibration.fit import Model, Response, fit, misfits
from jade_torch.toolkit.calibration.pilots import Pilots

_FEWEST = 40  # snapshots
_RICHEST = Model(coupling=True, order=2)
_MODELS = {  # the simplest first
    "auto": [Model(), Model(coupling=True), Model(order=2), _RICHEST],
    "gains": [Model()],
    "coupling": [Model(coupling=True)],
    "pattern": [Model(order=2), _RICHEST],
}
_TRIAL_PASSES, _FIRM_PASSES, _FREE_PASSES, _SWEEPS = 8, 24, 6, 4
_FIRM = 0.01  # a pull, in pilots' worth for each snapshot
_LEFT_OUT = 4  # one snapshot in so many
_ENOUGH_PLACES = 8
# A gain must pass so many standard errors, and leave no more than this share of the misfit.
_SURE, _WORTHWHILE = 3.0, 0.9
# A snapshot that leaves this many times the median misfit counts for half.
_OUTLYING = 4.0
NO_GAIN = (
    "left-out snapshots fit no better for a blind calibration: the array matches its model as far "
    "as this recording shows, or most snapshots hold noise, echoes or several sources"
)
Advance = Callable[[int], None]  # called after each pass


class Gain(NamedTuple):
    """What a blind calibration does for left-out snapshots.

    Attributes:
        model: what was fitted.
        before, after: (P,) the share of each one's power that one source leaves.
        toward: (P, 3) the unit vectors of those sources.
    """

    model: Model
    before: np.ndarray
    after: np.ndarray
    toward: np.ndarray

    @property
    def left(self) -> float:
        """The typical misfit after, as a share of that before."""
        return float(np.exp(np.mean(np.log(self.after / self.before))))

    @property
    def helps(self) -> bool:
        """Whether the left-out snapshots fit clearly better."""
        return self.left < _WORTHWHILE and exceeds(np.log(self.before), np.log(self.after), _SURE)


def blind_gain(
    sample: Pilots, array: Array, model: Model = _RICHEST, advance: Advance = lambda _: None
) -> Gain:
    """What a quick blind fit to most of a `sample_of` snapshots does for the others."""
    if len(sample.y) < _FEWEST:
        raise ValueError(
            f"a blind calibration takes {_FEWEST} usable snapshots or more, and some hundreds "
            f"serve best; got {len(sample.y)}: record more"
        )
    whole, is_held = _located(sample, array), np.arange(len(sample.y)) % _LEFT_OUT == 0
    _check_spread(array.sky, whole.pilots.toward)
    response = _alternate(whole.where(~is_held), model, None, _TRIAL_PASSES, 0.0, advance)
    held, fitted = whole.where(is_held), response.on(array)
    moved = held.pilots.located(fitted)
    before, after = (misfits(moved.y, a) + 1e-9 for a in (held.expected, moved.responses(fitted)))
    return Gain(model, before, after, moved.toward)


def passes(family: Family) -> int:
    """How often `best_gain` and then `calibrate_blind` advance."""
    return len(_MODELS[family]) * _TRIAL_PASSES + _FIRM_PASSES + _FREE_PASSES


def best_gain(
    sample: Pilots, array: Array, family: Family = "auto", advance: Advance = lambda _: None
) -> Gain:
    """The `blind_gain` of the simplest model that does about as well as any.

    What a richer one adds can warp the sky at no cost in misfit.
    """
    check_family(family)
    gains = [blind_gain(sample, array, model, advance) for model in _MODELS[family]]
    least = min(gain.left for gain in gains)
    return next(gain for gain in gains if _WORTHWHILE * gain.left <= least)


def calibrate_blind(
    sample: Pilots, array: Array, model: Model, advance: Advance = lambda _: None
) -> Array:
    """Give `array` the response that a `sample_of` snapshots shows.

    With coupling and patterns both, many responses fit alike, each with its own warp of the sky.
    Firm pulls first draw the fit to the one nearest the nominal array, and only then are let go.
    """
    pull = _FIRM * len(sample.y) if model.coupling and model.order else 0.0
    response = _alternate(_located(sample, array), model, None, _FIRM_PASSES, pull, advance)
    trial = Trial.of(sample.located(response.on(array)), array)
    response = _alternate(trial, model, response, _FREE_PASSES, 0.0, advance)
    bias = unseen_bias(response.on(array), torch.from_numpy(trial.pilots.toward))
    return response.on(array, bias)


def _located(sample: Pilots, array: Array) -> Trial:
    return Trial.of(sample.located(changed(array, array.imperfections.known)), array)


def _alternate(
    trial: Trial,
    model: Model,
    response: Response | None,
    count: int,
    pull: float,
    advance: Advance,
) -> Response:
    for index in range(count):
        if index and response:
            trial = Trial.of(trial.pilots.located(response.on(trial.nominal)), trial.nominal)
        (y, toward, _), a = trial.pilots, trial.expected
        # Noise and second sources are weighed down, but never dropped: the snapshots that fit worst
        # also come from where the array differs most.
        left = misfits(y, response.of(a, toward) if response else a) + 1e-9
        weighted = y / np.sqrt(1 + left / (_OUTLYING * np.median(left)))[:, None]
        response = fit(weighted, a, toward, trial.nominal.sky, model, response, _SWEEPS, pull)
        advance(1)
    assert response is not None
    return response


def _check_spread(sky: Sky, toward: np.ndarray) -> None:
    found = _places(sky, sky.cosines(torch.from_numpy(toward)))
    needed = min(_ENOUGH_PLACES, _places(sky, sky.grid(400, CPU)) / 2)
    if found < needed:
        raise ValueError(
            f"a blind calibration needs sources in {math.ceil(needed)} distinct directions or "
            f"more, and this recording has about {math.floor(found + 0.2)}: move the "
            "source about the view while you record, or calibrate with known directions"
        )


def _places(sky: Sky, points: torch.Tensor) -> float:
    """How many equally busy places, half a beam apart, points (P, D) amount to."""
    is_near = torch.pdist(sky.scaled(points)) < sky.beamwidth / 2
    return len(points) ** 2 / (len(points) + 2 * float(is_near.sum()))
