import warnings
from dataclasses import replace

import pytest
import torch

import jade_torch as jt
from jade_torch.batching import iterate
from jade_torch.solver.settings import PAPER

SINGLE_STAGE = {"focus_passes": 1, "focus_exponent": 1, "whitening": None, "first_stage": None}
SHORT = jt.Settings(focus_steps=4, iterations=3, first_stage=12, tolerance=None)


@pytest.fixture
def y(ring):
    return torch.from_numpy(jt.simulate(ring, 2, 6, min_elevation=20, seed=3).snapshots)


def in_order(uv):
    return uv.take_along_dim(uv[..., :1].argsort(-2), -2)


@pytest.mark.parametrize("rule", [{}, {"adaptive": True, "growth": 2.0, "sweeps": 2}])
def test_both_gaps_converge(ring, y, rule):
    solver = jt.Solver(ring, jt.Settings(iterations=80, tolerance=None, **rule, **SINGLE_STAGE))
    history = solver(y, 2, history=True).history
    for gap in (history.manifold_gap, history.factor_gap):
        assert gap[:, 0].min() > 3e-3
        assert gap[:, -1].max() < 1e-4


def test_adaptive_rule_raises_penalties_less_often(ring, y):
    fixed = jt.Settings(iterations=8, first_stage=8, tolerance=None)
    always, adaptive = (
        jt.Solver(ring, replace(fixed, adaptive=a))(y, 2).state for a in (False, True)
    )
    torch.testing.assert_close(
        always.beta, torch.full_like(always.beta, fixed.penalty * fixed.growth**8)
    )
    assert (adaptive.beta < always.beta).all()


def test_each_snapshot_stops_at_its_own_tolerance(ring, y):
    solution = jt.Solver(ring, jt.Settings(tolerance=1e-3, **SINGLE_STAGE))(y, 2, history=True)
    worst = solution.history.manifold_gap.maximum(solution.history.factor_gap)
    assert (solution.status == jt.Status.OK).all()
    assert ((worst < 1e-3).sum(-1) == 1).all()
    assert len(worst.isfinite().sum(-1).unique()) > 1
    cut_short = jt.Solver(ring, jt.Settings(iterations=2, **SINGLE_STAGE))(y, 2)
    assert (cut_short.status == jt.Status.ITERATION_LIMIT).all()


def test_a_solve_continues_from_its_state(ring, y):
    solver, whole = jt.Solver(ring, SHORT), jt.Solver(ring, replace(SHORT, iterations=6))
    torch.testing.assert_close(solver(y, 2, start=solver(y, 2).state).state, whole(y, 2).state)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_leading_shape_and_dtype_carry_through(ring, y, dtype):
    solution = jt.Solver(ring)(y.view(2, 3, 16).to(dtype), 2)
    assert (solution.state.T.shape, solution.state.T.dtype) == ((2, 3, 25, 16), dtype)
    alone = jt.Solver(ring)(y[5], 2).uv.to(dtype.to_real())
    torch.testing.assert_close(in_order(solution.uv[1, 2]), in_order(alone), atol=1e-4, rtol=0)


@pytest.mark.parametrize("settings", [SHORT, replace(SHORT, first_stage=1)])
def test_untrained_network_equals_the_classical_solver(ring, y, settings):
    network, classical = jt.Solver(ring, settings, learnable=True), jt.Solver(ring, settings)
    assert list(network.parameters())
    assert not list(classical.parameters())
    torch.testing.assert_close(network(y, 2).uv, classical(y, 2).uv, atol=1e-10, rtol=0)


