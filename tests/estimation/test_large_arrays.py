import numpy as np
import pytest
import torch

import jade_torch as jt
from jade_torch.model.manifold import manifold_of
from jade_torch.solver.focus.clusters import shortlist

PANEL = jt.Array(0.5 * np.mgrid[:8, :8].reshape(2, -1).T)


@pytest.mark.parametrize("array", [jt.Array.ula(64), jt.Array.uca(64, 4.0), PANEL], ids=repr)
def test_few_sources_are_counted_at_the_bound(array):
    scenes = jt.simulate(array, 3, 20, min_elevation=20, min_separation=0.4)
    result = jt.estimate(scenes.snapshots, array)
    assert (result.count == 3).all()
    errors = np.linalg.norm(scenes.uv[:, :, None] - result.uv[:, None, :3], axis=-1).min(-1)
    truth = scenes.azimuth, scenes.elevation, scenes.amplitude, scenes.noise_power
    ratio = errors**2 / np.einsum("bkii->bk", jt.cramer_rao_bound(array, *truth))
    assert ratio.mean() < 1.6


@pytest.mark.parametrize(("K", "snr_db", "pair"), [(0, 20, None), (3, 30, 0.015), (6, 5, None)])
def test_noise_close_pairs_and_crowds_are_still_counted(K, snr_db, pair):
    array = jt.Array.ula(64)
    options = {"min_separation": 0.1, "pair_separation": pair, "min_elevation": 20}
    y = jt.simulate(array, K, 20, snr_db=snr_db, **options).snapshots
    assert np.mean(jt.estimate(y, array).count == K) >= 0.9


def test_the_shortlist_spans_sources_that_lie_off_the_grid():
    manifold = manifold_of(PANEL, torch.complex128, torch.device("cpu"))
    scenes = jt.simulate(PANEL, 3, 10, snr_db=np.inf, min_separation=0.4)
    Y = torch.from_numpy(scenes.snapshots)[..., None]
    _, basis = shortlist(manifold, Y, manifold.grid.beams(Y), 3)
    assert basis.shape[-1] < 16
    assert ((basis.mH @ Y).norm(dim=1) > 0.995 * Y.norm(dim=1)).all()
