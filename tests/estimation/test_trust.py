"""The count, the error bars and the warning: knowing when to doubt an answer."""

import warnings

import numpy as np
import pytest

import jade_torch as jt
from jade_torch.estimation import doubts
from jade_torch.plots.sky import marks_of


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


@pytest.mark.parametrize("method", ["ml", "nomp"])
def test_error_bars_allow_for_a_noise_that_few_sensors_measure(method):
    line = jt.Array.ula(6)
    scenes = jt.simulate(line, 1, 4000, snr_db=30, min_elevation=30)
    result = jt.estimate(scenes.snapshots, line, 1, method=method)
    errors = np.degrees(np.arcsin(scenes.direction @ result.axis)) - result.broadside
    assert np.std(errors / result.broadside_std) == pytest.approx(1, abs=0.07)


def test_elevation_bar_widens_toward_the_horizon_and_stays_finite(ring, rng, gaussian):
    y = ring.steering(20, [70, 30, 0])[:, None] + 0.1 * gaussian(rng, 20, 16)
    high, middle, low = jt.estimate(y, ring, 1).elevation_std.mean((1, 2))
    assert high < middle < low < 10


def test_swapped_channels_are_warned_of(ring):
    y = jt.simulate(ring, 1, 20).snapshots
    assert not jt.estimate(y, ring, 1).poor_fit.any()
    y[:, [2, 9]] = y[:, [9, 2]]
    with pytest.warns(jt.PoorFitWarning, match="channels 2 and 9: are they swapped"):
        jt.estimate(y, ring, 1)


@pytest.mark.parametrize(("sensors", "K", "snr_db"), [(16, 4, 20), (16, 5, 30), (24, 6, 30)])
def test_many_sources_are_counted(sensors, K, snr_db):
    array = jt.Array.uca(sensors, sensors / 16)
    y = jt.simulate(array, K, 60, snr_db=snr_db).snapshots
    assert np.mean(jt.estimate(y, array).count == K) >= 0.9


def test_noise_is_flagged_as_no_source(ring):
    with pytest.warns(jt.PoorFitWarning, match="noise alone, more sources .* wrong geometry"):
        result = jt.estimate(jt.simulate(ring, 0, 50).snapshots, ring)
    assert result.poor_fit.all()
    assert (result.status == jt.Status.NO_SOURCE).all()
    assert "ok" not in str(result)


@pytest.mark.parametrize(("array", "K", "snr_db"), [((16, 1), 6, 12), ((6, 0.6), 1, 15)])
def test_lost_scenes_are_flagged(oracle, array, K, snr_db):
    array = jt.Array.uca(*array)
    scenes = jt.simulate(array, K, 600 // K, snr_db=snr_db)
    result = jt.estimate(scenes.snapshots, array, K)
    lost = oracle.distances(result, scenes.azimuth, scenes.elevation).max(-1) > 0.3
    assert lost.sum() > 10
    assert result.ambiguous[lost].mean() > 0.8


@pytest.mark.parametrize("K", [2, 3])
def test_good_scenes_are_not_flagged(ring, K):
    result = jt.estimate(jt.simulate(ring, K, 200).snapshots, ring, K)
    assert (result.ambiguous | result.poor_fit | result.weak.any(-1)).mean() <= 0.02


@pytest.mark.parametrize(("K", "asked"), [(1, 2), (2, 3), (2, 4)])
def test_spare_sources_are_weak_and_split_no_real_one(ring, K, asked):
    result = jt.estimate(jt.simulate(ring, K, 40, snr_db=30).snapshots, ring, asked)
    assert (result.weak == (np.arange(asked) >= K)).all()
    np.testing.assert_allclose(abs(result.amplitude[:, :K]), 1, atol=0.2)


@pytest.mark.parametrize("method", ["jade", "nomp"])
def test_a_source_under_the_floor_is_weak_but_still_located(ring, method):
    result = jt.estimate([1, 0.01] @ ring.steering([10, 200], 40), ring, 2, method=method)
    assert result.weak.tolist() == [False, True]
    assert result.azimuth[1] == pytest.approx(200, abs=1e-3)
    assert str(result).count("weak") == 1
    assert marks_of(result).doubt.tolist() == [[0, 3]]


@pytest.mark.parametrize(("K", "snr_db", "cause"), [(3, 25, "ask for more"), (1, 3, "like noise")])
def test_a_warning_names_the_cause_at_hand(ring, K, snr_db, cause):
    with pytest.warns(jt.PoorFitWarning, match=cause) as caught:
        jt.estimate(jt.simulate(ring, K, 30, snr_db=snr_db).snapshots, ring, 1)
    assert "swapped" not in str(caught[0].message)


@pytest.mark.parametrize(("last", "is_sought"), [("ignore", False), ("always", True)])
def test_the_cause_is_sought_only_for_a_warning_that_may_be_shown(
    ring, last, is_sought, monkeypatch
):
    sought = []
    monkeypatch.setattr(doubts, "of_snapshots", lambda *_: sought.append(True) or "the cause")
    with warnings.catch_warnings(record=True, action="ignore") as shown:
        warnings.filterwarnings(last, "the cause", jt.PoorFitWarning)
        assert jt.estimate(jt.simulate(ring, 1, 1, snr_db=3).snapshots, ring, 1).poor_fit
    assert len(sought) == len(shown) == is_sought


def test_echoes_of_a_rippled_aperture_are_not_counted_but_a_faint_source_is(rng, gaussian):
    line = jt.Array.ula(64)
    strong = line.steering(10, 0) + 1e-3 * gaussian(rng, 64)
    turn = 2j * np.pi * np.arange(64) * 3 / 64
    ripple = 1 + 0.075 * np.exp(turn) + 0.06 * np.exp(-turn)  # one echo each side of the floor
    assert jt.estimate(strong * ripple, line).count == 1
    assert jt.estimate(strong * (1 + 0.075 * np.exp(turn)), line).count == 2
