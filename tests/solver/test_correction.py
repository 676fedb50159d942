from dataclasses import replace

import numpy as np
import pytest
import torch

import jade_torch as jt
from jade_torch.model.likelihood import fit_at
from jade_torch.model.manifold import manifold_of
from jade_torch.model.normalise import normalise
from jade_torch.solver.correction import GUARD, Correction

SHAPES = [
    jt.Array.uca(8, 0.5),
    jt.Array.ula(8),
    jt.Array(0.4 * np.indices((2,) * 3).reshape(3, -1).T),
]


def random_correction(scale):
    torch.manual_seed(0)
    correction = Correction(learnable=True).double()
    for parameter in correction.layers[-1].parameters():
        torch.nn.init.normal_(parameter, std=scale)
    return correction


def at_the_optimum(array, K, count, snr_db):
    y = jt.simulate(array, K, count, snr_db=snr_db, min_elevation=30, min_separation=0.4).snapshots
    found = jt.estimate(torch.from_numpy(y), array, K)
    manifold = manifold_of(array, torch.complex128, torch.device("cpu"))
    return manifold, normalise(torch.from_numpy(y)).y[..., None], array.sky.cosines(found.direction)


@pytest.mark.parametrize("array", SHAPES)
def test_its_moves_start_from_the_head_and_fade_with_the_noise(array):
    moves = []
    for snr_db in (10, 50):
        manifold, y, best = at_the_optimum(array, 2, 20, snr_db)
        start = array.sky.clip(best + 2e-4)
        assert Correction(learnable=True)(manifold, y, start).points.allclose(start)
        moves.append((random_correction(0.1)(manifold, y, start).points - start).abs().median())
    assert moves[1] < 1e-2 * moves[0]


@pytest.mark.parametrize("array", SHAPES)
def test_it_sees_neither_the_order_of_the_sources_nor_the_snapshots_phase(array):
    manifold, y, points = at_the_optimum(array, 3, 10, 5)
    correction, order = random_correction(0.1), [2, 0, 1]
    first, second = correction(manifold, y, points), correction(manifold, 1j * y, points[:, order])
    assert (first.points - points).abs().max() > 1e-3
    torch.testing.assert_close(first.points[:, order], second.points)
    torch.testing.assert_close(first.covariance[:, order], second.covariance)


def test_no_prior_makes_the_data_much_less_likely(ring):
    manifold, y, points = at_the_optimum(ring, 2, 200, 5)
    moved = random_correction(3.0)(manifold, y, points).points
    before, after = (fit_at(manifold, y, each).misfit for each in (points, moved))
    cost, refused = (
        ring.sky.residual_dof(2) * (after / before).log(),
        (moved == points).all(-1).all(-1),
    )
    assert 0.1 < refused.double().mean() < 0.95
    assert 1 < cost.max() < 1.2 * GUARD  # the guard's own fit has a slight ridge


def test_its_gradient():
    manifold, y, points = at_the_optimum(SHAPES[0], 2, 2, 10)
    correction, inputs = random_correction(0.02), (y.requires_grad_(), points.requires_grad_())
    assert torch.autograd.gradcheck(lambda *given: correction(manifold, *given)[:2], inputs)


def test_a_solver_with_a_prior_is_differentiable_after_the_search():
    settings = replace(jt.load_weights(array=SHAPES[0]).settings, iterations=6, prior=True)
    solver = jt.Solver(SHAPES[0], settings, learnable=True)
    solver.correction = random_correction(0.02)
    y = torch.from_numpy(jt.simulate(SHAPES[0], 2, 1, snr_db=15, min_elevation=30).snapshots)

    def directions(y):
        return jt.estimate(y, SHAPES[0], 2, method=solver, differentiable=True).uv

    assert torch.autograd.gradcheck(directions, y.requires_grad_(), atol=1e-3, fast_mode=True)


def test_the_shipped_prior_beats_maximum_likelihood_on_a_close_pair(ring):
    study = jt.Study(ring, 2, snr_db=10, trials=200, pair_separation=0.18)
    ml, trained = jt.run_benchmark(study, ["ml", "unrolled"], progress=False).rows()
    assert trained["rmsae_deg"] < 0.7 * ml["rmsae_deg"]
    assert trained["median_deg"] < ml["median_deg"]
