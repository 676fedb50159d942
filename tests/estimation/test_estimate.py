import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import jade_torch as jt
from jade_torch.estimation import snapshots
from jade_torch.names import METHODS

SCATTERED = np.random.default_rng(2).uniform(-1, 1, (16, 2))


@pytest.mark.parametrize("method", ["jade", "unrolled"])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize(
    ("azimuth", "elevation"),
    [
        ([33], [0]),
        ([0], [90]),
        ([140], [67.5]),
        ([359.999], [30]),
        ([0], [30]),
        ([0, 180], [0, 0]),
        ([40, 55], [30, 35]),
        ([40, 320], [45, 45]),  # one u
        ([40, 140], [45, 45]),  # one v
    ],
)
def test_noise_free_input_is_exact_at_any_scale(ring, oracle, method, dtype, azimuth, elevation):
    y = oracle.response(ring.positions, azimuth, elevation).sum(0) * [[1], [1e25], [1e-25]]
    result = jt.estimate(y.astype(dtype), ring, len(azimuth), method=method)
    assert oracle.distances(result, [azimuth] * 3, [elevation] * 3).max() < 1e-5
    np.testing.assert_allclose(result.amplitude[:, 0], [1, 1e25, 1e-25], rtol=1e-4)
    assert ((result.azimuth >= 0) & (result.azimuth < 360)).all()
    assert np.isfinite([result.azimuth_std, result.elevation_std]).all()


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.integers(0, 2**32), st.floats(-50, 50), st.floats(0, 0.05), st.floats(0.1, 10))
def test_any_layout_origin_relief_and_unit(oracle, seed, offset, relief, wavelength):
    rng = np.random.default_rng(seed)
    positions = rng.uniform(-1, 1, (14, 3)) * [1, 1, relief] + offset
    azimuth, elevation = rng.uniform(0, 90, 2) + np.array([0, 180]), rng.uniform(5, 70, 2)
    y = [1j, 0.5] @ oracle.response(positions, azimuth, elevation)
    result = jt.estimate(y, jt.Array(positions * wavelength, wavelength), 2)
    assert oracle.distances(result, azimuth, elevation).max() < 1e-6
    np.testing.assert_allclose(result.amplitude, [1j, 0.5], atol=1e-3)


@pytest.mark.parametrize(
    ("array", "K"),
    [
        (jt.Array.uca(16, 1.0), 3),
        (jt.Array.uca(12, 0.8), 3),
        (jt.Array.uca(32, 2.0), 3),
        (jt.Array(SCATTERED), 3),
        (jt.Array.uca(4, 0.3), 1),
        (jt.Array.uca(5, 0.35, first_angle=20, clockwise=True), 1),
    ],
)
def test_reaches_the_bound(oracle, array, K):
    scenes = jt.simulate(array, K, 300, min_elevation=20, seed=1)
    lost, efficiency = oracle.score(jt.estimate(scenes.snapshots, array, K), scenes, array)
    assert lost < 0.02
    assert 0.85 < efficiency < 1.12


def test_large_array_finds_a_weak_source(oracle):
    array = jt.Array.uca(96, 6.0)
    y = [1, 1, 0.05] @ array.steering([10, 15, 200], [30, 30, 50])
    assert oracle.distances(jt.estimate(y, array, 3), [10, 15, 200], [30, 30, 50]).max() < 1e-6


def test_the_ialm_does_real_work(ring, oracle):
    scenes = jt.simulate(ring, 2, 300, min_elevation=20)
    with_it, without = (
        oracle.score(
            jt.estimate(scenes.snapshots, ring, 2, method=method, refine=False), scenes, ring
        )
        for method in ("jade", jt.Solver(ring, jt.Settings(iterations=0)))
    )
    assert with_it[1] < 1.1 < 1.8 < without[1]


