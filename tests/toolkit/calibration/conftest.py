from types import SimpleNamespace

import numpy as np
import pytest

import jade_torch as jt


@pytest.fixture
def faulty(rng, gaussian):
    """A ring of 8 with any of "gains", "coupling" and "pattern", and what it hears."""
    nominal = jt.Array.uca(8, 0.5)

    def build(*faults):
        gains = np.exp(0.2 * gaussian(rng, 8) * ("gains" in faults))
        leaks = 0.2j * (np.roll(np.eye(8), 1, 0) + np.roll(np.eye(8), -1, 0))
        C = gains[:, None] * (np.eye(8) + leaks * ("coupling" in faults))
        true = jt.Array(nominal.positions, coupling=C, directivity=0.4 * ("pattern" in faults))

        def hear(count, sources=1, seed=0):
            return jt.simulate(true, sources, count, snr_db=30, min_elevation=10, seed=seed)

        return SimpleNamespace(nominal=nominal, true=true, hear=hear)

    return build


@pytest.fixture
def misfit():
    """The share of each true response that a calibrated array's leaves, (P,)."""

    def left(true, found, azimuth, elevation):
        a, b = (array.steering(azimuth, elevation) for array in (true, found))
        overlap = np.abs((a.conj() * b).sum(-1)) ** 2
        return 1 - overlap / (np.linalg.norm(a, axis=-1) * np.linalg.norm(b, axis=-1)) ** 2

    return left
