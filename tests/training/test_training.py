import json
import shlex
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import SLURMEnvironment

import jade_torch as jt
from jade_torch.training import correcting, data, fit
from jade_torch.training import resources as launching
from jade_torch.training.loss import loss_of
from jade_torch.training.module import bounded_influence

ARRAY = jt.Array.uca(6, 0.45)
TINY = {"layers": 2, "focus_steps": 3, "batch_size": 16, "progress": False}


@pytest.fixture
def short_epochs(monkeypatch):
    monkeypatch.setattr(fit, "_STEPS_PER_EPOCH", 3)
    monkeypatch.setattr(data, "_VALIDATION_BATCHES", 2)
    monkeypatch.setattr(correcting, "_MOST_BATCHES", 2)
    monkeypatch.setattr(fit, "draw_run", lambda *_: None)


def test_a_short_run_lowers_the_held_out_loss(jade, tmp_path, monkeypatch):
    monkeypatch.setattr(correcting, "_MOST_BATCHES", 4)
    options = "--uca 6 --radius 0.45 --layers 2 --focus-steps 3 --batch-size 32 --steps 30"
    assert jade(f"train {options} --output run").status == 0
    trained = jt.load_weights(tmp_path / "run/weights.pt")
    scenes = jt.simulate(ARRAY, 2, 400, snr_db=(0, 30))
    y, truth = torch.from_numpy(scenes.snapshots), torch.from_numpy(scenes.uv)
    before, after = (
        loss_of(solver, y, truth) for solver in (jt.Solver(ARRAY, trained.settings), trained)
    )
    assert after < before - 0.05
    for name in ("loss.png", "constants.png", "logs/version_0/metrics.csv"):
        assert (tmp_path / "run" / name).stat().st_size > 100


def test_a_stopped_run_resumes_to_the_same_weights(tmp_path, monkeypatch, short_epochs):
    def last_weights(folder):
        return torch.load(folder / "last.ckpt", weights_only=True)["state_dict"]

    jt.train(ARRAY, tmp_path / "whole", steps=9, **TINY)
    steps, original = [], jt.UnrolledModule.training_step

    def fragile(self, batch, index):
        steps.append(self.global_step)
        if steps == [0, 1, 2, 3, 4]:
            raise RuntimeError("killed")
        return original(self, batch, index)

    monkeypatch.setattr(jt.UnrolledModule, "training_step", fragile)
    with pytest.raises(RuntimeError, match="killed"):
        jt.train(ARRAY, tmp_path / "cut", steps=9, **TINY)
    jt.train(ARRAY, tmp_path / "cut", steps=9, **TINY)
    assert steps == [0, 1, 2, 3, 4, 3, 4, 5, 6, 7, 8]
    torch.testing.assert_close(last_weights(tmp_path / "cut"), last_weights(tmp_path / "whole"))
    with pytest.raises(ValueError, match=r"other settings \(`seed=`\)"):
        jt.train(ARRAY, tmp_path / "cut", steps=9, seed=1, **TINY)


def test_a_run_takes_callbacks_and_a_logger_and_goes_on_with_more_steps(tmp_path, short_epochs):
    seen, logger = [], CSVLogger(tmp_path / "mine")
    note = LambdaCallback(on_train_batch_end=lambda trainer, *_: seen.append(trainer.global_step))
    best = ModelCheckpoint(tmp_path / "best", monitor="rmsae_deg")
    jt.train(ARRAY, tmp_path / "run", steps=2, callbacks=[note, best], logger=logger, **TINY)
    assert best.best_model_score > 0
    assert "learning_rate: 0.02" in Path(logger.log_dir, "hparams.yaml").read_text()
    for _ in range(2):
        jt.train(ARRAY, tmp_path / "run", steps=6, callbacks=[note], logger=False, **TINY)
    assert seen == [1, 2, 3, 4, 5, 6]
    with pytest.raises(ValueError, match=r"other settings \(`steps=`\)"):
        jt.train(ARRAY, tmp_path / "run", steps=4, **TINY)


def test_a_slurm_job_leaves_the_checkpoint_of_another_alone(tmp_path, monkeypatch, short_epochs):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another job's")
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_NAME", "job")
    assert jt.train(ARRAY, "run", steps=1, **TINY).is_trained


@pytest.mark.parametrize(("visible", "expected"), [(4, (4, 2)), (1, (1, 8))])
def test_one_visible_gpu_for_each_slurm_task_is_enough(monkeypatch, visible, expected):
    slurm = {"NTASKS": 8, "STEP_NUM_TASKS": 8, "STEP_NUM_NODES": 2, "NTASKS_PER_NODE": 4}
    for name, value in (
        slurm | {"PROCID": 7, "LOCALID": 3, "NODEID": 1, "JOB_NAME": "job"}
    ).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    devices, nodes, plugins = launching.layout(1, 1, on_gpu=True)
    (environment,) = plugins or [SLURMEnvironment()]
    environment.validate_settings(devices, nodes)
    assert (devices, nodes) == expected
    assert environment.node_rank() * devices + environment.local_rank() == 7
    assert environment.local_rank() < visible


def test_a_gradient_that_is_not_finite_stops_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "jade_torch.training.loss.direction_loss", lambda found, *_: found.sum() * torch.nan
    )
    with pytest.raises(ValueError, match="not finite at step 0"):
        jt.train(ARRAY, tmp_path, steps=2, **TINY)


def test_no_scene_can_drown_its_batch():
    settings = jt.Settings(focus_steps=1, focus_passes=1, iterations=2, first_stage=1)
    solver = jt.Solver(ARRAY, settings, learnable=True)
    y = torch.from_numpy(jt.simulate(ARRAY, 1, 4).snapshots)
    with bounded_influence(solver):
        uv = solver(y, 1).uv
    (uv.sum((1, 2)) * torch.tensor([1, 1, 1e30, torch.nan])).sum().backward()
    assert 0.1 < solver.layers.offset.grad.abs().max() <= 2