@pytest.mark.parametrize("K", [2, None])
@pytest.mark.parametrize("method", [name for name in METHODS if name != "anm"])  # it is slow
def test_bad_snapshots_are_flagged_and_contained(ring, method, K):
    y = jt.simulate(ring, 2, 5, seed=2).snapshots
    clean = jt.estimate(y[[0, 4]], ring, K, method=method)
    y[1, 3], y[2, 0], y[3] = np.nan, np.inf, 0
    result = jt.estimate(y, ring, K, method=method)
    assert result.status[1:4].tolist() == [jt.Status.NOT_FINITE] * 2 + [jt.Status.ALL_ZERO]
    assert not result.count[1:4].any()
    assert np.isnan(result.azimuth[1:4]).all()
    np.testing.assert_allclose(result.uv[[0, 4]], clean.uv, atol=1e-4)


@pytest.mark.parametrize("refine", [True, False])
def test_answers_do_not_depend_on_the_batch(ring, monkeypatch, refine):
    y = jt.simulate(ring, 3, 12, snr_db=12).snapshots
    together = jt.estimate(y.reshape(3, 4, 16), ring, 3, refine=refine).uv.reshape(12, 3, 2)
    monkeypatch.setitem(snapshots.BATCH_ENTRIES, "cpu", 1)
    np.testing.assert_allclose(jt.estimate(y, ring, 3, refine=refine).uv, together, atol=1e-5)


def test_each_snapshot_may_have_its_own_wavelength(ring, oracle):
    wavelength = np.array([1.2, 1.0, 1.2, 1.5])
    y = [oracle.response(ring.positions / w, 50 * i, 40) for i, w in enumerate(wavelength)]
    result = jt.estimate(y, ring, 1, wavelength=wavelength)
    assert oracle.distances(result, [0, 50, 100, 150], 40).max() < 1e-6


def test_tensors_give_tensors_with_true_gradients(ring):
    y = torch.from_numpy(jt.simulate(ring, 2, level_spread_db=6, min_elevation=20).snapshots[0])
    assert jt.estimate(y.cfloat(), ring, 2).azimuth.dtype == torch.float32

    def angles(y):
        result = jt.estimate(y, ring, 2, refine=False)
        return result.azimuth, result.elevation

    assert torch.autograd.gradcheck(angles, y.requires_grad_(), fast_mode=True)


def test_an_empty_batch_gives_an_empty_result(ring):
    assert jt.estimate(np.zeros((0, 16), complex), ring, 2).azimuth.shape == (0, 2)


def test_result_prints_and_gives_bearings(ring):
    result = jt.estimate(2 * ring.steering(30, 40), ring, 1)
    assert "azimuth  30.00 ± 0.00   elevation 40.00 ± 0.00   |amplitude| 2" in repr(result)
    np.testing.assert_allclose([result.bearing(), result.bearing(heading=90)], [[330], [60]])


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        ((16, 3), {}, r"\(\.\.\., 16\).*got \(16, 3\); transpose"),
        ((16,), {"num_sources": 8}, "at most 7 sources"),
        ((16,), {"num_sources": 0}, "at least 1"),
        ((16,), {"num_sources": 1.5}, "whole number"),
        ((16,), {"method": "guess"}, "expected one of ml, jade"),
        ((16,), {"weights": "mine.pt"}, "or use 'unrolled'"),
        ((2, 16), {"wavelength": [1, 1, 1]}, "one per snapshot"),
    ],
)
def test_wrong_calls_say_what_was_expected(ring, shape, options, cause):
    with pytest.raises(ValueError, match=cause):
        jt.estimate(np.ones(shape, complex), ring, **options)


@pytest.mark.parametrize("kind", [np.asarray, torch.from_numpy])
def test_a_result_has_a_length_and_an_index(ring, kind):
    result = jt.estimate(kind(ring.steering(np.arange(10, 70, 10).reshape(3, 2), 40)), ring, 1)
    assert (len(result), len(result[1]), len(list(result))) == (3, 2, 3)
    assert float(result[2, 0].azimuth[0]) == pytest.approx(50)
    assert result[..., 1].uv_covariance.shape == (3, 1, 2, 2)
    assert result[result.azimuth[..., 0] > 25].weak.shape == (4, 1)
    assert "azimuth  60.00" in str(result[-1][-1])
    with pytest.raises(IndexError):
        result[0, 0, 0]
    with pytest.raises(TypeError, match="single estimate"):
        len(result[0, 0])
