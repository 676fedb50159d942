"""The library's calls that calibrate an array from snapshots."""

import warnings

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.model.array import Array
from jade_torch.toolkit.calibration.blind import NO_GAIN, best_gain, calibrate_blind
from jade_torch.toolkit.calibration.choice import Family, Trial, choose, lasting_misfit
from jade_torch.toolkit.calibration.pilots import combined, sample_of, usable_pilots


def calibrate(
    pilots: ArrayLike | Tensor,
    array: Array,
    azimuth: ArrayLike | None = None,
    elevation: ArrayLike | None = None,
    *,
    model: Family = "auto",
    wavelength: ArrayLike | None = None,
    blind: bool = False,
) -> Array:
    """Return `array` with the response that its pilots show, in place of any measured before.

    Args:
        pilots: (P, N) snapshots of one source each, at any amplitude and phase.
        array: the nominal geometry.
        azimuth, elevation: (P,), or one for all, in degrees.
        model: "gains", "coupling", "pattern" for gains that depend on direction, or "auto" for
            the simplest that predicts left-out pilots as well as any.
        wavelength: (P,) one per pilot, in place of the array's own. Where they differ, each
            channel's delay is fitted too, and the result holds across their band.
        blind: the directions are not known, but are spread over the view. If left-out snapshots
            gain nothing, this warns and returns `array` as it is.
    """
    if blind:
        if azimuth is not None or elevation is not None:
            raise ValueError("a blind calibration takes no directions: drop them, or `blind=True`")
        sample = sample_of([usable_pilots(pilots, array, 0, 0, wavelength)])
        if (gain := best_gain(sample, array, model)).helps:
            return calibrate_blind(sample, array, gain.model)
        warnings.warn(NO_GAIN, stacklevel=2)
        return array
    if azimuth is None or elevation is None:
        raise ValueError("give the pilots' azimuth and elevation, or `blind=True`")
    known = usable_pilots(pilots, array, azimuth, elevation, wavelength)
    trial = Trial.of(combined([known]), array)
    chosen = choose(trial, model)
    return trial.fit(chosen).on(array, misfit=lasting_misfit(sample_of([known]), array, chosen))


def calibration_errors(
    pilots: ArrayLike | Tensor,
    array: Array,
    azimuth: ArrayLike,
    elevation: ArrayLike,
    *,
    model: Family = "auto",
    wavelength: ArrayLike | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each usable pilot's great-circle error in degrees, before and after `calibrate`.

    Each is judged by a fit that saw no pilot from its direction.
    """
    known = usable_pilots(pilots, array, azimuth, elevation, wavelength)
    chosen = choose(Trial.of(combined([known]), array), model)
    if known.num_directions < 2:
        raise ValueError("leaving pilots out takes pilots from two directions or more")
    return known.errors(array), Trial.of(known, array).errors(chosen)
