"""What releases have promised. Add to these lists and files, and never take from them."""

import copy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import jade_torch as jt
from jade_torch.training import data, fit

DATA = Path(__file__).parent / "data"
SMALL_RING = jt.Array.uca(6, 0.45)
PUBLIC = """
    AmbiguityWarning Array BenchmarkResults Constants DualUpdate EspritHead Focus PoorFitWarning
    Problem Refine Result SceneDataModule SceneRanges Scenes Settings SlackProject Solution Solver
    State Status Study TUpdate Tracker UnrolledModule WUpdate calibrate calibrate_sound
    calibration_errors check_recording cramer_rao_bound
    describe design
    estimate estimate_covariance estimate_recording estimate_sound load_benchmark load_calibration
    load_weights open_recording plot_sky run_benchmark save_calibration save_weights separate
    separate_sound simulate train triangulate
"""


def test_public_names():
    assert [getattr(jt, name).__name__ for name in jt.__all__] == PUBLIC.split()


def answer(solver):
    y = SMALL_RING.steering(30, 40) + 0.5j * SMALL_RING.steering(200, 20)
    return jt.estimate(y, solver.array, 2, method=solver, refine=False).uv


def test_weights_version_1_give_the_same_answer():
    solver = jt.load_weights(DATA / "weights-v1.pt", SMALL_RING)
    expected = [[0.6788922, 0.4042279], [-0.8250989, -0.2659195]]
    np.testing.assert_allclose(answer(solver), expected, atol=1e-5)


def test_training_version_1_resumes(tmp_path):
    shutil.copy(DATA / "training-v1.ckpt", tmp_path / "last.ckpt")
    shutil.copy(DATA / "weights-v1.pt", tmp_path / "weights.pt")
    recipe = {"layers": 2, "focus_steps": 2, "steps": 12, "batch_size": 8, "learning_rate": 0.1}
    solver = jt.train(jt.load_weights(DATA / "weights-v1.pt").array, tmp_path, **recipe)
    assert solver.settings.iterations == 2
    assert (tmp_path / "weights.pt").read_bytes() == (DATA / "weights-v1.pt").read_bytes()


def test_an_unfinished_version_1_run_ends_as_it_would_have(tmp_path, monkeypatch):
    monkeypatch.setattr(fit, "_STEPS_PER_EPOCH", 3)
    monkeypatch.setattr(data, "_VALIDATION_BATCHES", 2)
    shutil.copy(DATA / "training-v1-unfinished.ckpt", tmp_path / "last.ckpt")
    for _ in range(2):  # it took the default depth and SNRs of its day
        jt.train(SMALL_RING, tmp_path, focus_steps=2, steps=6, batch_size=8, progress=False)
    history = torch.load(tmp_path / "last.ckpt", weights_only=True)["history"]
    np.testing.assert_allclose(history[-1], [6, -5.16610, -5.28697], atol=2e-3)


def test_a_state_dict_from_before_the_rounds_gives_the_same_answer():
    solver = jt.Solver(SMALL_RING, learnable=True)
    outer = torch.nn.ModuleDict({"inner": solver})
    stored = torch.load(DATA / "state-dict-v1.pt", weights_only=True)
    outer.load_state_dict({f"inner.{name}": value for name, value in stored.items()})
    expected = [[0.6677638, 0.3863576], [-0.8649378, -0.3081078]]
    np.testing.assert_allclose(answer(solver), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("first_stage", "expected"),
    [
        (0, [[0.6634099, 0.3830065], [-0.8829961, -0.321377]]),
        (2, [[0.6635496, 0.3830531], [-0.8829678, -0.3213509]]),
    ],
)
def test_a_state_dict_of_version_4_loads_into_todays_defaults(first_stage, expected):
    class Mine(jt.Solver):
        def forward(self, *arguments):
            calls.append(1)
            return super().forward(*arguments)

    solver, calls = Mine(SMALL_RING, jt.Settings(focus_steps=1, iterations=3), learnable=True), []
    held = list(solver.parameters())  # as an optimiser would
    solver.load_state_dict(torch.load(DATA / "state-dicts-v4.pt", weights_only=True)[first_stage])
    for each in (solver, copy.deepcopy(solver)):
        np.testing.assert_allclose(answer(each), expected, atol=1e-5)
    assert len(calls) == 2
    assert all(before is after for before, after in zip(held, solver.parameters(), strict=True))
    assert all(parameter.numel() for parameter in held if parameter.requires_grad)


