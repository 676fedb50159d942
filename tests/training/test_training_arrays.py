"""Training over random arrays, from earlier weights, and within the memory that there is."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch

import jade_torch as jt
from jade_torch.solver.settings import UNTRAINED
from jade_torch.training import data, fit, loss
from jade_torch.training import resources as memory
from jade_torch.training.data import COVERAGE, random_array

ARRAY = jt.Array.uca(6, 0.45)
TINY = "--layers 2 --focus-steps 2 --steps 3 --batch-size 4"


@pytest.fixture(autouse=True)
def quick_ending(monkeypatch):
    monkeypatch.setattr(data, "_VALIDATION_BATCHES", 1)
    monkeypatch.setattr(fit, "draw_run", lambda *_: None)


def test_random_arrays_have_every_shape_and_keep_to_their_range(rng):
    arrays = [random_array(rng) for _ in range(40)]
    assert {array.sky.dimensions for array in arrays} == {1, 2, 3}
    assert {array.coupling is None for array in arrays} == {True, False}
    assert all(COVERAGE[array.sky.dimensions].holds(array) for array in arrays)


def test_weights_for_any_array_serve_one_that_they_never_saw(jade, tmp_path):
    assert jade(f"train --any-array {TINY} --output run").status == 0
    np.save(tmp_path / "y.npy", jt.Array.ula(7, 0.5).steering(25, 0))
    estimate = "estimate y.npy --method unrolled --weights run/weights.pt --format json"
    (entry,) = json.loads(jade(f"{estimate} --ula 7 --spacing 0.5").out)["estimates"]
    assert entry["sources"][0]["broadside"] == pytest.approx(25)
    assert "does not say where" in jade(estimate).err
    with pytest.raises(ValueError, match="say which with `array=`"):
        jt.load_weights(tmp_path / "run/weights.pt")


def test_a_run_goes_on_from_its_start(jade, tmp_path):
    options = "--uca 6 --radius 0.45 --max-sources 1 --steps 2 --batch-size 4 --start shipped"
    assert jade(f"train {options} --learning-rate 1e-3 --output run").status == 0
    start, trained = jt.load_weights(array=ARRAY), jt.load_weights(tmp_path / "run/weights.pt")
    assert (trained.array, trained.settings) == (ARRAY, replace(start.settings, prior=True))
    moved = (trained.focus.schedule.offset - start.focus.schedule.offset).abs().max()
    assert 0 < moved < 1e-3 < start.focus.schedule.offset.abs().max()


def test_only_the_best_start_is_charged(ring, monkeypatch):
    each = torch.tensor([[1.0, 6.0, 9.0], [7.0, 8.0, 2.0]], requires_grad=True)
    monkeypatch.setattr(loss, "focus_loss", lambda *_: each.flatten())
    monkeypatch.setattr(loss, "starts_needed", lambda *_: 3)
    scenes = jt.simulate(ring, 3, 2)
    batch = torch.from_numpy(scenes.snapshots), torch.from_numpy(scenes.uv)
    loss.starts_loss(jt.Solver(ring, UNTRAINED), *batch).backward()
    torch.testing.assert_close(each.grad / each.grad.max(), torch.eye(3)[[0, 2]])


def test_a_step_of_focus_alone_leaves_the_rounds_where_they_are(tmp_path, monkeypatch):
    seen = []

    def note(self, *_):
        parts = self.solver.focus.schedule, self.solver.rounds
        seen.append([part.offset.detach().clone() for part in parts])

    monkeypatch.setattr(jt.UnrolledModule, "on_train_batch_end", note)
    jt.train(ARRAY, tmp_path, layers=2, focus_steps=2, steps=2, batch_size=4, progress=False)
    assert seen[0][1].any()
    assert [torch.equal(*pair) for pair in zip(*seen, strict=True)] == [False, True]


@pytest.mark.parametrize(("K", "reaches"), [(2, True), (3, False)])
def test_a_brief_step_trains_the_rounds_too_unless_starts_compete(ring, K, reaches):
    solver, scenes = jt.Solver(ring, UNTRAINED, learnable=True), jt.simulate(ring, K, 2)
    loss.brief_loss(solver, *map(torch.from_numpy, (scenes.snapshots, scenes.uv))).backward()
    assert solver.focus.schedule.offset.grad.any()
    assert (solver.rounds.offset.grad is not None) == reaches


def test_a_batch_that_cannot_fit_is_refused_with_one_that_does(jade, tmp_path, monkeypatch):
    options = "train --uca 6 --radius 0.45 --layers 6 --focus-steps 2 --steps 1 --batch-size"
    assert "GB, and there are" in jade(f"{options} 1000000000000").err
    monkeypatch.setattr(fit, "room_on", lambda *_: 3e7)
    refused = jade(f"{options} 100000")
    assert (refused.status, list(tmp_path.iterdir())) == (1, [])
    most = int(refused.err.split("--batch-size ")[1].split()[0])
    assert [jade(f"{options} {size}").status for size in (most + 1, most)] == [1, 0]


def test_what_a_step_keeps_grows_in_proportion_to_its_batch():
    solver = jt.Solver(ARRAY, UNTRAINED, learnable=True)
    few, more, many = (memory._bytes_kept(solver, jt.SceneRanges(), 2, n) for n in (4, 8, 40))
    assert many - few == pytest.approx(9 * (more - few), rel=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--any-array --uca 8 --radius 0.5", "draws its own arrays"),
        ("--any-array --max-sources 0", "--max-sources must be at least 1"),
        ("--start none.pt", "there is no file none.pt"),
        ("--start shipped --layers 6", "the weights of --start have --layers"),
    ],
)
def test_bad_options_fail_before_any_work(jade, tmp_path, options, cause):
    run = jade(f"train {options}")
    assert (run.status, cause in run.err, list(tmp_path.iterdir())) == (1, True, [])
