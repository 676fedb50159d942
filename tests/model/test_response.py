"""Sensors that are directional, and sources that are near."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import jade_torch as jt
from jade_torch.model.array import changed, described, with_calibration
from jade_torch.model.directions import to_angles, to_direction
from jade_torch.model.imperfections import Pattern
from jade_torch.model.manifold import manifold_of

RING = jt.Array.uca(12, 0.8).positions


@pytest.fixture
def real(layout, rng, gaussian):
    """An array of each shape, with every departure at once."""
    N = len(layout)
    array = jt.Array(
        layout, coupling=np.eye(N) + 0.1 * gaussian(rng, N, N), directivity=0.3, distance=6
    )
    axes, centres = array.sky.frame[: array.sky.dimensions], array.sky.grid(9, "cpu")[:4].numpy()
    pattern = Pattern(axes, centres, 0.7, 0.2, 0.2 * gaussian(rng, 5, N))
    offsets = 0.03 * rng.normal(size=(N, len(axes))) @ axes
    return changed(array, replace(array.imperfections, pattern=pattern, offsets=offsets))


def test_directivity_and_distance_have_their_closed_forms():
    positions = np.c_[RING, 0.3 * (np.arange(12) % 2)]
    offsets = positions - positions.mean(0)
    toward = to_direction(torch.tensor(70.0).double(), torch.tensor(-20.0).double()).numpy()
    path = np.linalg.norm(4 * toward - offsets, axis=1)
    gain = 0.6 + 0.4 * offsets @ toward / np.linalg.norm(offsets, axis=1)
    expected = gain * 4 / path * np.exp(-2j * np.pi * (path - 4 - positions.mean(0) @ toward))
    array = jt.Array(0.1 * positions, 0.1, directivity=0.4, distance=0.4)
    np.testing.assert_allclose(array.steering(70, -20), expected, atol=1e-12)


def test_an_offset_is_a_move_of_the_sensor(rng):
    offsets, array = 0.05 * rng.normal(size=(12, 3)), jt.Array(RING, 0.9)
    displaced = changed(array, replace(array.imperfections, offsets=offsets))
    moved = jt.Array(np.c_[RING, np.zeros(12)] + offsets, 0.9)
    assert np.allclose(displaced.steering(40, 25), moved.steering(40, 25))


def test_a_very_distant_source_is_a_far_one_even_in_single_precision():
    near, far = (
        manifold_of(jt.Array(RING, distance=d), torch.complex64, torch.device("cpu")).grid.atoms
        for d in (1e7, np.inf)
    )
    torch.testing.assert_close(near, far, atol=1e-5, rtol=0)


def test_the_manifold_is_the_steering_and_has_its_slopes(real):
    sky, manifold = real.sky, manifold_of(real, torch.complex128, torch.device("cpu"))
    points = sky.onto(0.9 * sky.grid(12, "cpu")[None])
    steered = torch.from_numpy(real.steering(*to_angles(sky.direction(points)))).mT
    ratio = steered / manifold.response(points) / manifold.gain
    torch.testing.assert_close(ratio / ratio[:, :1], ratio.abs() + 0j)

    value, *slopes = manifold.response_and_slopes(points).chunk(1 + sky.num_angles, -1)
    torch.testing.assert_close(value, manifold.response(points))
    for step, slope in zip(1e-6 * torch.eye(sky.num_angles).double(), slopes, strict=True):
        step = step.repeat_interleave(points.shape[1])[None]
        ahead, behind = (manifold.response(sky.moved(points, s)) for s in (step, -step))
        torch.testing.assert_close((ahead - behind) / 2e-6, slope, atol=1e-4, rtol=1e-4)


def test_sources_and_their_amplitudes_are_found_exactly(real):
    scenes = jt.simulate(real, 2, 8, snr_db=np.inf, min_elevation=20, min_separation=0.6)
    result = jt.estimate(scenes.snapshots, real)
    assert (result.count == 2).all()
    heard = real.steering(result.azimuth[:, :2], result.elevation[:, :2])
    rebuilt = (result.amplitude[:, :2, None] * heard).sum(1)
    np.testing.assert_allclose(rebuilt, scenes.snapshots, atol=0.02)


@pytest.mark.parametrize("method", ["jade", "music", "rb-music", "lasso", "nomp", "sbl"])
@pytest.mark.parametrize("known", [{"directivity": 0.5}, {"distance": 2.5}])
def test_every_method_uses_the_response(method, known):
    array = jt.Array(RING, **known)
    result = jt.estimate(array.steering(70, 40), array, 1, method=method)
    np.testing.assert_allclose([result.azimuth, result.elevation], [[70], [40]], atol=0.3)
    assert result.residual < 1e-3


def test_the_bound_is_reached(oracle):
    array = jt.Array(RING, directivity=0.5, distance=3)
    scenes = jt.simulate(array, 2, 200, snr_db=30, min_elevation=15)
    lost, efficiency = oracle.score(jt.estimate(scenes.snapshots, array, 2), scenes, array)
    assert (lost, efficiency) == (0, pytest.approx(1, abs=0.1))


@pytest.mark.parametrize("distance", [6, (4, np.inf)])
def test_sensors_that_are_kept_respond_as_they_did_with_the_others_coupled_in(real, distance):
    whole, N = described(real, None, distance), real.num_sensors
    kept = [*range(N - 1, 1, -1), 0]
    part = whole.subset(range(N - 1, -1, -1)).subset([N - 1 - n for n in kept])
    toward = whole.sky.far.direction(whole.sky.far.grid(40, "cpu")[11]).numpy()
    y = whole.steering(*to_angles(toward), 6)[kept]
    np.testing.assert_allclose(part.steering(*to_angles(toward), 6), y, atol=1e-12)
    found = jt.estimate(2j * y, part, 1)
    assert found.residual < 1e-9
    assert found.amplitude[0] == pytest.approx(2j, 1e-4)


def test_each_snapshot_may_have_its_own_wavelength():
    array, wavelengths = jt.Array(RING, directivity=0.5, distance=3), [1.0, 1.04]
    y = np.array([array.with_wavelength(w).steering(70, 40) for w in wavelengths])
    result = jt.estimate(y, array, 1, wavelength=wavelengths)
    np.testing.assert_allclose(result.elevation, 40, atol=1e-4)


def test_a_file_holds_the_response_in_any_unit(real, tmp_path):
    real = real.subset(range(1, real.num_sensors))
    jt.save_calibration(real, tmp_path / "array.json")
    loaded = jt.load_calibration(tmp_path / "array.json")
    assert loaded == real
    in_metres = with_calibration(jt.Array(0.125 * real.positions, 0.125), loaded)
    np.testing.assert_allclose(in_metres.steering(40, 25), real.steering(40, 25))


@pytest.mark.parametrize(
    ("known", "cause"),
    [
        ({"directivity": 1.5}, "from 0"),
        ({"directivity": np.nan}, "from 0"),
        ({"distance": 0.5}, "beyond the farthest sensor"),
        ({"distance": np.nan}, "beyond the farthest sensor"),
    ],
)
def test_impossible_values_are_refused(known, cause):
    with pytest.raises(ValueError, match=cause):
        jt.Array(RING, **known)


def test_the_flags_reach_every_command(jade):
    np.save("y.npy", jt.Array(RING, directivity=0.5, distance=3).steering(70, 40))
    flags = "--uca 12 --radius 0.8 --directivity 0.5 --distance 3"
    report = jade(f"estimate y.npy {flags}").out
    assert all(text in report for text in ("directivity 0.5; sources at 3", " 70.00 ", " 40.00 "))
    assert jade(f"benchmark {flags} --methods nomp --snr 20 --trials 2 --output b").status == 0
    assert jt.load_benchmark("b/results.json").study.array.distance == 3
