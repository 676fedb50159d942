import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

import jade_torch as jt


def test_refine_escapes_a_wrong_start_and_reaches_the_horizon(ring):
    y = torch.from_numpy(ring.steering(0, 0) + ring.steering(180, 60))
    uv, converged = jt.Refine(ring)(y[:, None], torch.tensor([[0.0, 0.8], [0.0, -0.8]]))
    assert converged
    torch.testing.assert_close(
        uv[uv[:, 0].argsort()], uv.new_tensor([[-0.5, 0], [1, 0]]), atol=1e-6, rtol=0
    )


def test_refine_keeps_the_order_of_its_starts_and_takes_any_number_of_columns(ring, rng, gaussian):
    truth = torch.tensor([[0.5, 0.1], [-0.3, 0.4], [0.0, -0.6]]).double()
    waves = np.exp(2j * np.pi * truth.numpy() @ ring.positions.T)
    Y = torch.from_numpy(gaussian(rng, 2, 300, 3) * [0.3, 1, 0.6] @ waves).mT
    Y[1, 2, 7] = torch.nan
    uv, converged = jt.Refine(ring)(Y, (truth + 0.02).expand(2, 3, 2))
    torch.testing.assert_close(uv[0], truth, atol=1e-6, rtol=0)
    assert converged.tolist() == [True, False]
    with pytest.raises(ValueError, match="16"):
        jt.Refine(ring)(Y[:, :8], truth.expand(2, 3, 2))


@pytest.mark.parametrize(
    ("K", "snr_db", "most_lost"), [(4, 20, 0.01), (5, 30, 0.02), (6, 30, 0.07)]
)
def test_many_sources_are_seldom_lost(ring, oracle, K, snr_db, most_lost):
    scenes = jt.simulate(ring, K, 300, snr_db=snr_db, min_elevation=20)
    assert oracle.score(jt.estimate(scenes.snapshots, ring, K), scenes, ring)[0] <= most_lost


@pytest.mark.parametrize("view", [{}, {"elevation_range": (45, 90)}])
def test_one_descent_ends_at_an_optimum_of_the_likelihood_in_view(view, ring):
    y = jt.simulate(ring, 2, 5, min_elevation=20).snapshots
    radius = np.cos(np.radians(view.get("elevation_range", [0])[0]))
    inside = {"type": "ineq", "fun": lambda uv: radius**2 - (uv.reshape(2, 2) ** 2).sum(-1)}
    found = jt.estimate(y, jt.Array.uca(16, 1.0, **view), 2, method="ml", refine=False)

    def misfit(uv, row):
        A = np.exp(2j * np.pi * ring.positions @ uv.reshape(2, 2).T)
        return np.linalg.norm(row - A @ np.linalg.lstsq(A, row)[0]) ** 2

    for row, each in zip(y, found, strict=True):
        best = minimize(misfit, each.uv.ravel(), (row,), "SLSQP", constraints=inside)
        assert each.residual * np.linalg.norm(row) ** 2 == pytest.approx(best.fun, rel=1e-3)


def test_each_method_runs_what_its_name_says(ring):
    y, calls = jt.simulate(ring, 2, 3, min_elevation=20).snapshots, []
    default = jt.estimate(y, ring, 2)
    for options, name, runs_the_solver in [
        ({}, "ml", False),
        ({"device": "cpu"}, "ml", False),
        ({"refine": False}, "jade", True),
        ({"method": "jade"}, "jade", True),
        ({"method": "jade", "num_sources": None}, "jade", True),
        ({"method": jt.Solver(ring)}, "jade", True),
        ({"method": jt.load_weights(array=ring)}, "unrolled", True),
        ({"method": "nomp"}, "nomp", False),
    ]:
        calls.clear()
        with torch.nn.modules.module.register_module_forward_hook(lambda m, *_: calls.append(m)):
            result = jt.estimate(y, ring, **{"num_sources": 2} | options)
        updates = sum(isinstance(module, jt.WUpdate) for module in calls)
        assert updates > 3 if runs_the_solver else not calls
        assert result.method == result[0].method == name
        assert name in str(result)
        np.testing.assert_allclose(result.uv[:, :2], default.uv, atol=3e-3)


def test_refine_does_not_hide_a_solver_that_failed(ring):
    class Broken(jt.EspritHead):
        def forward(self, basis):
            return super().forward(basis) * torch.nan

    solver = jt.Solver(ring)
    solver.head = Broken()
    result = jt.estimate(ring.steering(40, 30), ring, 1, method=solver)
    assert (result.status, result.count) == (jt.Status.NUMERICAL_FAILURE, 0)


def test_a_sparse_line_is_searched_beyond_its_highest_peak(oracle):
    array = jt.Array(np.outer([0, 1, 4, 10, 16, 18, 21, 23], [0, 0.5]))
    y = jt.simulate(array, 3, 100, snr_db=40, min_separation=0.1).snapshots
    assert np.mean(jt.estimate(y, array, 3).residual < 1e-3) > 0.93
    assert np.mean(jt.estimate(y, array, 3, method="nomp").residual < 1e-3) < 0.6


