import json
import math

import numpy as np
import pytest
import torch

import jade_torch as jt
from jade_torch.model.manifold import manifold_of

FAR = math.inf
CLOUD = np.random.default_rng(0).uniform(-1.5, 1.5, (24, 3))
SHAPES = {
    "line": jt.Array.ula(20, distance=(5, FAR)),
    "ring": jt.Array.uca(24, 2.0, distance=(4, FAR)),
    "upright panel": jt.Array(
        np.c_[np.zeros(25), 0.5 * np.indices((5, 5)).reshape(2, -1).T], distance=(2, FAR)
    ),
    "solid": jt.Array(CLOUD, distance=(4, FAR)),
    "directional ring": jt.Array.uca(24, 2.0, directivity=0.3, distance=(4, 30)),
}
shapes = pytest.mark.parametrize("array", SHAPES.values(), ids=SHAPES)


def paired(result, scenes):
    """The slot (B, K) of each true source."""
    return (scenes.direction @ np.nan_to_num(result.direction).swapaxes(1, 2)).argmax(-1)


def test_a_steering_vector_is_the_wave_from_a_point():
    array, place = jt.Array(CLOUD - CLOUD.mean(0)), np.array([3.0, 4, 0])
    path = np.linalg.norm(place - array.positions, axis=1)
    wave = 5 / path * np.exp(-2j * np.pi * (path - 5))
    np.testing.assert_allclose(array.steering(math.degrees(math.atan2(4, 3)), 0, 5), wave)


@shapes
def test_the_slopes_are_those_of_the_response(array):
    sky, manifold = array.sky, manifold_of(array, torch.complex128, torch.device("cpu"))
    point = sky.cosines(sky.placed(torch.tensor([[[0.6, 0.48, 0.64]]]).double(), torch.tensor(7.0)))
    steps = 1e-6 * torch.eye(sky.num_angles).double()[:, None]
    ahead, behind = (
        torch.cat([manifold.response(sky.moved(point, sign * step)) for step in steps], -1)
        for sign in (1, -1)
    )
    slopes = manifold.response_and_slopes(point)[..., 1:]
    torch.testing.assert_close(slopes, (ahead - behind) / 2e-6, atol=1e-5, rtol=1e-5)


@shapes
def test_distances_are_at_their_bound_and_have_honest_bars(array):
    s = jt.simulate(
        array, 2, 150, snr_db=40, min_elevation=30, distance=(5, 10), min_separation=0.4
    )
    found = jt.estimate(s.snapshots, array)
    assert (found.count == 2).mean() > 0.97
    distance, bar = (
        np.take_along_axis(values, paired(found, s), 1)
        for values in (found.distance, found.distance_std)
    )
    truth = s.azimuth, s.elevation, s.amplitude, s.noise_power
    bound = jt.cramer_rao_bound(array, *truth, of="distance", distance=s.distance) ** 0.5
    for scale in (bar, bound):
        assert np.sqrt(np.mean(((distance - s.distance) / scale) ** 2)) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("shape", ["line", "ring", "solid"])
def test_a_far_source_reads_as_far(shape):
    s = jt.simulate(SHAPES[shape], 1, 200, snr_db=20, distance=FAR, min_elevation=20)
    found = jt.estimate(s.snapshots, SHAPES[shape])
    assert (found.status == jt.Status.OK).all()
    assert np.isinf(found.distance[:, 0]).mean() > 0.97
    assert np.isnan(found.distance[:, -1]).all()
    assert "far" in repr(found)
    assert jt.estimate(s.snapshots, jt.Array(SHAPES[shape].positions)).distance is None


def test_two_sources_in_one_direction_are_told_apart_by_their_distances():
    array = jt.Array.ula(32, distance=(8, FAR))
    y = array.steering(10, 0, 10) + 0.8j * array.steering(10, 0, 40)
    np.testing.assert_allclose(jt.estimate(y, array).distance[:3], [10, 40, np.nan], rtol=1e-3)


