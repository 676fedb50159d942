"""The solver alone: rounds, whitening and a measured noise level take it to the bound."""

import itertools
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch

import jade_torch as jt

SINGLE_STAGE = {"focus_passes": 1, "focus_exponent": 1, "whitening": None, "first_stage": None}
SCATTERED = jt.Array(np.random.default_rng(2).uniform(-1, 1, (16, 2)))
TWO_ROUNDS = jt.Settings(focus_steps=4, iterations=6, first_stage=2, round_length=2, tolerance=None)


def alone(scenes, array, **changes):
    solver, K = jt.Solver(array, jt.Settings(**changes)), scenes.uv.shape[1]
    return jt.estimate(scenes.snapshots, array, K, method=solver, refine=False)


def steepness(array, y, uv):
    """The misfit's gradient in (u, v), over the size that noise gives it at the true directions."""
    uv = uv.clone().requires_grad_()
    A = torch.exp(2j * torch.pi * (torch.tensor(array.positions) @ uv.mT))
    misfit = (y[..., None] - A @ (torch.linalg.pinv(A) @ y[..., None])).abs().square().sum((1, 2))
    (gradient,) = torch.autograd.grad(misfit.sum(), uv)
    return gradient.norm(dim=(1, 2)) / (2 * torch.pi * misfit.detach().sqrt())


@pytest.mark.parametrize("K", [1, 2, 3])
def test_the_fixed_point_is_a_stationary_point_of_the_likelihood(ring, K):
    scenes = jt.simulate(ring, K, 8, min_separation=0.5, min_elevation=30, seed=1)
    y, long = torch.from_numpy(scenes.snapshots), jt.Settings(iterations=200, tolerance=None)
    white, coloured = (
        steepness(ring, y, jt.Solver(ring, replace(long, whitening=delta))(y, K).uv)
        for delta in (1e-9, None)
    )
    assert white.max() < 3e-3  # of an error bar; the ridge on T leaves that much
    assert K == 1 or coloured.median() > 0.05  # one source leaves nearly white noise


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_noise_free_sources_come_back_exactly(ring, oracle, dtype):
    scenes = jt.simulate(ring, 2, 40, snr_db=np.inf)
    result = jt.estimate(scenes.snapshots.astype(dtype), ring, 2, refine=False)
    assert oracle.distances(result, scenes.azimuth, scenes.elevation).max() < 1e-4


@pytest.mark.parametrize(
    ("array", "K", "snr_db", "most_lost"),
    [
        (jt.Array.uca(16, 1.0), 1, 0, 0.06),
        (jt.Array.uca(16, 1.0), 2, 50, 0.02),
        (jt.Array.uca(16, 1.0), 3, 20, 0.02),
        (jt.Array.uca(12, 0.8), 2, 30, 0.02),
        (jt.Array.uca(24, 1.5), 2, 30, 0.02),
        (SCATTERED, 2, 30, 0.02),
    ],
)
def test_reaches_the_bound_and_settles(oracle, array, K, snr_db, most_lost):
    scenes = jt.simulate(array, K, 200, snr_db=snr_db, min_elevation=20)
    result = alone(scenes, array)
    lost, efficiency = oracle.score(result, scenes, array)
    assert lost <= most_lost
    assert efficiency < 1.12
    # The less the noise, the finer "settled" is, and a close pair of opposite phase creeps.
    assert np.mean(result.status != jt.Status.OK) < (0.02 if snr_db <= 30 else 0.05)


def test_a_fixed_noise_level_loses_faint_sources(ring, oracle):
    scenes = jt.simulate(ring, 1, 100, snr_db=0, min_elevation=20)
    assert oracle.score(alone(scenes, ring, focus_passes=1), scenes, ring)[0] > 0.15


def test_a_weak_source_beside_a_strong_one_reaches_the_rounds(ring, oracle):
    scenes = jt.simulate(ring, 2, 100, snr_db=35, level_spread_db=25, min_elevation=20)
    lost, _ = oracle.score(jt.estimate(scenes.snapshots, ring, 2, refine=False), scenes, ring)
    assert lost <= 0.03


def test_rounds_do_no_harm_where_their_constraint_cannot_be_met(oracle):
    array = jt.Array.uca(8, 0.5)
    scenes = jt.simulate(array, 3, 150, snr_db=30, min_elevation=20)
    (lost, efficiency), (plain_lost, plain_efficiency) = (
        oracle.score(alone(scenes, array, **changes), scenes, array)
        for changes in ({}, {"first_stage": None, "iterations": 40})
    )
    assert lost <= plain_lost
    assert efficiency <= plain_efficiency


