import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import jade_torch as jt
from jade_torch.model.pairing import paired_costs, squared_distances
from jade_torch.training.loss import loss_of

LINE = jt.Array.ula(8)
TETRAHEDRON = 0.15 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])


def errors(array, found, truth):
    """(B, K) distances between unit vectors, in what the array sees of them."""
    points = (array.sky.scaled(array.sky.cosines(torch.tensor(d))) for d in (truth, found))
    return paired_costs(squared_distances(*points)).sqrt().numpy()


def apart(array, count, K=2, **options):
    """Scenes whose sources are a beam apart."""
    scenes = jt.simulate(array, K, 20 * count, min_elevation=20, **options)
    points = array.sky.scaled(array.sky.cosines(torch.from_numpy(scenes.direction)))
    wide = (points[:, 0] - points[:, 1]).norm(dim=-1).numpy() > 1.3 * array.sky.beamwidth
    return jt.Scenes(*(field[wide][:count] for field in vars(scenes).values()))


@pytest.mark.parametrize("refine", [True, False])
def test_every_shape_reaches_its_bound(layout, refine):
    array = jt.Array(layout)
    scenes = apart(array, 120, snr_db=30)
    result = jt.estimate(scenes.snapshots, array, 2, refine=refine)
    truth = scenes.azimuth, scenes.elevation, scenes.amplitude, scenes.noise_power
    axis = array.sky.frame[0]
    bound = (axis @ jt.cramer_rao_bound(array, *truth, of="direction") @ axis).sum(-1)
    along = (torch.from_numpy(d @ axis[:, None]) for d in (scenes.direction, result.direction))
    ratio = paired_costs(squared_distances(*along)).sum(-1).numpy() / bound
    assert np.mean(ratio > 16) < 0.04
    assert 0.75 < ratio[ratio <= 16].mean() ** 0.5 < 1.25


@settings(max_examples=4, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(seed=st.integers(0, 2**31), refine=st.booleans())
def test_turning_an_array_and_its_sources_together_turns_the_answer(layout, seed, refine):
    array, turn = jt.Array(layout), Rotation.random(random_state=seed)
    turned = jt.Array(turn.apply(layout))
    scenes = apart(array, 3, snr_db=70, seed=seed)
    # A flat array with relief reports one side, so its view must turn with it.
    if array.sky.dimensions == 2 and turn.apply(array.sky.frame[2]) @ turned.sky.frame[2] < 0:
        turn = turn * Rotation.from_rotvec(np.pi * array.sky.frame[0])
        turned = jt.Array(turn.apply(layout))
    before, after = (jt.estimate(scenes.snapshots, a, 2, refine=refine) for a in (array, turned))
    assert errors(turned, after.direction, before.direction @ turn.as_matrix().T).max() < 1e-3


@pytest.mark.parametrize("method", ["music", "lasso", "nomp", "sbl"])
def test_every_baseline_takes_every_shape(layout, method):
    array = jt.Array(layout)
    scenes = jt.simulate(array, 1, 4, snr_db=50, min_elevation=20)
    found = jt.estimate(scenes.snapshots, array, 1, method=method)
    assert errors(array, found.direction, scenes.direction).max() < 0.02


def test_sources_are_counted_from_one_snapshot_and_from_many(layout):
    array = jt.Array(layout)
    one, many = apart(array, 60, snr_db=25), apart(array, 1, snr_db=10, num_snapshots=200)
    assert np.mean(jt.estimate(one.snapshots, array).count == 2) > 0.93
    combined = jt.estimate(many.snapshots[0], array, combine=True)
    assert combined.count == 2
    assert errors(array, combined.direction[None, :2], many.direction).max() < 0.03


def test_gains_are_calibrated_on_every_shape(layout, rng):
    gains = np.exp(rng.normal(size=(len(layout), 2)) @ [0.1, 0.3j])
    pilots = jt.simulate(jt.Array(layout, coupling=gains), 1, 12, snr_db=80, min_elevation=10)
    known = pilots.snapshots, jt.Array(layout), pilots.azimuth[:, 0], pilots.elevation[:, 0]
    ratio = np.diag(jt.calibrate(*known).coupling) / gains
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-3)
    assert np.median(jt.calibration_errors(*known)[1]) < 0.3


def test_the_benchmark_and_the_training_loss_take_every_shape(layout):
    array = jt.Array(layout)
    results = jt.run_benchmark(
        jt.Study(array, 1, snr_db=(40,), trials=60), ["jade"], progress=False
    )
    assert 0.7 < results.summary("jade", 40).efficiency < 1.3
    module = jt.UnrolledModule(jt.Solver(array, jt.Settings(iterations=16), learnable=True), 1)
    loss_of(
        module.solver, *jt.SceneDataModule(array, batch_size=8).val_dataloader().dataset[1]
    ).backward()
    assert module.solver.rounds.offset.grad.abs().sum() > 0


