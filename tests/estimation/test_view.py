"""The field of view, and snapshots at wavelengths of their own."""

import json
import warnings

import numpy as np
import pytest
import torch

import jade_torch as jt
from jade_torch.names import METHODS

PANEL = np.mgrid[:4, :5].reshape(2, -1).T * [0.9, 0.8]
SECTOR = {"azimuth_range": (330, 30), "elevation_range": (10, 50)}


def inside(result):
    turn = (result.azimuth + 180) % 360 - 180
    return (abs(turn) < 30.001) & (abs(result.elevation - 30) < 20.001)


@pytest.mark.parametrize("ranges", [((300, 60), (0, 45)), ((10, 290), None), (None, (20, 20))])
def test_clipping_gives_the_nearest_direction_in_view(rng, ranges):
    view = jt.Array.uca(8, 0.5, azimuth_range=ranges[0], elevation_range=ranges[1]).sky
    uv = torch.from_numpy(rng.uniform(-1.2, 1.2, (200, 2)))
    nearest = torch.cdist(uv, view.grid(50_000, uv.device)).amin(-1)
    distance = (view.clip(uv) - uv).norm(dim=-1)
    assert ((distance <= nearest + 1e-9) & (distance > nearest - 0.02)).all()
    assert view.contains(view.clip(uv)).all()


@pytest.mark.parametrize("K", [2, None])
@pytest.mark.parametrize(
    ("method", "refine"), [*((m, True) for m in METHODS if m != "anm"), ("jade", False)]
)
def test_every_method_keeps_to_the_view(method, refine, K):
    array = jt.Array.uca(16, 1.0, **SECTOR)
    y = array.steering([10, 340], [20, 40]) + 0.3 * array.steering([180, 60], 30)
    result = jt.estimate(y, array, K, method=method, refine=refine)
    assert (inside(result) | np.isnan(result.azimuth)).all()
    if method != "paper" and K:
        assert abs(result.azimuth[0] - 10).min() < 6


def test_a_source_outside_is_put_at_the_best_place_on_the_edge():
    array = jt.Array.uca(16, 1.0, **SECTOR)
    y, elevations = array.steering(36, 30), np.linspace(10, 50, 4001)
    best = elevations[abs(array.steering(30, elevations) @ y.conj()).argmax()]
    result = jt.estimate(y, array, 1)
    assert (result.azimuth[0], result.elevation[0]) == pytest.approx((30, best), abs=0.05)


def test_a_view_of_the_horizon_alone_gives_azimuths():
    array = jt.Array.uca(5, 0.35, elevation_range=(0, 0))
    scenes = jt.simulate(array, 1, 50, snr_db=40)
    result = jt.estimate(scenes.snapshots, array, 1)
    assert abs((result.azimuth - scenes.azimuth + 180) % 360 - 180).max() < 1
    assert result.elevation.max() < 1e-4


@pytest.mark.parametrize("method", ["jade", "music"])
def test_aliases_are_flagged_until_a_view_leaves_one(method, rng, gaussian):
    with pytest.warns(jt.AmbiguityWarning, match="field of view"):
        wide = jt.Array(PANEL)
    y = wide.steering(15, 40) + 0.03 * gaussian(rng, 10, 20)
    with pytest.warns(jt.AmbiguityWarning, match="field of view"):
        assert jt.estimate(y, wide, 1, method=method).ambiguous.all()
    with warnings.catch_warnings(action="error"):
        result = jt.estimate(y, jt.Array(PANEL, **SECTOR), 1, method=method)
    np.testing.assert_allclose(result.azimuth, 15, atol=1)


def test_scenes_for_tests_and_training_fill_the_view():
    array = jt.Array.uca(16, 1.0, **SECTOR)
    scenes = jt.simulate(array, 2, 500, pair_separation=0.1)
    assert inside(scenes).all()
    assert np.ptp(scenes.elevation) > 38
    for _, uv in jt.SceneDataModule(array, steps_per_epoch=5).train_dataloader():
        assert array.sky.contains(uv).all()


