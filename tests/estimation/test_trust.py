"""The count, the error bars and the warning: knowing when to doubt an answer."""

import numpy as np
import pytest

import jade_torch as jt


@pytest.mark.parametrize("K", [0, 1, 2, 3])
def test_count_is_right_at_20_db(ring, K):
    result = jt.estimate(jt.simulate(ring, K, 100).snapshots, ring)
    assert np.mean(result.count == K) >= 0.97
    assert (np.isfinite(result.azimuth).sum(-1) == result.count).all()


@pytest.mark.parametrize(("sensors", "radius"), [(4, 0.3), (8, 0.6), (24, 1.5)])
def test_false_alarms_are_rare_on_any_array(sensors, radius):
    array = jt.Array.uca(sensors, radius)
    noise, one = (jt.simulate(array, K, 300, snr_db=30).snapshots for K in (0, 1))
    assert np.mean(jt.estimate(noise, array, method="nomp").count > 0) <= 0.01
    assert np.mean(jt.estimate(one, array, method="nomp").count == 1) >= 0.97


def test_sensor_errors_do_not_split_a_strong_source(ring):
    scenes = jt.simulate(ring, 1, 200, snr_db=60, gain_error=0.03, phase_error=1.7)
    assert (jt.estimate(scenes.snapshots, ring).count == 1).all()


@pytest.mark.parametrize("K", [1, 2])
def test_error_bars_match_the_errors(ring, K):
    scenes = jt.simulate(ring, K, 600)
    result = jt.estimate(scenes.snapshots, ring, K)
    nearest = np.linalg.norm(result.uv[:, :, None] - scenes.uv[:, None], axis=-1).argmin(-1)
    azimuth, elevation = (
        np.take_along_axis(a, nearest, 1) for a in (scenes.azimuth, scenes.elevation)
    )
    in_azimuth = ((result.azimuth - azimuth + 180) % 360 - 180) / result.azimuth_std
    in_elevation = (result.elevation - elevation) / result.elevation_std
    assert 0.85 < np.sqrt(np.mean(in_azimuth**2)) < 1.25
    assert 0.85 < np.sqrt(np.mean(in_elevation**2)) < 1.25


def test_elevation_bar_widens_toward_the_horizon_and_stays_finite(ring, rng, gaussian):
    y = ring.steering(20, [70, 30, 0])[:, None] + 0.1 * gaussian(rng, 20, 16)
    high, middle, low = jt.estimate(y, ring, 1).elevation_std.mean((1, 2))
    assert high < middle < low < 10


def test_swapped_channels_are_warned_of(ring):
    y = jt.simulate(ring, 1, 20).snapshots
    assert not jt.estimate(y, ring, 1).poor_fit.any()
    y[:, [2, 9]] = y[:, [9, 2]]
    with pytest.warns(jt.PoorFitWarning, match="swapped"):
        jt.estimate(y, ring, 1)