@pytest.mark.parametrize(
    "positions", [LINE.positions, np.vstack([TETRAHEDRON, -1.5 * TETRAHEDRON])]
)
def test_gradients_pass_through_a_round(positions):
    array = jt.Array(positions)
    options = {"focus_steps": 3, "focus_passes": 1, "first_stage": 1, "iterations": 3}
    solver = jt.Solver(array, jt.Settings(tolerance=None, **options))
    y = torch.from_numpy(apart(array, 1, snr_db=30).snapshots[0]).requires_grad_()
    assert torch.autograd.gradcheck(lambda y: solver(y, 2).direction.sin().sum(0), y, atol=1e-4)


def test_the_optimum_has_its_gradient_on_every_shape(layout):
    array = jt.Array(layout)
    y = torch.from_numpy(jt.simulate(array, 1, snr_db=60, min_elevation=20).snapshots[0])

    def found(y):
        return jt.estimate(y, array, 1, differentiable=True).direction

    assert torch.autograd.gradcheck(found, y.requires_grad_(), eps=1e-4, atol=2e-2, rtol=2e-2)


def test_a_line_gives_broadside_toward_its_last_sensor_and_no_bar_on_elevation():
    scenes = jt.simulate(LINE, 1, 400, snr_db=20, min_elevation=30)
    result = jt.estimate(scenes.snapshots, LINE, 1)
    error = result.broadside - (scenes.azimuth + 180) % 360 + 180
    assert 0.85 < np.std(error) / np.sqrt(np.mean(result.broadside_std**2)) < 1.15
    np.testing.assert_allclose(result.azimuth_std, result.broadside_std, rtol=0.01)
    assert np.isnan(result.elevation_std).all()
    assert "nan" not in repr(result)
    backward = jt.estimate(scenes.snapshots[:5, ::-1], jt.Array(LINE.positions[::-1]), 1)
    np.testing.assert_allclose(backward.broadside, -result.broadside[:5], atol=1e-3)


def test_a_vertical_line_measures_elevation_alone(oracle):
    positions = np.outer(range(6), [0, 0, 0.5])
    result = jt.estimate(oracle.response(positions, 123, -25), jt.Array(positions), 1)
    np.testing.assert_allclose([result.azimuth[0], result.elevation[0]], [0, -25], atol=1e-4)
    assert np.isnan(result.azimuth_std[0])
    assert np.isfinite(result.elevation_std[0])


def test_other_shapes_have_no_broadside(ring):
    assert jt.estimate(ring.steering(10, 20), ring).broadside is None


@pytest.mark.parametrize(
    ("positions", "view", "truth", "has_mirror"),
    [
        (LINE.positions, {"azimuth_range": (90, 270)}, (200, 0), False),
        (LINE.positions, {"azimuth_range": (-90, 200)}, (20, 0), True),
        (LINE.positions, {"elevation_range": (25, 25)}, (40, 25), False),
        (0.4 * np.eye(3)[:, :2], {"elevation_range": (-90, 0)}, (130, -35), False),
        (0.4 * np.eye(3)[:, :2], {"elevation_range": (-50, 20)}, (130, -35), False),
        (0.4 * np.eye(3)[:, :2], {"elevation_range": (-50, 50)}, (130, 35), True),
        (0.4 * np.diag([0, 1, 1]), {"azimuth_range": (120, 240)}, (150, -20), False),
        (0.4 * np.diag([0, 1, 1]), {"elevation_range": (-30, 30)}, (30, -20), False),
        (0.4 * np.diag([0, 1, 1]), {"azimuth_range": (0, 180)}, (30, -20), True),
    ],
)
def test_a_view_chooses_the_side_and_a_mirror_image_in_it_is_ambiguous(
    positions, view, truth, has_mirror
):
    array = jt.Array(positions, **view)
    result = jt.estimate(array.steering(*truth), array, 1)
    np.testing.assert_allclose([result.azimuth[0], result.elevation[0]], truth, atol=0.01)
    assert result.ambiguous == has_mirror


@pytest.mark.parametrize("jitter", [1e-7, 1e-3, 4e-3, 0.01, 0.03, 0.06, 0.2])
@pytest.mark.parametrize("axes", [(1, 0, 0), (0, 0, 1), (1, 0, 1)])
def test_no_layout_falls_between_a_line_and_the_other_shapes(jitter, axes, rng):
    array = jt.Array(np.outer(range(12), [0, 0.5, 0]) + jitter * rng.normal(size=(12, 3)) * axes)
    y = (
        array.steering(25, 0)
        + 0.7j * array.steering(320, 0)
        + 0.01 * rng.normal(size=(20, 12, 2)) @ [1, 1j]
    )
    result = jt.estimate(y, array)
    assert (result.count == 2).all()
    np.testing.assert_allclose(
        result.direction[:, :2, 1] - np.sin(np.radians([25, 320])), 0, atol=0.01
    )
    if jitter < 0.04:
        np.testing.assert_allclose(np.median(result.azimuth[:, :2], 0), [25, 320], atol=0.5)
        np.testing.assert_allclose(result.broadside[:, :2] - [25, -40], 0, atol=0.5)