def test_earlier_weights_load_into_a_solver_of_ones_own(tmp_path):
    stored = jt.load_weights(DATA / "weights-v4.pt")
    stored.dual_update = leaky = type("Leaky", (jt.DualUpdate,), {})()
    jt.save_weights(stored, tmp_path / "weights.pt")
    sizes = {name: getattr(stored.settings, name) for name in ("focus_steps", "iterations")}
    mine = jt.Solver(SMALL_RING, jt.Settings(**sizes), learnable=True)
    mine.dual_update = leaky
    jt.load_weights(tmp_path / "weights.pt", solver=mine)
    np.testing.assert_array_equal(answer(mine), answer(stored))


@pytest.mark.parametrize("weights", [DATA / "weights-v4-prior.pt", None])
def test_a_partial_state_dict_takes_no_part_away(weights):
    solver = jt.load_weights(weights, SMALL_RING)
    part = {name: v for name, v in solver.state_dict().items() if "correction" not in name}
    assert solver.load_state_dict(part, strict=False).missing_keys
    assert solver.correction is not None


def test_calibration_version_1():
    coupling = [[1, 0.1j, 0], [0, 2, 0], [0, 0, -1j]]
    expected = jt.Array([[0, 0], [0.04, 0], [0, 0.04]], 0.125, coupling=coupling)
    found = jt.load_calibration(DATA / "calibration-v1.json")
    assert (found.positions == expected.positions).all()
    np.testing.assert_array_equal(found.steering(10, 20), expected.steering(10, 20))


def test_benchmark_version_1():
    results = jt.load_benchmark(DATA / "benchmark-v1.json")
    summary = results.summary("nomp", 20)
    assert (results.study.trials, results.study.array.num_sensors) == (5, 6)
    assert (summary.rmsae_deg.value, summary.bound_deg) == pytest.approx((2.94543, 2.62704), 1e-5)


def test_weights_version_2_give_the_same_answer():
    solver = jt.load_weights(DATA / "weights-v2.pt")
    expected = [[0.6711770, 0.3877560], [-0.8551548, -0.3000081]]
    assert solver.array.azimuth_range == (0, 220)
    np.testing.assert_allclose(answer(solver), expected, atol=1e-4)


def test_training_version_2_resumes(tmp_path):
    shutil.copy(DATA / "training-v2.ckpt", tmp_path / "last.ckpt")
    shutil.copy(DATA / "weights-v2.pt", tmp_path / "weights.pt")
    array = jt.load_weights(DATA / "weights-v2.pt").array
    assert jt.train(array, tmp_path, layers=4, focus_steps=2, steps=12, batch_size=8).rounds
    assert (tmp_path / "weights.pt").read_bytes() == (DATA / "weights-v2.pt").read_bytes()


def test_an_unfinished_version_2_run_ends_as_it_would_have(tmp_path, monkeypatch):
    monkeypatch.setattr(fit, "_STEPS_PER_EPOCH", 3)
    monkeypatch.setattr(data, "_VALIDATION_BATCHES", 2)
    shutil.copy(DATA / "training-v2-unfinished.ckpt", tmp_path / "last.ckpt")
    shutil.copy(DATA / "weights-v2.pt", tmp_path / "weights.pt")  # stands for its best so far
    jt.train(SMALL_RING, tmp_path, steps=6, batch_size=8, progress=False)  # at its day's depth
    history = torch.load(tmp_path / "last.ckpt", weights_only=True)["history"]
    np.testing.assert_allclose(history[-1], [6, -6.90621, -6.25403], atol=2e-3)


def test_the_state_dict_of_once_shipped_weights_gives_the_same_answer():
    array = jt.Array.uca(8, 0.5)
    y = array.steering(30, 40) + 0.5j * array.steering(200, 20) + 0.1 * np.cos(np.arange(8) ** 2)
    stored, solver = jt.load_weights(DATA / "weights-v2-uca8.pt"), jt.load_weights(array=array)
    solver.load_state_dict(stored.state_dict())
    for each in (stored, solver):
        found = jt.estimate(y, array, 2, method=each, refine=False).uv
        np.testing.assert_allclose(found, [[0.663285, 0.383301], [-0.866920, -0.316941]], atol=1e-4)


