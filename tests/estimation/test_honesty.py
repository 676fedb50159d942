"""Whatever the layout, its tilt and its view, an answer is right, flagged, or within its bars."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jade_torch as jt


def silent_errors(array, truth, found):
    """Which estimates of one source have no flag, and are over 1° and four of their bars off."""
    if array.sky.num_angles == 1:
        true = np.degrees(np.arcsin(truth.direction @ array.sky.axis))
        pairs = [(true - found.broadside, found.broadside_std)]
    else:
        turn = (truth.azimuth - found.azimuth + 180) % 360 - 180
        pairs = [
            (turn, found.azimuth_std),
            (truth.elevation - found.elevation, found.elevation_std),
        ]
    is_off = np.any([abs(miss) > np.maximum(1, 4 * bar) for miss, bar in pairs], 0)[:, 0]
    return is_off & ~(found.ambiguous | found.poor_fit)


@pytest.mark.parametrize("has_view", [False, True])
def test_few_answers_are_wrong_in_silence(layout, has_view, rng):
    silent, flagged = [], []
    for seed in range(10):
        jitter = rng.choice([0, 0.01, 0.03]) * rng.normal(size=layout.shape)
        first, low = rng.uniform([0, -50], [360, 20])
        view = {"azimuth_range": (first, first + 120), "elevation_range": (low, low + 50)}
        positions = Rotation.from_euler("zyz", rng.uniform(0, 7, 3)).apply(layout + jitter)
        array = jt.Array(positions, **view if has_view else {})
        truth = jt.simulate(array, 1, 100, snr_db=rng.uniform(15, 40), seed=seed)
        found = jt.estimate(truth.snapshots, array, 1)
        silent.append(silent_errors(array, truth, found))
        flagged.append(found.ambiguous | found.poor_fit)
    assert np.mean(silent) <= 0.015
    assert np.mean(flagged) < (0.7 if has_view else 0.2)


def test_a_second_optimum_within_the_beam_makes_an_answer_ambiguous(gaussian):
    """Just off the plane of an uneven panel, a source fits nearly as well on its other side."""
    rng = np.random.default_rng(1)
    panel = np.pad(0.48 * np.indices((4, 4)).reshape(2, -1).T, [(0, 0), (0, 1)])
    array = jt.Array(panel + 0.03 * rng.normal(size=(16, 3)), elevation_range=(-30, 30))
    y = array.steering(rng.uniform(0, 360, 2000), 4) + 0.018 * gaussian(rng, 2000, 16)
    found = jt.estimate(y, array, 1)
    is_off = abs(found.elevation - 4)[:, 0] > 4 * found.elevation_std[:, 0]
    assert is_off.sum() > 50
    assert found.ambiguous[is_off].mean() > 0.6
    assert found.ambiguous[~is_off].mean() < 0.3