@pytest.mark.parametrize("turn", [0, 25])
def test_an_l_pairs_the_cosines_of_its_arms(oracle, turn):
    arms = 0.5 * np.array([(k, 0, 0) for k in range(7)] + [(0, k, 0) for k in range(1, 9)])
    array = jt.Array(Rotation.from_euler("z", turn, degrees=True).apply(arms))
    scenes = jt.simulate(array, 2, 500, snr_db=50, min_elevation=20)
    assert oracle.score(jt.estimate(scenes.snapshots, array, 2), scenes, array)[0] < 0.01


def test_an_l_pairs_cosines_that_are_nearly_equal(rng, gaussian):
    arms = 0.48 * np.array([(k, 0) for k in range(8)] + [(0, k) for k in range(1, 8)])
    uv = rng.uniform(-0.6, [-0.2, 0.5], (3000, 1, 2)) + np.array([[0, 0], [0.5, 0.06]])
    y = np.exp(2j * np.pi * (uv @ arms.T + rng.random((3000, 2, 1)))).sum(1)
    found = jt.estimate(y + 0.01 * gaussian(rng, 3000, 15), jt.Array(arms), 2)
    in_order = np.take_along_axis(found.uv, found.uv[..., :1].argsort(1), 1)
    assert np.mean((abs(in_order - uv).max((1, 2)) > 0.02) & ~found.ambiguous) < 0.01


def test_the_optimum_has_a_jacobian_under_torch_func(ring):
    def cosines(parts):
        return jt.estimate(torch.view_as_complex(parts), ring, 2, differentiable=True).uv

    y = torch.view_as_real(torch.from_numpy([1, 0.5j] @ ring.steering([70, 250], [25, 50])))
    step = 1e-4 * torch.randn(16, 2, generator=torch.manual_seed(0)).double()
    predicted = (torch.func.jacrev(cosines)(y) * step).sum((-2, -1))
    measured = (cosines(y + step) - cosines(y - step)) / 2
    torch.testing.assert_close(predicted, measured, atol=1e-7, rtol=0.01)


def test_torch_func_takes_a_poor_fit_and_leaves_nothing_of_its_own_in_a_cache():
    array = jt.Array.uca(15, 0.93)  # met nowhere else, so that its tables are made in here
    waves = array.steering([70, 250, 10, 160], [25, 50, 30, 40])
    y = torch.view_as_real(torch.from_numpy([1, 0.9j, 0.8, 0.7] @ waves))

    def cosines(parts):
        result = jt.estimate(torch.view_as_complex(parts), array, 1, differentiable=True)
        assert result.poor_fit
        return result.uv

    first, second = (torch.func.jacrev(cosines)(y) for _ in range(2))
    assert first.any()
    torch.testing.assert_close(first, second)


def test_a_clean_fit_proves_nothing_where_arms_can_be_paired_wrongly(oracle):
    array = jt.Array(np.r_[np.outer(range(8), [0.5, 0]), np.outer(range(1, 8), [0, 0.5])])
    scenes = jt.simulate(array, 4, 150, snr_db=35, min_elevation=15, min_separation=0.2)
    result = jt.estimate(scenes.snapshots, array, 4)
    is_lost = oracle.distances(result, scenes.azimuth, scenes.elevation).max(1) > 0.15
    assert (is_lost & ~result.ambiguous).sum() <= 2


def test_a_fit_too_good_to_be_wrong_is_not_flagged_for_want_of_hits(oracle):
    """Few starts reach the right basin of six unequal sources, but its residual leaves no doubt."""
    array = jt.Array.uca(24, 1.5)
    scenes = jt.simulate(array, 6, 60, snr_db=50, min_elevation=20, min_separation=0.3)
    amplitude = scenes.amplitude * np.geomspace(1, 0.2, 6)
    waves = array.steering(scenes.azimuth, scenes.elevation)
    y = scenes.snapshots + np.einsum("bk,bkn->bn", amplitude - scenes.amplitude, waves)
    result = jt.estimate(y, array, 6)
    is_right = oracle.distances(result, scenes.azimuth, scenes.elevation).max(1) < 0.03
    assert is_right.mean() > 0.85
    assert not result.ambiguous[is_right].any()
    assert result.ambiguous[~is_right].all()
    # A residual far over the stated noise proves nothing.
    assert jt.estimate(y, array, 6, noise=1e-8).ambiguous[is_right].mean() > 0.1


@pytest.mark.parametrize(("sensors", "K", "snr_db"), [(12, 4, 30), (16, 5, 30), (12, 5, 45)])
def test_stopping_early_leaves_no_basin_that_fits_better(sensors, K, snr_db):
    array = jt.Array.uca(sensors, sensors / 16)
    scenes = jt.simulate(array, K, 400, snr_db=snr_db, min_elevation=20, min_separation=0.3)
    found = jt.estimate(scenes.snapshots, array, K)
    truth = jt.estimate(
        scenes.snapshots, array, K, method="ml", refine=False, init=scenes.direction
    )
    assert np.sum((found.residual > 3 * truth.residual) & ~found.ambiguous) <= 1
