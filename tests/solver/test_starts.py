"""Focus's starts, and the rounds that follow them."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch

import jade_torch as jt
from jade_torch.solver.focus import restarts

UNTRAINED = jt.load_weights(array=jt.Array.uca(16, 1.0)).settings
CPU = torch.device("cpu")
BRIEF = replace(UNTRAINED, focus_steps=3, iterations=3, round_length=1)


def snapshots(array, K, count, **options):
    scenes = jt.simulate(array, K, count, min_elevation=20, **options)
    y = torch.from_numpy(scenes.snapshots)
    return y / y.abs().square().mean(-1, keepdim=True).sqrt()


def jolted(array, settings=BRIEF):
    """A solver whose every parameter matters."""
    torch.manual_seed(0)
    solver = jt.Solver(array, settings, learnable=True).double()
    for parameter in solver.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    return solver


def in_order(uv):
    return uv.take_along_dim(uv[..., :1].argsort(-2), -2)


def test_a_start_follows_its_equation():
    array = jt.Array.uca(10, 0.7, directivity=0.4)
    y, response = snapshots(array, 3, 1), jt.Solver(array).manifold(torch.complex128, CPU)
    focus = jt.Focus(array, steps=2, noise_level=0.1, starts=2)
    found = focus.from_starts(response, y[..., None], 3, range(5, 6)).grid_log_gamma.exp()

    A, y = response.grid.atoms.numpy(), y[0].numpy()
    norms = np.linalg.norm(A, axis=0)
    perturbation = (np.random.default_rng(5).normal(size=(10, 2)) @ [1, 1j] @ A).real / norms
    gamma = np.abs(y.conj() @ A / norms) ** 2 * np.exp(2 * perturbation)
    gamma /= gamma.sum()
    for lean in (0.2, 0):
        whitened = np.linalg.solve(A * gamma @ A.conj().T + 0.1 * np.eye(10), A)
        ratio = np.abs(y.conj() @ whitened) ** 2 / (A.conj() * whitened).sum(0).real
        gamma *= ratio * np.exp(lean * perturbation)
    np.testing.assert_allclose(found[0], gamma, rtol=0.01, atol=1e-7)


def test_the_best_of_several_starts_finds_what_the_first_misses(ring, oracle):
    scenes = jt.simulate(ring, 4, 120, min_elevation=20)
    several = replace(UNTRAINED, focus_steps=8, iterations=26)

    def lost(settings):
        solver = jt.Solver(ring, settings)
        found = jt.estimate(scenes.snapshots, ring, 4, method=solver, refine=False)
        return oracle.score(found, scenes, ring)[0]

    assert lost(several) < 0.6 * lost(replace(several, focus_starts=None))


def test_untrained_starts_equal_fixed_ones(ring):
    y = snapshots(ring, 4, 4)
    network, fixed = jt.Solver(ring, BRIEF, learnable=True), jt.Solver(ring, BRIEF)
    assert not list(fixed.parameters())
    torch.testing.assert_close(network(y, 4).uv, fixed(y, 4).uv, atol=1e-9, rtol=0)


def test_an_answer_depends_on_neither_its_batch_nor_the_gradient(ring, monkeypatch):
    y, solver = snapshots(ring, 4, 5), jolted(ring)
    together = in_order(solver(y, 4).uv)
    monkeypatch.setattr(restarts, "MAX_ENTRIES", 1)
    with torch.no_grad():
        torch.testing.assert_close(in_order(solver(y.flip(0), 4).uv).flip(0), together)


def test_gradcheck_through_the_winning_start(ring):
    solver = jolted(ring)
    names, values = zip(*solver.named_parameters(), strict=True)

    def solve(y, *values):
        parameters = dict(zip(names, values, strict=True))
        return in_order(torch.func.functional_call(solver, parameters, (y, 3)).uv)

    y = snapshots(ring, 3, 3).requires_grad_()
    assert torch.autograd.gradcheck(solve, (y, *values), fast_mode=True)


def test_the_depth_follows_the_number_of_sources_and_not_the_data(ring):
    solver, calls = jt.Solver(ring, replace(BRIEF, iterations=20)), Counter()
    solver.t_update.register_forward_hook(lambda *_: calls.update([(K, snr_db)]))
    for K in (2, 5):
        for snr_db in (0, 50):
            solver(snapshots(ring, K, 2, snr_db=snr_db), K)
    assert calls[2, 0] == calls[2, 50] == 4
    assert calls[5, 0] == calls[5, 50] > 4


def test_a_solid_array_runs_three_more_rounds_than_a_flat_one(ring):
    stacked = jt.Array(np.column_stack([ring.positions[:, :2], np.arange(16) % 2 * 0.8]))
    calls = Counter()
    for array in (ring, stacked):
        solver = jt.Solver(array, replace(BRIEF, iterations=20))
        solver.t_update.register_forward_hook(lambda *_, array=array: calls.update([array]))
        solver(snapshots(array, 2, 1), 2)
    assert calls[stacked] == calls[ring] + 3


def test_later_rounds_repeat_the_sixth(ring):
    rounds = jolted(ring, replace(BRIEF, iterations=19, round_length=2)).rounds
    features = torch.ones(1, len(rounds.typical))
    values = [torch.cat(rounds(step, features)).flatten().tolist() for step in range(18)]
    assert values[10:12] * 4 == values[10:]
    assert len(set(map(tuple, values))) == 12


@pytest.mark.parametrize("shortlisted", [False, True])
def test_starts_keep_their_perturbation_on_a_grid_that_is_cut(shortlisted):
    array = jt.Array.uca(64, 4.0)
    assert jt.Solver(array).manifold(torch.complex128, CPU).grid.outer is None
    scenes = jt.simulate(array, 3, 2, snr_db=40, min_elevation=20)
    solver = jt.Solver(array, replace(BRIEF, focus_steps=6, shortlisted=shortlisted))
    found = solver(torch.from_numpy(scenes.snapshots), 3).uv
    assert torch.cdist(torch.from_numpy(scenes.uv), found).amin(-1).max() < 0.01


def test_starts_take_the_place_of_passes():
    with pytest.raises(ValueError, match="focus_passes=1"):
        jt.Settings(focus_starts=4, focus_passes=4)


def rows_run(solver, y, K):
    """How many rows each run of Focus took."""
    rows = []

    def count(_, call):
        if call[0] == 0:  # its first step
            rows.append(len(call[2]) if call[2] is not None else None)

    with solver.focus.schedule.register_forward_pre_hook(count):
        solver(y, K)
    return [len(y) if count is None else count for count in rows]


def test_an_easy_scene_takes_a_second_start_only_if_its_noise_is_not_as_assumed(ring):
    solver, far = jt.Solver(ring), {"min_separation": 0.6}
    usual, loud, quiet = (snapshots(ring, 2, 4, snr_db=snr, **far) for snr in (18, 3, 50))
    assert rows_run(solver, usual, 2) == [4]
    assert rows_run(solver, torch.cat([usual, loud[:1], quiet[:2]]), 2) == [7, 3]
    assert rows_run(solver, snapshots(ring, 1, 4, snr_db=50), 1) == [4]


@pytest.mark.parametrize(("sensors", "K"), [(16, 2), (16, 4), (64, 6)])
def test_a_focus_that_may_not_wait_gives_the_same_answers(sensors, K):
    array = jt.Array.uca(sensors, sensors / 16)
    y = snapshots(array, K, 6, snr_db=(0, 50))
    waiting, steady = (jt.Focus(array, 6, passes=None, may_wait=w)(y, K) for w in (True, False))
    torch.testing.assert_close(waiting.log_gamma.sort().values, steady.log_gamma.sort().values)


def test_the_default_starts_hold_crowds_that_four_passes_lose(ring, oracle):
    scenes = jt.simulate(ring, 5, 100, snr_db=30, min_elevation=20, min_separation=0.3)
    starts, passes = (
        oracle.score(jt.estimate(scenes.snapshots, ring, 5, method=m, refine=False), scenes, ring)
        for m in (jt.Solver(ring), jt.Solver(ring, jt.Settings(focus_passes=4)))
    )
    assert starts[0] <= min(0.12, passes[0] / 2)


@pytest.mark.parametrize(("K", "snr_db"), [(2, 3), (4, 20)])
def test_gradcheck_through_the_default_starts(ring, K, snr_db):
    solver = jt.Solver(ring, jt.Settings(focus_steps=4, iterations=4))
    y = snapshots(ring, K, 2, snr_db=snr_db).requires_grad_()
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(lambda y: in_order(solver(y, K).uv), y, fast_mode=True)


def test_many_sensors_search_their_whole_grid_only_where_the_shortlist_fails(oracle):
    array = jt.Array.uca(64, 4.0)
    solver = jt.Solver(array)
    assert rows_run(solver, snapshots(array, 2, 5, snr_db=0, min_separation=0.3), 2) == [5]

    # A ring's high side lobes lead the shortlist astray in some of these.
    scenes = jt.simulate(array, 6, 30, min_elevation=30, min_separation=0.15)
    first, second, *_ = rows_run(solver, torch.from_numpy(scenes.snapshots), 6)
    found = jt.estimate(scenes.snapshots, array, 6, method=solver, refine=False)
    assert first == 30
    assert second > 0
    assert oracle.score(found, scenes, array)[0] == 0