def test_validation_is_fixed_and_training_mixes_source_counts(ring):
    first, second = (jt.SceneDataModule(ring, steps_per_epoch=5, seed=seed) for seed in (1, 2))
    validation = [next(iter(module.val_dataloader()))[0] for module in (first, second)]
    training = [next(iter(module.train_dataloader()))[0] for module in (first, second)]
    assert torch.equal(*validation)
    assert len(torch.cat([*training, validation[0]])[:, 0].real.unique()) == 3 * 64
    assert [uv.shape[1] for _, uv in first.train_dataloader()] == [1, 2, 3, 4, 5]


def test_the_best_weights_are_kept_and_bad_ones_are_no_success(
    jade, tmp_path, monkeypatch, short_epochs
):
    offsets, scores = [], iter([60.0, 50.0, 70.0])

    def score(self):
        offsets.append(self.solver.layers.offset.detach().clone())
        self.log("val_loss", next(scores))

    monkeypatch.setattr(jt.UnrolledModule, "validation_step", lambda *_: None)
    monkeypatch.setattr(jt.UnrolledModule, "on_validation_epoch_end", score)
    run = jade("train --uca 6 --radius 0.45 --layers 2 --focus-steps 2 --steps 9 --output run")
    assert (run.status, "worse than the untrained" in run.err, "Wrote" in run.out) == (
        1,
        True,
        False,
    )
    kept = jt.load_weights(tmp_path / "run/weights.pt").layers.offset
    assert [torch.equal(kept, each) for each in offsets] == [False, True, False]


def test_a_terminated_run_says_how_to_resume_and_fails(jade, monkeypatch, short_epochs):
    def terminate(self, *_):
        if self.global_step == 4:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(jt.UnrolledModule, "on_train_batch_start", terminate)
    before = signal.getsignal(signal.SIGTERM)
    try:
        run = jade("train --uca 6 --radius 0.45 --layers 2 --focus-steps 2 --steps 9")
    finally:
        signal.signal(signal.SIGTERM, before)
    assert (run.status, "repeat the same command" in run.err) == (143, True)


def test_the_printed_command_works_with_a_calibration_and_a_view(jade, tmp_path, short_epochs):
    gains = np.exp(1j * np.arange(6) ** 2)
    array = jt.Array(ARRAY.positions, coupling=gains, azimuth_range=(0, 180))
    jt.save_calibration(array, tmp_path / "array.json")
    np.save(tmp_path / "FILE.npy", array.steering(70, 30))
    run = jade("train --calibration array.json --layers 2 --focus-steps 2 --steps 3 --output a$b")
    assert jt.UnrolledModule.load_from_checkpoint(tmp_path / "a$b/last.ckpt").solver.array == array
    words = shlex.split(run.out.splitlines()[-1].replace("FILE", "FILE.npy"))
    assert "'a$b/weights.pt'" in run.out
    (entry,) = json.loads(jade(" ".join(words[1:]) + " --format json").out)["estimates"]
    assert entry["sources"][0]["azimuth"] == pytest.approx(70)


def test_the_accelerator_gpu_means_cuda(tmp_path, monkeypatch):
    def refuse(accelerator, **_):
        raise RuntimeError(f"chose {accelerator}")

    monkeypatch.setattr(fit, "Trainer", refuse)
    with pytest.raises(RuntimeError, match="chose cuda"):
        jt.train(ARRAY, tmp_path, accelerator="gpu", **TINY)


DDP_SCRIPT = """
import torch, jade_torch as jt
from jade_torch.training import data, fit

fit._STEPS_PER_EPOCH, data._VALIDATION_BATCHES = 2, 2
seen, original = [], jt.UnrolledModule.training_step

def spy(self, batch, index):
    seen.append(batch[0])
    return original(self, batch, index)

jt.UnrolledModule.training_step = spy
jt.UnrolledModule.on_train_end = lambda self: torch.save(
    (torch.cat(seen), self.solver.state_dict(), dict(self.trainer.callback_metrics)),
    f"rank{self.global_rank}.pt"
)
jt.train(jt.Array.uca(6, 0.45), "run", layers=2, focus_steps=2, steps=4, batch_size=8, devices=N)
"""


@pytest.mark.parametrize("by_torchrun", [False, True])
def test_two_ranks_draw_different_scenes_and_end_with_equal_weights(
    tmp_path, two_ranks, by_torchrun
):
    (tmp_path / "script.py").write_text(DDP_SCRIPT.replace("=N", "=1" if by_torchrun else "=2"))
    two_ranks("script.py", by_torchrun)
    (first, weights, logged), (second, twin, also_logged) = (
        torch.load(tmp_path / f"rank{r}.pt") for r in (0, 1)
    )
    for name in ("train_loss", "val_loss"):
        assert logged[name] == also_logged[name]
    assert len(torch.cat([first, second])[:, 0].real.unique()) == 2 * 4 * 8
    torch.testing.assert_close(weights, twin, atol=0, rtol=0)
    assert weights["layers.offset"].any()
    assert jt.load_weights(tmp_path / "run/weights.pt").settings.iterations == 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--layers 0", "--layers must be at least 1"),
        ("--nodes 0", "--nodes must be at least 1"),
        ("--max-sources 8", "at most 7"),
        ("--snr 30", "LOW,HIGH"),
        ("--accelerator tpu", "not supported"),
    ],
)
def test_bad_options_fail_before_any_work(jade, tmp_path, options, cause):
    run = jade(f"train {options}")
    assert (run.status, cause in run.err, list(tmp_path.iterdir())) == (1, True, [])
