"""Training a solver of one's own, on scenes of one's own."""

import warnings

import numpy as np
import pytest
import torch

import jade_torch as jt
from jade_torch.training import correcting, data
from jade_torch.training import recipe as keeper
from jade_torch.training import report as figures

ARRAY = jt.Array.uca(6, 0.45)
TINY = {"layers": 2, "focus_steps": 2, "steps": 2, "batch_size": 4}
SETTINGS = jt.Settings(focus_steps=2, focus_passes=1, iterations=4, tolerance=None, prior=True)


@pytest.fixture(autouse=True)
def brief(monkeypatch, request):
    monkeypatch.setattr(data, "_VALIDATION_BATCHES", 2)
    if "plots" not in request.node.name:
        monkeypatch.setattr("jade_torch.training.fit.draw_run", lambda *_: None)


class Leaky(jt.DualUpdate):
    def __init__(self):
        super().__init__()
        self.kept = torch.nn.Parameter(torch.tensor(0.9))

    def forward(self, state, problem, constants):
        return super().forward(state._replace(V=self.kept * state.V), problem, constants)


def mine(settings=SETTINGS):
    solver = jt.Solver(ARRAY, settings, learnable=True)
    solver.dual_update = Leaky()
    return solver


def test_replaced_modules_are_trained_and_load_again(tmp_path):
    solver, path = mine(), tmp_path / "weights.pt"
    assert jt.train(ARRAY, tmp_path, solver=solver, steps=4, batch_size=4, progress=False) is solver
    assert solver.dual_update.kept != mine().dual_update.kept
    torch.testing.assert_close(
        jt.load_weights(path, solver=mine()).state_dict(), solver.state_dict()
    )
    with pytest.raises(ValueError, match=r"dual_update \(Leaky\).*solver=mine"):
        jt.load_weights(path)
    with pytest.raises(ValueError, match=r"Leaky.*replaces none"):
        jt.load_weights(path, solver=jt.Solver(ARRAY, SETTINGS, learnable=True))
    with pytest.raises(ValueError, match="other settings or sizes"):
        jt.load_weights(path, solver=mine(jt.Settings(iterations=8)))
    with pytest.raises(ValueError, match=r"other settings \(`solver=`\)"):
        jt.train(ARRAY, tmp_path, solver=mine(jt.Settings()), steps=4, batch_size=4)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"solver": jt.Solver(ARRAY)}, "nothing to learn"),
        ({"solver": jt.Solver(jt.Array.ula(4), learnable=True)}, "another array"),
        ({"solver": mine(), "start": "shipped"}, "itself the start"),
        ({"solver": mine(), "layers": 7}, "`layers=4`"),
        ({"solver": "unrolled"}, "takes a jade_torch.Solver"),
    ],
)
def test_a_solver_that_does_not_suit_the_run_is_refused(tmp_path, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        jt.train(ARRAY, tmp_path, **arguments)


def test_scenes_keep_to_their_number_and_separation(ring):
    ranges = jt.SceneRanges(min_sources=2, max_sources=3, separation=(0.1, 0.2))
    batches = [
        uv for _, uv in jt.SceneDataModule(ring, ranges, steps_per_epoch=4).train_dataloader()
    ]
    gaps = torch.cat([(uv[:, 0] - uv[:, 1]).norm(dim=-1) for uv in batches])
    assert [uv.shape[1] for uv in batches] == [2, 3, 2, 3]
    assert (gaps.min(), gaps.max()) == pytest.approx((0.1, 0.2), abs=0.005)
    with pytest.raises(ValueError, match="`separation=`"):
        jt.SceneRanges(separation=(0.3, 0.1))


def test_the_comparison_does_not_warn_of_its_own_hard_scenes(tmp_path):
    crowded = jt.SceneRanges(min_sources=2, max_sources=2, snr_db=(-5, 0))
    with warnings.catch_warnings(record=True, action="always") as caught:
        jt.train(jt.Array.uca(6, 0.4), tmp_path, ranges=crowded, steps=1, batch_size=2, layers=1)
    assert not {each.category for each in caught} & {jt.AmbiguityWarning, jt.PoorFitWarning}


def test_a_narrow_view_has_plots_and_a_comparison_with_the_search(tmp_path, capsys):
    array = jt.Array.ula(8, azimuth_range=(-10, 10))
    scenes = jt.simulate(array, 1, 160, snr_db=30)
    jt.train(array, tmp_path, data=scenes.snapshots, labels=scenes.direction, **TINY)
    K, count, *_, rms, _ = map(float, capsys.readouterr().out.splitlines()[-1].split())
    found = jt.estimate(scenes.snapshots, array, 1).broadside
    errors = found - np.degrees(np.arcsin(scenes.direction[..., 1]))
    assert (K, count, rms) == (1, 20, pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.4))
    assert (tmp_path / "constants.png").exists()


def test_plots_that_fail_cost_no_run(tmp_path, monkeypatch):
    for name in ("plot_loss", "plot_constants"):
        monkeypatch.setattr(figures, name, lambda _: 1 / 0)
    with pytest.warns(UserWarning, match="weights are saved, but not"):
        assert jt.train(ARRAY, tmp_path, **TINY, progress=False).correction is not None


@pytest.mark.parametrize(("module", "name"), [(keeper, "write"), (correcting, "fit_correction")])
def test_a_run_that_stops_late_ends_as_a_whole_one_and_stays_so(tmp_path, module, name):
    def run(folder):
        return jt.train(
            ARRAY, tmp_path / folder, **TINY | {"steps": 4}, progress=False
        ).state_dict()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, name, lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run("cut")
    whole = run("whole")
    for _ in range(2):
        torch.testing.assert_close(run("cut"), whole)


def test_the_correction_learns_that_sources_come_in_close_pairs(oracle):
    array = jt.Array.uca(8, 0.5)
    ranges = jt.SceneRanges(min_sources=2, max_sources=2, separation=(0.2, 0.3), snr_db=(10, 10))
    solver = jt.Solver(array, SETTINGS, learnable=True)
    correcting.fit_correction(solver, correcting.simulated(array, ranges, 16, 12, 0), 12, 0, False)
    s = jt.simulate(array, 2, 200, snr_db=10, pair_separation=0.25)
    trained, searched = (
        oracle.distances(jt.estimate(s.snapshots, array, 2, method=how), s.azimuth, s.elevation)
        for how in (solver, "ml")
    )
    assert np.mean(trained**2) < 0.5 * np.mean(searched**2)


def test_a_prior_that_saw_no_weak_source_is_trusted_less(tmp_path):
    tiny = {"layers": 1, "focus_steps": 1, "steps": 1, "batch_size": 2, "progress": False}
    jt.train(jt.Array.uca(6, 0.45), tmp_path, ranges=jt.SceneRanges(level_spread_db=0), **tiny)
    shipped = jt.load_weights(array=jt.Array.uca(6, 0.45))
    assert jt.load_weights(tmp_path / "weights.pt").correction.guard < shipped.correction.guard