def test_gradcheck_in_the_snapshot_and_the_parameters(ring, y):
    solver = jt.load_weights(array=ring).double()
    names, values = zip(*solver.named_parameters(), strict=True)

    def solve(y, *values):
        parameters = dict(zip(names, values, strict=True))
        return in_order(torch.func.functional_call(solver, parameters, (y, 2)).uv)

    torch.manual_seed(0)
    assert torch.autograd.gradcheck(solve, (y[:2].requires_grad_(), *values), fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("K", [1, 2, 3])
def test_gradients_stay_finite_in_degenerate_scenes(ring, rng, gaussian, dtype, K):
    coincident, zenith, horizon = (
        2 * ring.steering(30, 40),
        ring.steering(0, 90),
        ring.steering(0, 0),
    )
    scenes = [coincident, zenith, horizon, gaussian(rng, 16), 0 * zenith, float("nan") * zenith]
    y = torch.stack([torch.tensor(scene, dtype=dtype) for scene in scenes]).requires_grad_()
    solver = jt.load_weights(array=ring)
    result = jt.estimate(y, ring, K, method=solver, refine=False)
    (result.azimuth[:4] + result.elevation[:4]).sum().backward()
    assert y.grad[:4].any(-1).sum() >= 2
    assert all(t.grad.isfinite().all() for t in (y, *solver.parameters()))


def test_loop_returns_retired_rows_in_their_places():
    def count_up(_, total, target):
        return total + 1, total + 1 >= target

    total, finished = iterate(count_up, torch.zeros(5), torch.tensor([3, 1, 9, 2, 1]), limit=4)
    assert total.tolist() == [3, 1, 4, 2, 1]
    assert finished.tolist() == [True, True, False, True, True]


@pytest.mark.parametrize("wrong", [{"penalty": 0}, {"iterations": 2.5}, {"growth": float("nan")}])
def test_bad_settings_are_refused(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        jt.Settings(**wrong)


CHANGED = {
    "noise_level": 0.2,
    "directions": 40,
    "virtual_side": 4,
    "transform_weight": 1.0,
    "sparsity_weight": 1.0,
    "slack": 0.1,
    "penalty": 1.0,
    "factor_penalty": 1.0,
    "dual_step": 0.5,
    "growth": 2.0,
    "adaptive": True,
    "sweeps": 2,
    "focus_passes": 2,
    "focus_exponent": 1.0,
    "whitening": 1.0,
    "round_length": 2,
    "round_per_source": True,
    "round_penalty": 1.0,
    "relaxation": 1.0,
    "shortlisted": True,
}


@pytest.mark.parametrize(
    "stages",
    [{}, {"first_stage": None}, {"iterations": 0}, {"focus_steps": None}],
    ids=str,
)
def test_a_setting_changes_the_answer_or_is_named_in_a_warning(ring, stages):
    y = torch.from_numpy(jt.simulate(ring, 2, 20, snr_db=(0, 20), min_separation=0.1).snapshots)
    plain = jt.Settings(**{"focus_steps": 2, "iterations": 18, "tolerance": None} | stages)
    expected = jt.Solver(ring, plain)(y, 2).uv
    for name, value in CHANGED.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = jt.Solver(ring, replace(plain, **{name: value}))(y, 2).uv
        assert found.equal(expected) == any(name in str(w.message) for w in caught), name


def test_no_setting_of_the_package_or_of_a_file_is_warned_of(ring, tmp_path):
    with pytest.warns(UserWarning, match="slack"):
        solver = jt.Solver(
            ring, jt.Settings(slack=0.1, iterations=2, first_stage=0), learnable=True
        )
    with warnings.catch_warnings(action="error"):
        jt.save_weights(solver, tmp_path / "weights.pt")
        jt.load_weights(tmp_path / "weights.pt").for_array(ring)
        for settings in (None, PAPER, jt.load_weights(array=ring).settings):
            jt.Solver(ring, settings)


def test_updates_have_names_and_can_be_replaced_either_way(ring, y):
    class Idle(torch.nn.Module):
        def forward(self, state, problem, constants):
            *_, dual_step, _, _ = constants
            assert (len(constants), dual_step) == (6, 1)
            return state

    by_name, by_place = jt.Solver(ring, SHORT), jt.Solver(ring, SHORT)
    assert list(by_name.sweep) == [by_name.t_update, by_name.w_update, by_name.slack_project]
    by_name.w_update = by_place.sweep[1] = idle = Idle()
    assert by_place.w_update is by_name.sweep[1] is idle
    assert not torch.allclose(by_name(y, 2).uv, jt.Solver(ring, SHORT)(y, 2).uv)
    shorter = jt.Solver(ring)
    del shorter.sweep[0]
    assert isinstance(shorter.w_update, jt.WUpdate)
    assert not hasattr(shorter, "t_update")


def test_printing_shows_the_settings_and_whether_it_is_trained(ring):
    assert "constants: fixed" in str(jt.Solver(ring))
    assert "penalty=3.5" in str(jt.Solver(ring, jt.Settings(penalty=3.5)))
    assert "untrained" in str(jt.Solver(ring, SHORT, learnable=True))
    assert "constants: trained" in str(jt.load_weights(array=ring))