def test_weights_version_3_give_the_same_answer():
    solver = jt.load_weights(DATA / "weights-v3.pt", SMALL_RING)
    expected = [[0.673010, 0.390926], [-0.847470, -0.291391]]
    np.testing.assert_allclose(answer(solver), expected, atol=1e-4)
    with pytest.warns(UserWarning, match="flat arrays of 4 to 32 sensors"):
        jt.load_weights(DATA / "weights-v3.pt", jt.Array.uca(36, 2.0))


def test_weights_version_3_bring_the_array_that_they_learned():
    array = jt.load_weights(DATA / "weights-v3-learned.pt", SMALL_RING).array
    expected = [-0.906160 + 0.625912j, -0.194643 + 0.929827j]
    np.testing.assert_allclose(array.steering(10, 20)[:2], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("version", "weights", "array", "layers", "losses", "atol"),
    [
        (3, "weights-v3.pt", None, 3, [-3.79892, -9.06615], 2e-3),
        (4, "weights-v4-prior.pt", SMALL_RING, 6, [-6.45920, -2.02687], 2e-2),
        (5, "weights-v5.pt", SMALL_RING, 7, [-7.94890, -2.47692], 2e-2),
    ],
)
def test_an_unfinished_run_ends_as_it_would_have(
    version, weights, array, layers, losses, atol, tmp_path, monkeypatch
):
    monkeypatch.setattr(fit, "_STEPS_PER_EPOCH", 3)
    monkeypatch.setattr(data, "_VALIDATION_BATCHES", 2)
    shutil.copy(DATA / f"training-v{version}-unfinished.ckpt", tmp_path / "last.ckpt")
    shutil.copy(DATA / weights, tmp_path / "weights.pt")
    jt.train(array, tmp_path, layers=layers, focus_steps=2, steps=6, batch_size=8, progress=False)
    history = torch.load(tmp_path / "last.ckpt", weights_only=True)["history"]
    np.testing.assert_allclose(history[-1], [6, *losses], atol=atol)


def test_calibration_version_2():
    view = {"azimuth_range": (300, 60), "elevation_range": (0, 45)}
    expected = jt.Array([[0, 0], [0.04, 0], [0, 0.04]], 0.125, coupling=[1, 2, -1j], **view)
    found = jt.load_calibration(DATA / "calibration-v2.json")
    assert {name: getattr(found, name) for name in view} == view
    np.testing.assert_array_equal(found.steering(10, 20), expected.steering(10, 20))


def test_benchmark_version_2():
    results = jt.load_benchmark(DATA / "benchmark-v2.json")
    summary = results.summary("nomp", 20)
    assert (results.study.num_snapshots, results.study.array.azimuth_range) == (4, (0, 220))
    assert (summary.rmsae_deg.value, summary.bound_deg) == pytest.approx((0.69103, 0.65558), 1e-4)


def test_calibration_version_3():
    found = jt.load_calibration(DATA / "calibration-v3.json")
    steering = [0.604133 + 0.024225j, -0.807338 + 1.5244j, 0.222564 - 0.674612j]
    gains = [[1, 0.955195 - 0.395655j, 0.964655 + 0.263517j]]
    np.testing.assert_allclose(found.steering(10, 20), steering, atol=1e-6)
    np.testing.assert_allclose(found.imperfections.channels.at(np.array([1000])), gains, atol=1e-6)
    assert found.imperfections.bias == 0.01


def test_benchmark_version_3():
    results = jt.load_benchmark(DATA / "benchmark-v3.json")
    summary = results.summary("nomp", 20)
    assert (results.study.array.directivity, results.study.array.distance) == (0.3, 4)
    assert (summary.rmsae_deg.value, summary.bound_deg) == pytest.approx((4.18873, 3.51800), 1e-4)


@pytest.mark.parametrize("kind", ["calibration", "benchmark"])
def test_newer_and_damaged_files_are_refused(kind, tmp_path):
    load, text = getattr(jt, f"load_{kind}"), (DATA / f"{kind}-v1.json").read_text()
    newer = text.replace('"version": 1', '"version": 99').replace('"version":1', '"version":99')
    cases = [
        (newer, "upgrade"),
        (text[:-40], "damaged"),
        (text.replace("positions", "x"), "damaged"),
    ]
    for content, cause in cases:
        (tmp_path / "file.json").write_text(content)
        with pytest.raises(ValueError, match=cause):
            load(tmp_path / "file.json")