def test_the_four_updates_and_the_head_do_the_work_of_every_round(ring):
    solver, calls = jt.Solver(ring, TWO_ROUNDS), Counter()
    for name in ("t_update", "w_update", "slack_project", "dual_update", "head"):
        getattr(solver, name).register_forward_hook(lambda *_, name=name: calls.update([name]))
    solution = solver(torch.from_numpy(jt.simulate(ring, 2).snapshots), 2, history=True)
    assert list(calls.values()) == [6, 6, 6, 6, 3]
    assert solution.history.objective.isfinite().all()
    torch.testing.assert_close(solution.uv, solver.head(solution.state.W[:, :-1]))


@pytest.mark.parametrize("learnable", [False, True])
def test_gradcheck_through_rounds(ring, learnable):
    torch.manual_seed(0)
    solver = jt.Solver(ring, TWO_ROUNDS, learnable=learnable).double()
    for parameter in solver.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)

    def solve(y):
        uv = solver(y, 2).uv[0]
        return uv[uv[:, 0].argsort()]

    y = torch.from_numpy(jt.simulate(ring, 2, min_elevation=20).snapshots)
    assert torch.autograd.gradcheck(solve, y.requires_grad_())


def test_a_solve_continues_from_the_state_of_its_rounds(ring):
    y = torch.from_numpy(jt.simulate(ring, 2, 6, snr_db=60, min_elevation=20).snapshots)
    solver = jt.Solver(ring, TWO_ROUNDS)
    first = solver(y, 2)
    second = solver(y, 2, start=first.state)
    assert steepness(ring, y, second.uv).median() < steepness(ring, y, first.uv).median() / 1.5


def test_snapshots_stop_when_their_own_directions_settle(ring):
    y = torch.from_numpy(jt.simulate(ring, 2, 12, snr_db=(10, 60)).snapshots)
    used = jt.Solver(ring)(y, 2, history=True).history.objective.isfinite().sum(-1)
    assert len(used.unique()) > 2
    cut_short = jt.Solver(ring, jt.Settings(iterations=1))(y, 2)
    assert (cut_short.status == jt.Status.ITERATION_LIMIT).sum() > 6


def test_without_rounds_the_error_stops_falling(ring, oracle):
    scenes = jt.simulate(ring, 2, 30, snr_db=60, min_elevation=20)
    result = alone(scenes, ring, **SINGLE_STAGE)
    assert np.median(oracle.distances(result, scenes.azimuth, scenes.elevation)) > 1e-3


@pytest.mark.parametrize("tolerance", [None, 1e-9])
@pytest.mark.parametrize("from_call", [0, 5])
@pytest.mark.parametrize(
    ("name", "field"),
    [("t_update", "T"), ("w_update", "W"), ("slack_project", "E"), ("dual_update", "V")],
)
def test_nan_from_a_replaced_update_fails_its_snapshot(ring, name, field, from_call, tolerance):
    solver = jt.Solver(ring, jt.Settings(iterations=8, tolerance=tolerance))
    calls = itertools.count()

    class Faulty(type(getattr(solver, name))):
        def forward(self, state, problem, constants):
            state = super().forward(state, problem, constants)
            if next(calls) >= from_call:
                getattr(state, field)[problem.y[:, 0, 0].imag == 0] = torch.nan
            return state

    y = torch.from_numpy(jt.simulate(ring, 2, 3).snapshots)
    y[0, 0] = y[0, 0].abs()  # marks it, wherever it stands once others have left the batch
    sound = solver(y, 2)
    setattr(solver, name, Faulty())
    found = solver(y, 2)
    assert found.status[0] == jt.Status.NUMERICAL_FAILURE
    assert found.uv[0].isnan().all()
    torch.testing.assert_close((found.uv[1:], found.status[1:]), (sound.uv[1:], sound.status[1:]))


class Skipped(torch.nn.Module):
    def forward(self, state, problem, constants):
        return state


@pytest.mark.parametrize(
    "names", ["t_update", "w_update", "t_update w_update slack_project dual_update"]
)
def test_nothing_else_takes_the_answer_off_the_grid(ring, oracle, names):
    scenes, solver = jt.simulate(ring, 2, 40, snr_db=55, min_elevation=20), jt.Solver(ring)
    for name in names.split():
        setattr(solver, name, Skipped())
    found = jt.estimate(scenes.snapshots, ring, 2, method=solver, refine=False)
    assert oracle.score(found, scenes, ring)[0] > 0.8


def test_focus_hands_on_only_directions_of_its_grid(ring):
    y = torch.from_numpy(jt.simulate(ring, 3, 4, snr_db=40).snapshots)
    focused = jt.Solver(ring)(y, 3).focused
    assert focused.uv.shape == (4, 12, 2)
    assert (focused.uv[:, :, None] == focused.grid_uv[:, None]).all(-1).any(-1).all()
    assert (focused.log_gamma == focused.log_gamma[0]).all()


