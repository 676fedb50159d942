import numpy as np
import pytest
import torch

import jade_torch as jt
from jade_torch.model.likelihood import fit_at, losses
from jade_torch.model.manifold import manifold_of
from jade_torch.search import refine
from jade_torch.search.descent import Seen, descend_each
from jade_torch.search.greedy import branches, greedy, pruned


def test_refine_escapes_a_wrong_start_and_reaches_the_horizon(ring):
    y = torch.from_numpy(ring.steering(0, 0) + ring.steering(180, 60))
    uv, converged = jt.Refine(ring)(y[:, None], torch.tensor([[0.0, 0.8], [0.0, -0.8]]))
    assert converged
    torch.testing.assert_close(
        uv[uv[:, 0].argsort()], uv.new_tensor([[-0.5, 0], [1, 0]]), atol=1e-6, rtol=0
    )


@pytest.mark.parametrize(("K", "snr_db", "most_lost"), [(4, 20, 0.02), (5, 30, 0.03), (6, 30, 0.1)])
def test_many_sources_are_seldom_lost(ring, oracle, K, snr_db, most_lost):
    scenes = jt.simulate(ring, K, 100, snr_db=snr_db, min_elevation=20)
    assert oracle.score(jt.estimate(scenes.snapshots, ring, K), scenes, ring)[0] <= most_lost


def test_pruning_drops_the_source_that_is_missed_least_not_the_smallest(ring):
    # Two strong sources that nearly cancel explain less than the faint one does.
    uv = torch.tensor([[[0.3, 0.0], [0.302, 0.0], [-0.5, 0.4]]], dtype=torch.float64)
    manifold = manifold_of(ring, torch.complex128, uv.device)
    Y = manifold.response(uv) @ torch.tensor([[1], [0.5], [0.1]], dtype=torch.complex128)
    fit = fit_at(manifold, Y, uv)
    without = [fit_at(manifold, Y, uv.roll(-k, 1)[:, 1:]).misfit for k in range(3)]
    torch.testing.assert_close(losses(manifold, fit)[0], torch.cat(without), atol=1e-7, rtol=1e-4)
    _, ordered = next(pruned(manifold, Seen(Y), uv, 1, 0.0))
    torch.testing.assert_close(ordered[0, -1], uv[0, 1], atol=1e-4, rtol=0)


@pytest.mark.parametrize("K", [5, None])
def test_restarts_do_not_depend_on_the_batch(ring, K):
    y = jt.simulate(ring, 5, 6, snr_db=30).snapshots
    together = jt.estimate(y, ring, K)
    for row, expected in zip(y, together, strict=True):
        np.testing.assert_allclose(jt.estimate(row, ring, K).uv, expected.uv, atol=1e-4)


@pytest.mark.parametrize("K", [2, None])
def test_the_method_jade_starts_with_the_solver(ring, monkeypatch, K):
    calls, forward = [], jt.WUpdate.forward
    monkeypatch.setattr(jt.WUpdate, "forward", lambda *all: calls.append(1) or forward(*all))
    jt.estimate(jt.simulate(ring, 2).snapshots, ring, K)
    assert calls


def test_branches_find_what_the_greedy_path_misses():
    array = jt.Array(np.outer([0, 1, 4, 10, 16, 18, 21, 23], [0, 0.5]))
    manifold = manifold_of(array, torch.complex128, torch.device("cpu"))
    y = jt.simulate(array, 3, 40, snr_db=40, min_separation=0.1).snapshots
    seen = Seen(torch.from_numpy(y)[..., None] / 3**0.5)
    wide = descend_each(manifold, seen, branches(manifold, seen, 3, 12), 8).misfit
    narrow = descend_each(manifold, seen, greedy(manifold, seen, 3)[:, None], 8).misfit
    assert (wide.amin(-1) < 0.01).sum() >= max((narrow < 0.01).sum() + 10, 30)


def test_trained_starts_spare_most_restarts_and_lose_no_more(ring, oracle, monkeypatch):
    scenes, rows, restart = jt.simulate(ring, 4, 60, min_elevation=20), [], refine.restart

    def counted(manifold, seen, wave, *others):
        rows.append(len(seen.Y) * len(wave))
        return restart(manifold, seen, wave, *others)

    def run(method):
        rows.clear()
        result = jt.estimate(scenes.snapshots, ring, 4, method=method)
        return oracle.score(result, scenes, ring)[0], sum(rows)

    monkeypatch.setattr(refine, "restart", counted)
    (lost, restarts), (classical_lost, classical_restarts) = run("unrolled"), run("jade")
    assert lost <= classical_lost
    assert restarts < 0.6 * classical_restarts


@pytest.mark.parametrize("is_coherent", [False, True])
def test_only_coherent_sources_on_a_small_array_need_restarts(
    monkeypatch, rng, gaussian, is_coherent
):
    array, restarts, restart = jt.Array.uca(5, 0.35), [], refine.restart
    monkeypatch.setattr(refine, "restart", lambda *task: restarts.append(task) or restart(*task))
    signals = gaussian(rng, 200, 1 if is_coherent else 2) * [1, 0.7]
    y = signals @ array.steering([60, 200], [10, 20]) + 0.03 * gaussian(rng, 200, 5)
    result = jt.estimate(y, array, 2, combine=True)
    assert result.azimuth.tolist() == pytest.approx([60, 200], abs=1)
    assert bool(restarts) == is_coherent
