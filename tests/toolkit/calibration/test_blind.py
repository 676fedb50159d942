import numpy as np
import pytest

import jade_torch as jt


def count_and_error(oracle, array, scenes):
    errors = oracle.distances(
        jt.estimate(scenes.snapshots, array, 2), scenes.azimuth, scenes.elevation
    )
    return np.mean(jt.estimate(scenes.snapshots, array).count == 2), np.median(errors)


@pytest.mark.parametrize("fault", ["coupling", "pattern"])
def test_an_array_is_mended_through_noise_and_second_sources(faulty, oracle, rng, gaussian, fault):
    rig = faulty(fault)
    heard = np.r_[rig.hear(240).snapshots, rig.hear(30, 2).snapshots, gaussian(rng, 30, 8)]
    found, scenes = jt.calibrate(heard, rig.nominal, blind=True), rig.hear(50, 2, seed=1)
    (_, before), (counted, after) = (
        count_and_error(oracle, a, scenes) for a in (rig.nominal, found)
    )
    assert counted >= 0.9
    assert after < 0.3 * before


def test_the_error_bars_hold_the_tilt_that_cannot_be_seen(faulty):
    ratios = []
    for rig in (faulty("gains") for _ in range(8)):  # each has one tilt
        scenes = rig.hear(60)
        found = jt.calibrate(scenes.snapshots, rig.nominal, blind=True, model="gains")
        result = jt.estimate(scenes.snapshots, found, 1)
        ratios.append(np.abs(result.elevation - scenes.elevation) / result.elevation_std)
    assert np.median(ratios) == pytest.approx(0.67, rel=0.5)


def test_an_ideal_array_is_returned_as_it_is(faulty):
    rig = faulty()
    with pytest.warns(UserWarning, match="fit no better"):
        assert jt.calibrate(rig.hear(200).snapshots, rig.nominal, blind=True) is rig.nominal


def test_what_cannot_serve_is_refused(faulty, rng, gaussian):
    rig = faulty("gains")
    fixed = rig.true.steering(rng.choice([20, 140, 260], 200), 30) + 0.03 * gaussian(rng, 200, 8)
    with pytest.raises(ValueError, match="this recording has about 3"):
        jt.calibrate(fixed, rig.nominal, blind=True)
    with pytest.raises(ValueError, match="40 usable snapshots"):
        jt.calibrate(rig.hear(20).snapshots, rig.nominal, blind=True)
    with pytest.raises(ValueError, match="takes no directions"):
        jt.calibrate(fixed, rig.nominal, 0, 0, blind=True)
    with pytest.raises(ValueError, match="azimuth and elevation, or"):
        jt.calibrate(fixed, rig.nominal)


@pytest.mark.parametrize(
    "nominal", [jt.Array.ula(2, 0.4), jt.Array.ula(3, 0.4), jt.Array.uca(3, 0.25)]
)
def test_the_bars_of_a_few_sensors_hold_phases_that_no_fit_shows(nominal, rng, gaussian):
    N, ratios = nominal.num_sensors, []
    for _ in range(8):
        gains = np.exp(0.1 * rng.permutation(N) + 0.2j * rng.normal(size=N))
        heard = jt.simulate(nominal, 1, 100, snr_db=40, min_elevation=30).snapshots * gains
        found = jt.calibrate(heard, nominal, blind=True, model="gains")
        result = jt.estimate(
            nominal.steering(20, 40 * (nominal.sky.axis is None)) * gains, found, 1
        )
        ratios.append(((result.azimuth[0] - 20 + 180) % 360 - 180) / result.azimuth_std[0])
    assert 0.4 < np.sqrt(np.mean(np.square(ratios))) < 2