@pytest.mark.parametrize("relief", [1e-7, 0.01, 0.04, 0.08, 0.3])
def test_no_layout_falls_between_a_panel_and_a_solid(relief, ring, rng):
    array = jt.Array(np.c_[relief * rng.normal(size=16), ring.positions])
    y = array.steering(25, -30) + 0.01 * rng.normal(size=(20, 16, 2)) @ [1, 1j]
    result = jt.estimate(y, array)
    assert (result.count == 1).all()
    np.testing.assert_allclose(
        np.c_[result.azimuth[:, 0] - 25, result.elevation[:, 0] + 30], 0, atol=1
    )


def test_two_sensors_and_coincident_ones_give_a_direction():
    for array in (jt.Array.ula(2, 0.4), jt.Array([[0, 0], [0, 0], [0, 0.4], [0, 0.4]])):
        assert array.max_sources == 1
        for refine in (True, False):
            found = jt.estimate(array.steering(33, 0), array, 1, refine=refine)
            assert found.broadside[0] == pytest.approx(33, abs=0.1)


@pytest.mark.parametrize(
    ("positions", "truth"),
    [
        (0.2 * TETRAHEDRON, (140, -50)),
        (jt.Array.ula(2, 0.08).positions, (325, 0)),
        (jt.Array.ula(6, 0.04).positions, (50, 0)),
        (np.c_[np.zeros(5), jt.Array.uca(5, 0.04).positions], (330, -15)),
    ],
)
def test_sound_takes_every_shape(positions, truth, propagate, rng):
    bursts = rng.normal(size=32_000) * np.repeat(rng.random(16) > 0.4, 2000)
    samples = propagate(bursts, 16_000, positions, *truth)
    result = jt.estimate_sound(samples + 0.02 * rng.normal(size=samples.shape), 16_000, positions)
    assert result.count == 1
    np.testing.assert_allclose([result.azimuth[0], result.elevation[0]], truth, atol=1.5)


def test_a_dead_channel_that_flattens_a_solid_is_refused():
    array = jt.Array(TETRAHEDRON)
    y = jt.simulate(array, 1, num_snapshots=50).snapshots[0] * [1, 1, 0, 1]
    with pytest.raises(ValueError, match=r"dead channels \(2\) leave too few"):
        jt.estimate(y, array, combine=True)


def test_labels_that_say_too_little_for_the_shape_are_refused():
    solver = jt.Solver(jt.Array(TETRAHEDRON), learnable=True)
    with pytest.raises(ValueError, match="give unit vectors"):
        loss_of(solver, torch.ones(3, 4, dtype=torch.complex64), torch.zeros(3, 1, 2))


@pytest.mark.parametrize("tilt", [6, 12, 25, 40])
@pytest.mark.parametrize("shape", [(2, 12), (4, 4)])
def test_a_tilted_panel_reports_the_side_that_it_faces(shape, tilt, oracle):
    panel = np.pad(np.argwhere(np.ones(shape)) * 0.45, [(0, 0), (0, 1)])
    positions = Rotation.from_euler("y", tilt, degrees=True).apply(panel)
    # One lies under the horizon, and the other's mirror image lies over it.
    for azimuth, elevation in [(0, -tilt / 2), (180, 1.6 * tilt)]:
        result = jt.estimate(oracle.response(positions, azimuth, elevation), jt.Array(positions), 1)
        assert result.elevation[0] == pytest.approx(elevation, abs=0.2)


@pytest.mark.parametrize(("radius", "gap"), [(1, 0.16), (1, 0.45), (1.5, 0.3)])
def test_stacked_rings_tell_up_from_down(radius, gap, oracle, rng, gaussian):
    ring = jt.Array.uca(20, radius).positions
    positions = np.vstack([np.c_[ring, np.full(20, height)] for height in (0, gap)])
    elevation = np.array([-60, -25, -10, 10, 45])
    y = oracle.response(positions, 70, elevation) + 0.01 * gaussian(rng, 5, 40)
    result = jt.estimate(y, jt.Array(positions), 1)
    np.testing.assert_allclose(result.elevation[:, 0], elevation, atol=0.5)


def test_slight_relief_leaves_the_upper_side_a_convention(ring, oracle, rng, gaussian):
    positions = np.c_[ring.positions, 0.06 * (-1) ** np.arange(16) + 0.01 * ring.positions[:, 0]]
    y = oracle.response(positions, rng.uniform(0, 360, 200), 8) + 0.3 * gaussian(rng, 200, 16)
    assert jt.estimate(y, jt.Array(positions), 1).elevation.min() >= 0