def test_the_answer_is_read_from_the_last_w_even_where_that_fits_worse(ring):
    class Tilted(jt.WUpdate):
        def forward(self, state, problem, constants):
            tilted = problem.y * torch.exp(0.02j * problem.y.new_tensor(ring.positions[:, :1]))
            return super().forward(state, problem._replace(y=tilted), constants)

    y = torch.from_numpy(jt.simulate(ring, 2, 8, snr_db=50, min_elevation=30).snapshots)
    solver = jt.Solver(ring)
    solver.w_update = Tilted()
    solution = solver(y, 2)
    torch.testing.assert_close(solution.direction, solver.read(solution.state))
    assert torch.cdist(solution.uv, jt.Solver(ring)(y, 2).uv).amin(-1).median() > 1e-3


@pytest.mark.parametrize("leading", [(6,), (2, 3)])
def test_a_loop_of_ones_own_is_the_solver(layout, leading):
    array = jt.Array(layout)
    y = 7 * torch.from_numpy(jt.simulate(array, 2, 6, min_separation=0.5).snapshots).view(
        *leading, -1
    )
    mask, solver = torch.arange(len(layout)) != 1, jt.Solver(array, TWO_ROUNDS)
    problem, state, constants = solver.begin(y, 2, mask=mask)
    for _ in range(3):
        for _ in range(2):
            for update in (jt.TUpdate(), jt.WUpdate(), jt.SlackProject(), jt.DualUpdate()):
                state = update(state, problem, constants)
        direction = solver.read(state)
        problem, state, constants = solver.follow(problem, state, direction)
    assert not problem.A[..., 1, :].any()
    solution = solver(y, 2, mask=mask)
    held = solution.status == jt.Status.OK
    assert held.sum() > 4
    torch.testing.assert_close(direction[held], solution.direction[held], atol=1e-6, rtol=0)


def test_a_round_that_fits_worse_is_damped(ring):
    scenes, solver = jt.simulate(ring, 2, 1, min_elevation=30), jt.Solver(ring)
    truth = torch.from_numpy(scenes.direction)
    problem, state, _ = solver.begin(torch.from_numpy(scenes.snapshots), 2)
    problem, state, _ = solver.follow(problem, state._replace(V=state.Z), truth)
    astray = torch.nn.functional.normalize(truth + 0.1, dim=-1)
    same, damped = (solver.follow(problem, state, each)[1] for each in (truth, astray))
    assert (same.beta_Z.item(), same.V.any()) == (pytest.approx(state.beta_Z.item()), True)
    assert (damped.beta_Z > 2 * state.beta_Z, damped.V.any()) == (True, False)


def test_crowds_without_a_least_separation_do_not_diverge(ring):
    y = torch.from_numpy(jt.simulate(ring, 5, 40, min_separation=0.02).snapshots)
    solution = jt.Solver(ring)(y, 5)
    assert solution.state.W.abs().max() < 1e3
    assert (solution.status == jt.Status.NUMERICAL_FAILURE).sum() <= 1


def test_rounds_that_do_diverge_say_so(ring):
    y = torch.from_numpy(jt.simulate(ring, 2, 10, snr_db=30).snapshots)
    wild = jt.Settings(relaxation=30, first_stage=0, iterations=8, tolerance=None)
    solution = jt.Solver(ring, wild)(y, 2)
    assert (solution.status == jt.Status.NUMERICAL_FAILURE).all()
    assert solution.uv.isnan().all()
    searched = jt.estimate(y, ring, 2, method=jt.Solver(ring, wild))
    # To the search they are only a poor start, unless they have overflowed.
    ok = searched.status == jt.Status.OK
    assert ok.any()
    torch.testing.assert_close(searched.uv[ok], jt.estimate(y, ring, 2).uv[ok], atol=1e-4, rtol=0)


def test_a_start_is_never_the_answer(ring):
    y, init = ring.steering(44, 30), jt.simulate(ring, 1, directions=[(40, 30)]).direction[0]
    assert jt.estimate(y, ring, 1, refine=False, init=init).azimuth[0] == pytest.approx(
        44, abs=0.01
    )
    with pytest.raises(ValueError, match="this solver has none"):
        jt.estimate(
            y,
            ring,
            1,
            method=jt.Solver(ring, jt.Settings(first_stage=None)),
            refine=False,
            init=init,
        )


def test_a_count_has_a_finite_gradient(ring):
    y = torch.from_numpy(jt.simulate(ring, 2, 2, seed=5).snapshots).requires_grad_()
    jt.estimate(y, ring, refine=False).uv[:, 0].sum().backward()
    assert y.grad.isfinite().all()
    assert y.grad.any()


@pytest.mark.parametrize("kind", [jt.State, jt.Problem, jt.Constants])
def test_help_explains_every_field(kind):
    assert all(f"\n        {name}: " in kind.__doc__ for name in kind._fields)


def test_a_close_pair_that_fits_a_little_worse_has_not_diverged(ring):
    y = torch.from_numpy(jt.simulate(ring, 2, 300, pair_separation=0.1, min_elevation=20).snapshots)
    with torch.no_grad():
        assert jt.load_weights(array=ring)(y, 2).uv.isfinite().all()