def test_calibrations_and_weights_remember_the_view(ring, tmp_path):
    array = jt.Array.uca(16, 1.0, **SECTOR)
    jt.save_calibration(jt.calibrate(array.steering([0], 30), array, 0, 30), tmp_path / "a.json")
    stored = jt.load_calibration(tmp_path / "a.json").with_wavelength(2).subset(range(8))
    assert (stored.azimuth_range, stored.elevation_range) == ((330, 30), (10, 50))

    jt.save_weights(jt.load_weights(array=array), tmp_path / "w.pt")
    y = ring.steering(180, 30)
    assert inside(jt.estimate(y, ring, 1, method="unrolled", weights=tmp_path / "w.pt")).all()
    with pytest.raises(ValueError, match="trained for azimuth 330° to 30°"):
        jt.load_weights(tmp_path / "w.pt", jt.Array.uca(16, 1.0, azimuth_range=(0, 90)))


def test_the_command_takes_a_view_from_flags_or_a_calibration(jade, tmp_path):
    array = jt.Array(PANEL, **SECTOR)
    np.savetxt(tmp_path / "p.csv", PANEL, delimiter=",")
    np.save(tmp_path / "y.npy", array.steering(345, 25))
    jt.save_calibration(array, tmp_path / "a.json")
    view = "--azimuth-range -30,30 --elevation-range 10,50"
    for flags in (f"--positions p.csv {view} --plot sky.png", "--calibration a.json"):
        (entry,) = json.loads(jade(f"estimate y.npy {flags} --format json").out)["estimates"]
        assert (entry["sources"][0]["azimuth"], entry["ambiguous"]) == (pytest.approx(345), False)


@pytest.mark.parametrize(
    "ranges",
    [
        {"azimuth_range": (10, 10)},
        {"azimuth_range": "north"},
        {"azimuth_range": (0, np.nan)},
        {"elevation_range": (40, 10)},
        {"elevation_range": (-100, 30)},
    ],
)
def test_impossible_ranges_are_refused(ranges):
    with pytest.raises(ValueError, match="range"):
        jt.Array.uca(8, 0.5, **ranges)


@pytest.mark.parametrize("K", [2, None])
@pytest.mark.parametrize("ranges", [{}, {"elevation_range": (0, 50)}])
def test_a_shared_array_gives_what_each_wavelength_gives_alone(rng, K, ranges):
    array, wavelengths = jt.Array.uca(16, 1.0, **ranges), rng.uniform(0.85, 1.2, 24)
    tuned = [array.with_wavelength(w) for w in wavelengths]
    y = [jt.simulate(a, 2, snr_db=30, seed=i).snapshots[0] for i, a in enumerate(tuned)]
    together = jt.estimate(y, array, K, wavelength=wavelengths)
    for row, own, found in zip(y, tuned, together, strict=True):
        alone = jt.estimate(row, own, K)
        np.testing.assert_allclose(found.uv, alone.uv, atol=5e-5)
        np.testing.assert_allclose(found.uv_covariance, alone.uv_covariance, rtol=0.02, atol=1e-9)


def test_a_shared_array_adds_no_aliases_beyond_the_horizon():
    array = jt.Array(np.mgrid[:4, :4].reshape(2, -1).T / 2)
    y = array.with_wavelength(1.09).steering(0, 5)
    result = jt.estimate(y, array.with_wavelength(1.1), 1, wavelength=1.09)
    np.testing.assert_allclose(result.uv[0], [np.cos(np.radians(5)), 0], atol=1e-5)
    assert not result.ambiguous


@pytest.mark.parametrize("azimuth", [43, 50, 60])
def test_a_source_just_out_of_view_is_flagged_and_makes_no_ghosts(azimuth, rng, gaussian):
    array = jt.Array.ula(10, azimuth_range=(-40, 40))
    y = array.steering([azimuth, 39.5], 0)[:, None] + 0.01 * gaussian(rng, 2, 30, 10)
    for K in (None, 1):
        outside, inside = jt.estimate(y, array, K)
        assert (outside.count <= 1).all()
        assert (outside.ambiguous | outside.poor_fit).all()
        assert not (inside.ambiguous | inside.poor_fit).any()