def test_covariances_keep_their_reference_point_when_a_channel_dies():
    array = SHAPES["line"]
    s = jt.simulate(
        array, 2, snr_db=30, num_snapshots=200, directions=[(-20, 0), (25, 0)], distance=8
    )
    y = s.snapshots[0] * (np.arange(20) > 1)
    found = jt.estimate(y, array, combine=True)
    assert (found.count, found.dead_channels, found.poor_fit) == (2, (0, 1), False)
    np.testing.assert_allclose(found.distance[:2], 8, rtol=5e-3)
    np.testing.assert_allclose(np.sort(found.broadside[:2]), [-20, 25], atol=0.05)


def test_distances_are_in_the_positions_unit_at_each_snapshots_wavelength():
    array = jt.Array.ula(16, 0.06, 0.125, distance=(0.5, FAR))
    wavelengths = np.array([0.121, 0.125, 0.15])
    y = [array.with_wavelength(each).steering(20, 0, 1.5) for each in wavelengths]
    found = jt.estimate(y, array, 1, wavelength=wavelengths)
    np.testing.assert_allclose(found.distance, 1.5, rtol=1e-4)


def test_a_distance_has_a_gradient():
    array = SHAPES["ring"]
    y = torch.tensor(jt.simulate(array, 1, snr_db=30, distance=6, min_elevation=30).snapshots[0])
    step = torch.tensor(np.random.default_rng(0).normal(size=24) + 0j)
    jt.estimate(y.requires_grad_(), array, 1, differentiable=True).distance.sum().backward()
    ahead, behind = (jt.estimate(y.detach() + h * step, array, 1).distance for h in (1e-2, -1e-2))
    assert (y.grad.conj() @ step).real == pytest.approx((ahead - behind).item() / 2e-2, rel=0.05)


def test_the_advice_names_the_distance_where_it_would_help():
    array = jt.Array.ula(24)
    y = jt.simulate(array, 1, 8, snr_db=30, distance=15, min_elevation=50).snapshots
    with pytest.warns(jt.PoorFitWarning, match="sources are near, so add `distance="):
        jt.estimate(y, array, 1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda a: jt.estimate(np.ones(20), a, method="jade"), "cannot search a span"),
        (lambda a: jt.estimate(np.ones(20), a, method="music"), "cannot search a span"),
        (lambda a: jt.Solver(a), "cannot search a span"),
        (lambda a: jt.train(a, "unused"), "cannot search a span"),
        (lambda a: jt.calibrate(np.ones((4, 20)), a, 0, 0), "cannot search a span"),
        (lambda a: jt.Array.ula(8, distance=(9, 3)), "the least and a greater one"),
        (lambda a: jt.Array.ula(8, distance=(0.01, 3)), "can begin at 0.35"),
        (lambda a: jt.Array.ula(256, distance=(14, FAR)).sky, "too many"),
    ],
)
def test_what_cannot_take_a_span_says_so(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(SHAPES["line"])


def test_a_span_is_stored_in_plain_json(tmp_path):
    jt.save_calibration(SHAPES["ring"], tmp_path / "a.json")
    json.loads((tmp_path / "a.json").read_text(), parse_constant=pytest.fail)
    assert jt.load_calibration(tmp_path / "a.json") == SHAPES["ring"]


def test_a_benchmark_sweeps_the_distance(tmp_path):
    study = jt.Study(SHAPES["line"], 1, snr_db=30, trials=100, sweep={"distance": (6, 12)})
    jt.run_benchmark(study, ["ml"], output=tmp_path, progress=False)
    near, far = jt.load_benchmark(tmp_path / "results.json").rows()
    assert near["distance_error"] == pytest.approx(near["distance_bound"], rel=0.25)
    assert far["distance_bound"] > 1.5 * near["distance_bound"]


def test_the_command_prints_and_draws_distances(jade, tmp_path):
    array = SHAPES["line"]
    np.save(tmp_path / "y.npy", array.steering(20, 0, 9) + 0.5 * array.steering(-30, 0))
    words = "estimate y.npy --ula 20 --spacing 0.5 --distance 5,inf"
    near, far = json.loads(jade(f"{words} --format json").out)["estimates"][0]["sources"]
    assert (near["distance"], far["distance"]) == (pytest.approx(9, rel=1e-4), None)
    assert " far " in jade(f"{words} --plot sky.png").out
