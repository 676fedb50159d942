"""The share of a pilot's power that a calibration leaves unexplained, beyond the noise."""

import numpy as np
from scipy.spatial import KDTree

from jade_torch.model.array import Array
from jade_torch.toolkit.calibration.choice import Trial
from jade_torch.toolkit.calibration.pilots import Pilots
from jade_torch.toolkit.calibration.response_fit import Model, amplitudes

_USED = 1000  # pilots
_SURE = 2.0  # standard errors, under which it is unknown


def lasting_misfit(sample: Pilots, array: Array, model: Model | None) -> float:
    """From a `sample_of` pilots, each set against a fit that saw none from its direction.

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
