import numpy as np
import pytest
import torch

import jade_torch as jt
from jade_torch.baselines.angle_grid import angle_grid
from jade_torch.baselines.lasso import GAP, solve_lasso
from jade_torch.baselines.music import real_beams

CPU = torch.device("cpu")


@pytest.mark.parametrize("method", ["music", "rb-music", "lasso", "nomp", "sbl"])
def test_one_source_on_the_grid_is_found(ring, oracle, method):
    azimuth, elevation = [0, 359, 0, 123], [40, 40, 90, 25]
    result = jt.estimate(ring.steering(azimuth, elevation), ring, 1, method=method)
    assert oracle.distances(result, azimuth, elevation).max() < 1e-3


@pytest.mark.parametrize("uv", [(0.6, 0.0), (0.0, 0.0), (0.01, 0.012)])
def test_a_peak_on_the_wrap_or_at_the_zenith_counts_once(ring, uv):
    grid = angle_grid(ring, CPU)
    assert (
        grid.local_maxima(
            -(grid.dictionary.points.double() - torch.tensor(uv)).square().sum(-1)[None]
        ).sum()
        == 1
    )


def test_real_beamspace_separates_two_sources_in_quadrature(oracle):
    array = jt.Array.uca(16, 1.0, first_angle=13, clockwise=True)
    assert np.abs((array.steering([5, 77], [0, 50]) @ real_beams(array).T).imag).max() < 1e-12
    y = [1, 1j] @ array.steering([40, 55], [30, 35])
    errors = [
        oracle.distances(jt.estimate(y, array, 2, method=method), [40, 55], [30, 35]).max()
        for method in ("rb-music", "music")
    ]
    assert errors[0] < 1e-3 < 0.1 < errors[1]


def test_real_beamspace_refuses_other_layouts(rng):
    with pytest.raises(ValueError, match="uniform ring"):
        jt.estimate(np.ones(9), jt.Array(rng.random((9, 2))), 1, method="rb-music")


def test_lasso_meets_its_optimality_conditions_on_the_whole_grid(ring):
    grid, y = angle_grid(ring, CPU), torch.from_numpy(jt.simulate(ring, 2, 3).snapshots)[..., None]
    weight = torch.tensor([0.15, 0.3, 1.0], dtype=torch.float64)
    sparse, solved = solve_lasso(grid, y, weight, size=32)
    atoms = grid.dictionary.atoms.cdouble()
    residual = y - atoms.mT[sparse.support].mT @ sparse.X
    correlation = (atoms.mH @ residual)[..., 0] / weight[:, None]
    x = sparse.X[..., 0]
    alignment = (correlation.gather(1, sparse.support).conj() * x).real.sum(-1) / x.abs().sum(-1)
    assert solved.all()
    assert correlation.abs().max() < 1 + 10 * GAP
    assert alignment.min() > 1 - 10 * GAP


def test_jade_loses_far_fewer_scenes_than_greedy_search(ring, oracle):
    scenes = jt.simulate(ring, 3, 200, min_elevation=20)
    ours, greedy = (
        oracle.score(jt.estimate(scenes.snapshots, ring, 3, method=method), scenes, ring)[0]
        for method in ("jade", "nomp")
    )
    assert 5 * ours < greedy < 0.35


def test_sbl_is_a_strong_rival(ring, oracle):
    scenes = jt.simulate(ring, 4, 200, min_elevation=20)
    lost, efficiency = oracle.score(
        jt.estimate(scenes.snapshots, ring, 4, method="sbl"), scenes, ring
    )
    assert lost < 0.11
    assert efficiency < 1.1


def test_the_printed_method_fails_on_the_printed_ring(ring, oracle):
    scenes = jt.simulate(ring, 1, 20, snr_db=np.inf)
    result = jt.estimate(scenes.snapshots, ring, 1, method="paper")
    assert np.median(oracle.distances(result, scenes.azimuth, scenes.elevation)) > 0.1
