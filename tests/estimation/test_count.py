"""The limits on a count: the floor, the slots, the false-alarm rate and the noise."""

import json

import numpy as np
import pytest
from scipy.linalg import toeplitz

import jade_torch as jt

LINE = jt.Array.ula(16)
WAYS = {
    "ml": lambda y, **how: jt.estimate(y, LINE, **how),
    "nomp": lambda y, **how: jt.estimate(y, LINE, method="nomp", **how),
    "jade": lambda y, **how: jt.estimate(y, LINE, method="jade", **how),
}


def pair(rng, gaussian, down_db, apart_deg=50, count=30):
    """A strong source and a weaker, which is 25 dB over the noise."""
    first, level = rng.uniform(10, 30, count), 10 ** (-down_db / 20)
    second = LINE.steering(first - apart_deg, 0) * np.exp(2j * np.pi * rng.random((count, 1)))
    return LINE.steering(first, 0) + level * (second + 0.056 * gaussian(rng, count, 16))


@pytest.mark.parametrize("way", WAYS)
def test_the_floor_falls_with_distance_and_what_it_bars_is_declared(way, rng, gaussian):
    estimate = WAYS[way]
    for down_db, apart_deg, options, count in [
        (31, 50, {}, 2),
        (31, 6, {}, 1),
        (31, 6, {"dynamic_range": 45}, 2),
        (55, 50, {}, 1),
        (55, 50, {"dynamic_range": 65}, 2),
        (15, 50, {"dynamic_range": 10}, 1),
    ]:
        found = estimate(pair(rng, gaussian, down_db, apart_deg, 10), **options)
        is_right = (found.count == count) & (found.truncated == (count == 1))
        assert is_right.mean() >= 0.9, (down_db, apart_deg, options)


@pytest.mark.parametrize("way", ["ml", "nomp"])
def test_a_source_is_weak_where_the_count_would_not_keep_it(way, rng, gaussian):
    y = pair(rng, gaussian, 45)
    assert (WAYS[way](y, num_sources=2).weak == [False, True]).all()
    assert not WAYS[way](y, num_sources=2, dynamic_range=50).weak.any()


@pytest.mark.parametrize("flaw", [lambda x: 1 + 0.12 * x**2, lambda x: np.exp(0.1j * x**3)])
def test_a_smooth_error_makes_no_source_however_clean_the_snapshot(flaw, rng):
    found = jt.estimate(
        LINE.steering(rng.uniform(-50, 50, 50), 0) * flaw(np.linspace(-1, 1, 16)), LINE
    )
    assert (found.count == 1).all()


def test_exact_data_is_not_truncated(ring):
    y = np.concatenate([jt.simulate(ring, K, 20, snr_db=np.inf).snapshots for K in (1, 2, 3)])
    for dtype in (np.complex64, np.complex128):
        found = jt.estimate(y.astype(dtype), ring, dynamic_range=80)
        assert found.count.tolist() == [1] * 20 + [2] * 20 + [3] * 20
        assert not found.truncated.any()


def test_slots_hold_the_strongest_and_say_that_there_are_more(rng, gaussian):
    array, sines = jt.Array.ula(120), np.linspace(-0.85, 0.85, 20)
    levels = np.linspace(2, 1, 20) * np.exp(2j * np.pi * rng.random((4, 20)))
    y = levels @ array.steering(np.degrees(np.arcsin(sines)), 0) + 0.1 * gaussian(rng, 4, 120)
    for most, count in [(None, 8), (3, 3), (32, 20)]:
        found = jt.estimate(y, array, max_sources=most)
        assert found.azimuth.shape == (4, most or 8)
        assert (found.count == count).all()
        assert (found.truncated == (count < 20)).all()
        assert (np.abs(found.amplitude[:, 0]) > 1.7).all()


@pytest.mark.parametrize("noise", [None, 1.0])
@pytest.mark.parametrize("array", [LINE, jt.Array.uca(12, 0.8)], ids=repr)
def test_noise_adds_a_source_about_as_often_as_asked(array, noise, rng, gaussian):
    y = gaussian(rng, 1500, array.num_sensors)
    assert 0.025 < np.mean(jt.estimate(y, array, false_alarm=0.05, noise=noise).count > 0) < 0.08


@pytest.mark.parametrize("method", ["ml", "nomp"])
def test_known_noise_lets_a_few_sensors_count_and_gives_their_bars(method, rng, gaussian):
    array, truth = jt.Array.ula(3), rng.uniform(-40, 40, 300)
    y = 7e-9 * (array.steering(truth, 0) + 0.2 * gaussian(rng, 300, 3))
    found = jt.estimate(y, array, method=method, noise=(7e-9 * 0.2) ** 2)
    assert (found.count == 1).all()
    assert np.mean(jt.estimate(y, array, method=method).count == 1) < 0.5
    assert np.std((found.broadside[:, 0] - truth) / found.broadside_std[:, 0]) == pytest.approx(
        1, 0.15
    )


