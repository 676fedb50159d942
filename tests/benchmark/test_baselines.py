import os
import signal
import threading

import numpy as np
import pytest
import torch
from scipy.signal import find_peaks

import jade_torch as jt
from jade_torch.benchmark.baselines import gridless as anm
from jade_torch.benchmark.baselines.sparse import GAP, solve_lasso
from jade_torch.benchmark.baselines.spectra import angle_grid, real_beams
from jade_torch.names import METHODS

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    "method", ["beamformer", "mvdr", "music", "rb-music", "lasso", "nomp", "sbl"]
)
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


SLANTED = [[0, 0.45 * row + 0.1 * column, 0.4 * column] for row in range(4) for column in range(3)]
UNIFORM = {
    "line": jt.Array(np.outer([3, 0, 5, 1, 4, 2, 6, 6], [0.1, 0.4]), coupling=np.arange(1, 9) * 1j),
    "panel": jt.Array(SLANTED),
    "block": jt.Array(0.4 * np.indices((3, 3, 2)).reshape(3, -1).T),
}


@pytest.mark.parametrize("method", ["esprit", "mvdr", "anm"])
@pytest.mark.parametrize("shape", UNIFORM)
def test_one_snapshot_of_a_lattice_holds_several_sources(method, shape):
    array = UNIFORM[shape]
    s = jt.simulate(array, 2, 1, snr_db=np.inf, min_separation=0.7, min_elevation=20)
    found = jt.estimate(s.snapshots, array, 2, method=method).direction
    miss = np.linalg.norm(found[0, :, None] - s.direction[0], axis=-1).min(0).max()
    assert miss < {"esprit": 1e-6, "anm": 2e-3, "mvdr": 0.03}[method]


def test_esprit_on_a_ring_is_exact_but_for_aliased_modes(oracle):
    array = jt.Array.uca(24, 0.8, first_angle=13, clockwise=True)
    y = [1, 1j] @ array.steering([40, 200], [30, 65])
    found = jt.estimate(y, array, 2, method="esprit")
    assert oracle.distances(found, [40, 200], [30, 65]).max() < 1e-6


@pytest.mark.parametrize("method", ["beamformer", "mvdr"])
def test_many_snapshots_give_the_peaks_of_the_textbook_spectrum(method):
    array = jt.Array(np.outer([0, 1, 2.3, 3.1, 4.4, 5], [0, 0.45]))
    y = jt.simulate(array, 2, snr_db=10, pair_separation=0.5, num_snapshots=200).snapshots[0]
    R, angles = y.T @ y.conj(), np.linspace(-90, 90, 3601)
    loaded = R + np.linalg.eigvalsh(R)[:4].mean() * np.eye(6)
    a, matrix = array.steering(angles, 0), R if method == "beamformer" else -np.linalg.inv(loaded)
    spectrum = np.einsum("gn,nm,gm->g", a.conj(), matrix, a).real
    peaks = find_peaks(spectrum)[0]
    expected = np.sort(angles[peaks[spectrum[peaks].argsort()[-2:]]])
    found = jt.estimate(y, array, 2, method=method, combine=True).broadside
    np.testing.assert_allclose(np.sort(found), expected, atol=0.11)


def test_iaa_resolves_a_pair_that_the_beamformer_merges():
    array = jt.Array(np.outer([0, 1, 2.3, 3.1, 4.4, 5, 6.2, 7], [0, 0.45]))
    y = [1, 1j] @ array.steering([0, 10], 0) + jt.simulate(array, 0, snr_db=40).snapshots[0]
    iaa, beams = (
        abs(np.sort(jt.estimate(y, array, 2, method=method).broadside) - [0, 10]).max()
        for method in ("iaa", "beamformer")
    )
    assert iaa < 1 < 5 < beams


def test_the_atomic_norm_shrinks_a_lone_atom_by_its_weight():
    array = jt.Array.ula(8)
    y = array.steering(20, 0)[:, None]
    R, solved = anm.solve_sdp(array, y, weight=0.5)
    # R is the atom's outer product, times the amplitude that is left over the atom's norm.
    assert solved
    np.testing.assert_allclose(np.linalg.eigvalsh(R)[-2:], [0, 8**0.5 - 0.5], atol=5e-3)


def test_the_atomic_norm_serves_a_small_ring(oracle):
    array = jt.Array.uca(8, 0.4)
    found = jt.estimate([1, 1j] @ array.steering([40, 200], [30, 60]), array, 2, method="anm")
    assert oracle.distances(found, [40, 200], [30, 60]).max() < 0.03


def test_a_method_that_does_not_suit_says_why(rng, monkeypatch):
    with pytest.raises(ValueError, match="uniform line, a uniform panel or a level uniform ring"):
        jt.estimate(np.ones(9), jt.Array(rng.random((9, 2))), 1, method="esprit")
    with pytest.raises(ValueError, match=r"lattice of \d+ places"):
        jt.estimate(np.ones(64), jt.Array.uca(64, 4.0), 1, method="anm")
    monkeypatch.setattr(anm, "find_spec", lambda _: None)
    with pytest.raises(ValueError, match="pip install cvxpy"):
        jt.estimate(np.ones(5), jt.Array.ula(5), 1, method="anm")


def test_ctrl_c_inside_the_semidefinite_solver_is_an_interrupt(monkeypatch, ring):
    scs = pytest.importorskip("scs")
    solve = scs.SCS.solve

    def interrupted(self, *arguments, **named):
        threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT)).start()
        return solve(self, *arguments, **named)

    monkeypatch.setattr(scs.SCS, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jt.estimate(jt.simulate(ring, 2).snapshots, ring, 2, method="anm")


@pytest.mark.parametrize("method", [name for name in METHODS[3:] if name != "rb-music"])
def test_a_view_that_holds_the_sources_harms_no_baseline(method):
    truth = [(0.3, 0), (10.2, 0)]
    y = jt.simulate(jt.Array.ula(10), 2, 8 if method == "anm" else 60, directions=truth).snapshots

    def error(view):
        found = jt.estimate(y, jt.Array.ula(10, azimuth_range=view), 2, method=method).broadside
        return np.mean((np.sort(found) - [0.3, 10.2]) ** 2) ** 0.5

    assert error((330, 30)) < 1.2 * error(None)
