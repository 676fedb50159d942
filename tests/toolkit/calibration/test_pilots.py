import numpy as np
import pytest

import jade_torch as jt

NOMINAL = jt.Array.uca(8, 0.6)


@pytest.fixture
def rig(rng, gaussian):
    """A faulty array, and its pilots."""

    def build(leak, azimuth, elevation, noise=0.02):
        gains = (1 + 0.15 * rng.normal(size=8)) * np.exp(1j * rng.normal(size=8))
        C = gains[:, None] * (np.eye(8) + leak * gaussian(rng, 8, 8))
        true = jt.Array(NOMINAL.positions, coupling=C)
        pilots = true.steering(azimuth, elevation) + noise * gaussian(rng, len(azimuth), 8)
        return true, pilots * gaussian(rng, len(azimuth), 1)

    return build


def median_error(oracle, true, assumed):
    scenes = jt.simulate(true, 1, 100, snr_db=60, min_elevation=10)
    result = jt.estimate(scenes.snapshots, assumed, 1)
    return np.median(oracle.distances(result, scenes.azimuth, scenes.elevation))


@pytest.mark.parametrize("count", [1, 5, 40])
def test_gains_are_recovered_and_preferred_where_they_suffice(rig, rng, count):
    angles = rng.uniform(0, 360, count), rng.uniform(10, 80, count)
    true, pilots = rig(0, *angles, noise=0.002)
    C = jt.calibrate(pilots, NOMINAL, *angles).coupling
    np.testing.assert_allclose(C / C[0, 0], true.coupling / true.coupling[0, 0], atol=0.02)
    assert np.count_nonzero(C) == 8


def test_coupling_is_found_where_the_pilots_support_it(rig, rng, oracle):
    angles = rng.uniform(0, 360, 60), rng.uniform(5, 85, 60)
    true, pilots = rig(0.08, *angles)
    auto, gains = (jt.calibrate(pilots, NOMINAL, *angles, model=m) for m in ("auto", "gains"))
    assert median_error(oracle, true, auto) < 0.005 < median_error(oracle, true, gains) / 3


@pytest.mark.parametrize("leak", [0, 0.05])
def test_18_pilots_at_one_elevation_serve_the_whole_sky(rig, oracle, leak):
    azimuth = np.arange(0, 360, 20)
    true, pilots = rig(leak, azimuth, 30)
    after = median_error(oracle, true, jt.calibrate(pilots, NOMINAL, azimuth, 30))
    assert after < min(0.004 + 0.3 * leak, median_error(oracle, true, NOMINAL) / 2)


def test_reported_errors_are_on_left_out_pilots(rng, gaussian):
    # Pilots of pure noise can be fitted, but never predicted, even when each is repeated.
    azimuth, noise = np.tile([0, 120, 240], 4), np.tile(gaussian(rng, 3, 8), (4, 1))
    assert np.median(jt.calibration_errors(noise, NOMINAL, azimuth, 30)[1]) > 15


def test_file_holds_the_array_exactly(rig, tmp_path):
    true, _ = rig(0.1, [0], 0)
    jt.save_calibration(true, tmp_path / "array.json")
    assert jt.load_calibration(tmp_path / "array.json") == true


def test_wrong_calls_are_refused(rig):
    _, pilots = rig(0, np.arange(5), 30)
    with pytest.raises(ValueError, match="more than 8 directions"):
        jt.calibrate(pilots, NOMINAL, np.arange(5), 30, model="coupling")
    with pytest.raises(ValueError, match="each of 5 pilots"):
        jt.calibrate(pilots, NOMINAL, np.arange(4), 30)