@pytest.mark.parametrize("options", [{}, {"method": "jade", "refine": False}, {"combine": True}])
def test_coloured_noise_is_whitened(options, rng, gaussian):
    covariance = 0.02 * toeplitz((0.9 * np.exp(1.5j)) ** np.arange(16))
    y = 2 * np.exp(2j * np.pi * rng.random((60, 1))) * LINE.steering(-20, 0)
    y = y + gaussian(rng, 60, 16) @ np.linalg.cholesky(covariance).T
    found = jt.estimate(y, LINE, noise=covariance, **options)
    assert np.mean(found.count == 1) > 0.95
    np.testing.assert_allclose(np.abs(found.amplitude[..., 0]), 2, 0.03)
    assert np.mean(jt.estimate(y, LINE, **options).count == 1) < 0.8


def test_a_covariance_takes_the_same_limits():
    array = jt.Array.ula(24)
    A = array.steering(np.linspace(-55, 55, 11), 0)
    R = A.T * np.r_[np.ones(10), 1e-4] @ A.conj() + 1e-6 * np.eye(24)
    for options, count in [({}, 8), ({"max_sources": 12}, 10)]:
        found = jt.estimate_covariance(R, array, num_snapshots=500, **options)
        assert (found.count, found.truncated) == (count, True)
    found = jt.estimate_covariance(R, array, num_snapshots=500, max_sources=12, dynamic_range=60)
    assert (found.count, found.truncated) == (11, False)


def test_many_snapshots_count_a_station_far_under_the_strongest(rng, gaussian):
    array = jt.Array.uca(6, 0.4)
    y = gaussian(rng, 5000, 2) * [30, 1.2] @ array.steering([80, 240], 10) + gaussian(rng, 5000, 6)
    assert jt.estimate(y, array, combine=True).azimuth[:3] == pytest.approx(
        [80, 240, np.nan], abs=1, nan_ok=True
    )


@pytest.mark.parametrize(
    "options",
    [
        {"max_sources": 33},
        {"max_sources": 2.5},
        {"max_sources": 3, "num_sources": 2},
        {"dynamic_range": -10},
        {"dynamic_range": "wide"},
        {"false_alarm": 0},
        {"false_alarm": 5},
        {"noise": 0},
        {"noise": np.nan},
        {"noise": np.ones(5)},
        {"noise": np.ones((16, 16))},
        {"noise": np.triu(np.ones((16, 16)))},
    ],
)
def test_an_impossible_limit_is_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jt.estimate(LINE.steering(0, 0), LINE, **options)


@pytest.mark.parametrize("flags", ["", "--combine"])
def test_the_command_takes_the_limits_and_reports_them(jade, flags, rng, gaussian):
    waves = LINE.steering([20, -30], 0)
    np.save("y.npy", gaussian(rng, 64, 2) * [1, 3e-3] @ waves + 1e-5 * gaussian(rng, 64, 16))
    np.save("noise.npy", 1e-10 * np.eye(16))

    def first(more):
        said = json.loads(jade(f"estimate y.npy --ula 16 --spacing 0.5 --format json {more}").out)
        return len(said["estimates"][0]["sources"]), said["estimates"][0]["truncated"]

    assert first(flags) == (1, True)
    assert first(f"{flags} --dynamic-range 75 --noise noise.npy --false-alarm 1e-4") == (2, False)
    assert first(f"{flags} --dynamic-range 75 --noise 1e-10 --max-sources 1") == (1, True)
    assert "--noise" in jade("estimate y.npy --ula 16 --spacing 0.5 --noise loud").err


def test_the_floor_rises_to_what_a_calibration_could_not_explain(rng, gaussian):
    angles = rng.uniform(-60, 60, 200)
    rough = 1 + 0.2 * np.cos(40 * np.outer(np.radians(angles), rng.normal(size=16)))
    calibrated = jt.calibrate(LINE.steering(angles, 0) * rough, LINE, angles, 0, model="gains")
    y = calibrated.steering(20, 0) + 0.025 * calibrated.steering(-30, 0)
    assert jt.estimate(y, jt.Array(LINE.positions, coupling=calibrated.coupling)).count == 2
    found = jt.estimate(y, calibrated)
    assert (found.count, found.truncated) == (1, True)


def test_sources_too_many_to_stand_out_alone_are_counted_together(rng, gaussian):
    array, angles = jt.Array.ula(48), np.degrees(np.arcsin(np.linspace(-0.9, 0.9, 14)))
    y = np.exp(2j * np.pi * rng.random((5, 14))) @ array.steering(angles, 0)
    assert (jt.estimate(y + 0.03 * gaussian(rng, 5, 48), array, max_sources=20).count == 14).all()