def test_a_state_dict_from_when_the_defaults_had_passes_brings_them_back(tmp_path):
    solver = jt.Solver(SMALL_RING, jt.Settings(focus_steps=3, iterations=4), learnable=True)
    solver.load_state_dict(torch.load(DATA / "state-dict-v3.pt", weights_only=True))
    np.testing.assert_allclose(
        answer(solver), [[0.6660382, 0.384159], [-0.8728644, -0.3119082]], atol=1e-5
    )
    jt.save_weights(solver, tmp_path / "weights.pt")
    np.testing.assert_array_equal(answer(jt.load_weights(tmp_path / "weights.pt")), answer(solver))


def test_weights_version_4_give_the_same_answer():
    solver = jt.load_weights(DATA / "weights-v4.pt")
    assert solver.settings.focus_passes is None
    np.testing.assert_allclose(
        answer(solver), [[0.66343, 0.3829984], [-0.883022, -0.3214043]], atol=1e-5
    )


@pytest.mark.parametrize("wavelength", [0.125, 0.121])
def test_calibration_version_4(wavelength):
    found = jt.load_calibration(DATA / "calibration-v4.json").with_wavelength(wavelength)
    expected = [1, 2, -1j] * np.exp(-2j * np.pi * np.array([0, 0.3, -0.2]) / wavelength)
    np.testing.assert_allclose(found.coupling / found.coupling[0, 0], np.diag(expected), atol=1e-4)


def test_weights_version_4_with_a_prior_give_the_same_answer():
    y = SMALL_RING.steering([30, 55], [40, 35]).sum(0) + 0.2 * np.cos(np.arange(6) ** 2)
    solver = jt.load_weights(DATA / "weights-v4-prior.pt")
    found = jt.estimate(y, SMALL_RING, 2, method=solver, refine=False).uv
    np.testing.assert_allclose(found, [[0.536942, 0.599525], [0.642827, 0.355696]], atol=1e-3)


def test_calibration_version_4_with_a_span():
    assert jt.load_calibration(DATA / "calibration-v4-span.json").distance == (1, np.inf)


def test_benchmark_version_4():
    results = jt.load_benchmark(DATA / "benchmark-v4.json")
    summary = results.summary("ml", distance=3)
    figures = summary.rmsae_deg.value, summary.distance_error.value, summary.counted.value
    assert figures == pytest.approx((0.557555, 0.139791, 1), 1e-5)
    assert results.trials("ml", distance=3).azimuth[0] == pytest.approx(229.377669)


def test_calibration_version_5_keeps_a_sensor_that_only_couples_into_the_others(tmp_path):
    whole = jt.Array(jt.Array.uca(4, 0.3).positions, coupling=np.eye(4) + 0.1j, directivity=0.2)
    found = jt.load_calibration(DATA / "calibration-v5.json")
    np.testing.assert_allclose(found.steering(10, 20), whole.steering(10, 20)[:3], atol=1e-12)
    jt.save_calibration(found, tmp_path / "again.json")
    assert jt.load_calibration(tmp_path / "again.json") == found


def test_weights_version_5_give_the_same_answer():
    y = SMALL_RING.steering([30, 55], [40, 35]).sum(0) + 0.2 * np.cos(np.arange(6) ** 2)
    found = jt.load_weights(DATA / "weights-v5.pt")(torch.tensor(y), 2).uv.detach()
    expected = [[0.545888, 0.572085], [0.707756, 0.257522]]
    np.testing.assert_allclose(sorted(found.tolist()), expected, atol=1e-4)


def test_benchmark_version_5():
    results = jt.load_benchmark(DATA / "benchmark-v5.json")
    summary = results.summary("ml", 20)
    assert (summary.rmsae_deg.value, summary.counted.value) == pytest.approx((0.189811, 1.0), 1e-5)
    assert np.isnan(summary.bound_deg)
    assert np.isnan(results.trials("ml", 20).true_azimuth).sum() == 4
