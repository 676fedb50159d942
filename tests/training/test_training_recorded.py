import numpy as np
import pytest
import torch

import jade_torch as jt
from jade_torch.model.directions import great_circle
from jade_torch.training import fit
from jade_torch.training.loss import misfit_loss
from jade_torch.training.recorded import Recorded, RecordedDataModule

ARRAY = jt.Array.uca(6, 0.4)
TRUE = jt.Array(ARRAY.positions, coupling=np.exp(1j * np.array([0, 0.5, -0.4, 0.3, -0.5, 0.2])))
HEARD = jt.simulate(TRUE, 1, 200, snr_db=30, min_elevation=15)
TINY = {"layers": 1, "focus_steps": 2, "batch_size": 16, "progress": False}
FLAGS = "--uca 6 --radius 0.4 --layers 1 --focus-steps 2 --batch-size 16"


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(fit, "draw_run", lambda *_: None)


@pytest.fixture
def recording(tmp_path):
    np.save(tmp_path / "y.npy", HEARD.snapshots)
    for name, azimuth in (("right", HEARD.azimuth), ("mirrored", -HEARD.azimuth)):
        np.savetxt(tmp_path / f"{name}.csv", np.c_[azimuth, HEARD.elevation], delimiter=",")


def median_error(array, **options):
    scenes = jt.simulate(TRUE, 1, 50, snr_db=40, min_elevation=30, seed=1)
    found = jt.estimate(scenes.snapshots, array, 1, **options).direction
    return great_circle(*(torch.tensor(d).double() for d in (found, scenes.direction))).median()


def test_the_misfit_is_the_log_share_of_power_off_the_sources():
    y, a = HEARD.snapshots, ARRAY.steering(HEARD.azimuth[:, 0], HEARD.elevation[:, 0])
    share = 1 - abs((a.conj() * y).sum(1)) ** 2 / (6 * (abs(y) ** 2).sum(1))
    loss = misfit_loss(jt.Solver(ARRAY), torch.tensor(y), torch.tensor(HEARD.direction))
    assert loss.item() == pytest.approx(np.log(share + 1e-4).mean(), abs=1e-4)


@pytest.mark.filterwarnings("ignore::jade_torch.PoorFitWarning")
def test_the_command_learns_the_array_and_its_weights_bring_it(jade, tmp_path, recording):
    options = "--data y.npy --directions right.csv --learn-array --steps 80 --output run"
    assert jade(f"train {FLAGS} {options}").status == 0
    weights = tmp_path / "run/weights.pt"
    assert median_error(ARRAY, method="unrolled", weights=weights) < median_error(ARRAY) / 4
    learned = jt.load_weights(weights).array
    assert learned.imperfections.bias == 0
    with pytest.raises(ValueError, match="drop them, or the calibration"):
        jt.load_weights(weights, TRUE)
    assert jade("estimate y.npy --method unrolled --weights run/weights.pt").status == 0


def test_without_directions_the_misfit_falls_and_error_bars_allow_a_bias(tmp_path):
    solver = jt.train(ARRAY, tmp_path, data=HEARD.snapshots, learn_array=True, steps=50, **TINY)
    y = torch.tensor(HEARD.snapshots)
    before, after = (misfit_loss(jt.Solver(array), y, 1) for array in (ARRAY, solver.array))
    assert after < before - 1
    assert solver.array.imperfections.bias > 0


def test_a_run_on_data_resumes_only_on_the_same(tmp_path):
    options = {"labels": HEARD.uv, "learn_array": True, "steps": 2} | TINY
    first, again = (jt.train(ARRAY, tmp_path, data=HEARD.snapshots, **options) for _ in range(2))
    assert np.array_equal(first.array.coupling, again.array.coupling)
    with pytest.raises(ValueError, match=r"other settings \(`data=`\)"):
        jt.train(ARRAY, tmp_path, data=HEARD.snapshots.conj(), **options)


def test_validation_shares_no_snapshot_with_training_and_gaps_are_left_out():
    y = HEARD.snapshots.copy()
    y[:8], y[8:16, 0] = 0, np.nan
    recorded = Recorded.of(y, HEARD.uv, None, ARRAY)
    assert np.allclose(recorded.labels, HEARD.uv[16:])
    feed = RecordedDataModule(recorded, 32, 50, 0)
    used, held = (
        {row for _, labels in loader for row in labels[:, 0, 0].tolist()}
        for loader in (feed.train_dataloader(), feed.val_dataloader())
    )
    assert (len(used), len(held), len(used | held)) == (161, 23, 184)


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ("--learn-array", "add --data"),
        ("--directions right.csv", "give it with --data"),
        ("--data y.npy --snr 10,20", "place of simulated scenes"),
        ("--data y.npy --directions right.csv --sources 2", "leave out --sources"),
        ("--data y.npy --directions mirrored.csv", "do not fit the snapshots"),
    ],
)
def test_flags_that_cannot_work_are_refused_with_a_cure(jade, tmp_path, recording, options, cure):
    outcome = jade(f"train {FLAGS} {options} --output run")
    assert outcome.status != 0
    assert cure in outcome.err
    assert not (tmp_path / "run").exists()
