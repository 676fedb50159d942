"""`UnrolledModule` in a `Trainer` of the user's own."""

import pytest
import torch
from lightning import Trainer
from torch.utils.data import DataLoader, TensorDataset

import jade_torch as jt

ARRAY = jt.Array.uca(6, 0.45)
SMALL = jt.Settings(focus_steps=2, focus_passes=1, iterations=3, first_stage=1, tolerance=None)
SCENES = jt.simulate(ARRAY, 2, 8)
Y, UV = torch.from_numpy(SCENES.snapshots).cfloat(), torch.from_numpy(SCENES.uv)
pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


@pytest.fixture
def module():
    return jt.UnrolledModule(jt.Solver(ARRAY, SMALL, learnable=True), steps=2)


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return Trainer(accelerator="cpu", max_epochs=1, enable_checkpointing=False, **quiet, **options)


def batches(*tensors):
    return DataLoader(TensorDataset(*tensors), 4)


@pytest.mark.parametrize("labels", [torch.float32, torch.float64])
@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-mixed"])
def test_every_precision_trains_and_scores_alike(module, precision, labels):
    data = batches(Y, UV.to(labels))
    expected = trainer().test(module, data, verbose=False)[0]["test_loss"]
    run = trainer(precision=precision)
    assert run.test(module, data, verbose=False)[0]["test_loss"] == pytest.approx(
        expected, abs=1e-3
    )
    run.fit(module, data)
    assert "constants: trained" in str(module.solver)


def test_predictions_take_k_from_the_labels_or_the_module(module):
    expected = module(Y, 2).uv
    torch.testing.assert_close(torch.cat(trainer().predict(module, batches(Y, UV))), expected)
    with pytest.raises(ValueError, match="give num_sources"):
        trainer().predict(module, batches(Y))
    module.num_sources = 2
    torch.testing.assert_close(torch.cat(trainer().predict(module, DataLoader(Y, 4))), expected)


def test_a_checkpoint_loads_without_a_pickle_or_arguments(module, tmp_path):
    run = trainer()
    run.fit(module, batches(Y, UV))
    run.save_checkpoint(tmp_path / "own.ckpt")
    loaded = jt.UnrolledModule.load_from_checkpoint(tmp_path / "own.ckpt", weights_only=True)
    assert (loaded.solver.array, loaded.solver.settings, loaded.steps) == (ARRAY, SMALL, 2)
    torch.testing.assert_close(loaded(Y, 2).uv, module(Y, 2).uv, atol=0, rtol=0)

    module.solver.slack_project = type("Mine", (jt.SlackProject,), {})()
    run.save_checkpoint(tmp_path / "own.ckpt")
    with pytest.raises(TypeError, match="solver"):
        jt.UnrolledModule.load_from_checkpoint(tmp_path / "own.ckpt")


@pytest.mark.parametrize("labels", [UV * 0 + 40, UV * torch.nan, UV[..., 0]])
def test_labels_that_are_not_direction_cosines_are_refused(module, labels):
    with pytest.raises(ValueError, match="direction cosines"):
        trainer().fit(module, batches(Y, labels))


def test_the_optimiser_sees_a_clipped_gradient(module, monkeypatch):
    norms, step = [], torch.optim.Adam.step

    def spy(optimizer, closure):
        def measured():
            loss = closure()
            norms.append(torch.nn.utils.get_total_norm([p.grad for p in module.parameters()]))
            return loss

        return step(optimizer, measured)

    monkeypatch.setattr(torch.optim.Adam, "step", spy)
    module.solver.focus.schedule.offset.register_hook(lambda gradient: gradient + 100)
    trainer().fit(module, batches(Y, UV))
    assert norms == pytest.approx([0.5, 0.5], rel=1e-3)


class Calibrating(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.phase = torch.nn.Parameter(torch.zeros(6))
        self.solver = jt.Solver(ARRAY, SMALL, learnable=True)

    def forward(self, y, num_sources):
        return self.solver(y * torch.exp(1j * self.phase), num_sources)


def test_a_network_that_contains_a_solver_trains():
    scenes, error = (
        jt.simulate(ARRAY, 1, 96, snr_db=40, min_elevation=30),
        0.3 * torch.cos(torch.arange(6) * torch.pi / 3),
    )
    y, net = torch.from_numpy(scenes.snapshots).cfloat() * torch.exp(1j * error), Calibrating()
    data, run = batches(y, torch.from_numpy(scenes.direction)), trainer()
    module = jt.UnrolledModule(net, steps=24, learning_rate=0.04)
    before = run.validate(module, data, verbose=False)[0]["rmsae_deg"]
    run.fit(module, data)
    assert run.validate(module, data, verbose=False)[0]["rmsae_deg"] < before / 2
    assert net.phase @ error < 0


def test_the_logged_error_is_the_rms_in_degrees(module):
    found = module(Y, 2).direction.detach().double() @ torch.from_numpy(SCENES.direction).mT
    squared = found.clamp_max(1).acos().rad2deg().square()
    paired = torch.minimum(
        squared.diagonal(0, 1, 2).mean(1), squared.flip(1).diagonal(0, 1, 2).mean(1)
    )
    logged = trainer().validate(module, batches(Y, UV), verbose=False)[0]["rmsae_deg"]
    assert logged == pytest.approx(paired.mean().sqrt().item(), rel=1e-2)
