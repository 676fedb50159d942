"""Data as a program holds it: with gaps, with the last answer, and in scenes."""

import numpy as np
import pytest
import torch

import jade_torch as jt

SOLVERS = [{}, {"method": "jade"}, {"refine": False}, {"method": "unrolled", "refine": False}]


def gaps(rng, count, N, missing):
    return rng.permuted(np.arange(N) >= np.zeros((count, 1)) + missing, axis=1)


@pytest.mark.parametrize("K", [2, None])
@pytest.mark.parametrize("options", SOLVERS, ids=str)
def test_a_mask_gives_the_answer_of_the_array_without_those_sensors(ring, options, K, rng):
    y = jt.simulate(ring, 2, 6, snr_db=25, min_elevation=20, min_separation=0.4).snapshots
    mask = gaps(rng, 6, 16, np.arange(6)[:, None] % 4)
    found = jt.estimate(np.where(mask, y, np.inf), ring, K, mask=mask, **options)
    for row, present, each in zip(y, mask, found, strict=True):
        alone = jt.estimate(row[present], ring.subset(np.flatnonzero(present)), 2)
        order = np.linalg.norm(each.uv[:2, None] - alone.uv, axis=-1).argmin(0)
        assert each.count == 2
        np.testing.assert_allclose(each.uv[order], alone.uv, atol=1.5e-3)
        np.testing.assert_allclose(each.amplitude[order], alone.amplitude, atol=0.02)
        np.testing.assert_allclose(each.azimuth_std[order], alone.azimuth_std, rtol=0.05)


@pytest.mark.parametrize(
    "array", [jt.Array.ula(64), jt.Array.uca(8, 0.5, directivity=0.3)], ids=repr
)
@pytest.mark.parametrize("refine", [True, False])
def test_a_masked_array_brings_its_own_mask_and_a_true_zero_is_data(array, refine, rng):
    y, mask = (
        array.steering(25, 0 if array.sky.axis is not None else 40),
        np.ones(array.num_sensors, bool),
    )
    mask[[1, 5]], y[[1, 5]] = False, 99
    found = jt.estimate(np.ma.array(y, mask=~mask), array, 1, refine=refine)
    assert found.azimuth[0] == pytest.approx(25, abs=0.01)
    y[3] = 0
    assert jt.estimate(y, array, 1, refine=refine, mask=mask).residual > 0.5 / array.num_sensors


def test_gaps_that_make_a_grating_lobe_are_flagged(rng, gaussian):
    array = jt.Array.ula(16)
    y = array.steering(rng.uniform(10, 50, 20), 0) + 0.05 * gaussian(rng, 20, 16)
    assert not jt.estimate(y, array, 1, mask=np.arange(16) % 5 > 0).ambiguous.any()
    assert jt.estimate(y, array, 1, mask=np.arange(16) % 2 > 0).ambiguous.all()


@pytest.mark.parametrize("options", [*SOLVERS, {"combine": "each"}], ids=str)
def test_too_few_sensors_are_a_status_of_that_snapshot_alone(ring, options):
    y = jt.simulate(ring, 2, 3, min_elevation=20).snapshots
    mask = np.arange(16) < np.array([[16], [4], [0]])
    y, mask = (each[:, None] if "combine" in options else each for each in (y, mask))
    found = jt.estimate(y, ring, 2, mask=mask, **options)
    assert found.status.tolist() == [jt.Status.OK] + [jt.Status.TOO_FEW_SENSORS] * 2
    assert found.count.tolist() == [2, 0, 0]
    np.testing.assert_allclose(found.uv[0], jt.estimate(y[:1], ring, 2, **options).uv[0], atol=1e-4)


@pytest.mark.parametrize("options", [{"differentiable": True}, {"refine": False}], ids=str)
def test_the_gradient_ignores_missing_values(ring, options, rng, gaussian):
    y = torch.from_numpy(jt.simulate(ring, 2, 3, snr_db=30, min_elevation=20).snapshots)
    mask, step = (
        torch.from_numpy(gaps(rng, 3, 16, 3)),
        1e-4 * torch.from_numpy(gaussian(rng, 3, 16)),
    )
    y = y.where(mask, torch.nan)

    def total(z):
        return jt.estimate(z, ring, 2, mask=mask, **options).uv.sum((1, 2))

    (gradient,) = torch.autograd.grad(total(y.requires_grad_()).sum(), y)
    assert (gradient != 0).equal(mask)
    measured = (total(y + step) - total(y - step)) / 2
    torch.testing.assert_close(
        (gradient.conj() * step).real.sum(-1), measured, atol=1e-6, rtol=0.03
    )


@pytest.mark.parametrize("method", ["ml", "jade", "unrolled"])
def test_without_refine_the_last_frame_decides_between_grating_lobes(method):
    array = jt.Array.ula(8, 1.0)
    for lobe in (30, -30):
        last = jt.estimate(jt.Array.ula(8).steering(lobe + 1, 0), jt.Array.ula(8), 1)
        found = jt.estimate(array.steering(30, 0), array, 1, method=method, init=last, refine=False)
        assert found.broadside[0] == pytest.approx(lobe, abs=0.05)


@pytest.mark.parametrize("K", [2, None])
@pytest.mark.parametrize("options", [{}, {"method": "ml", "refine": False}, *SOLVERS[1:3]], ids=str)
def test_the_last_frame_may_have_held_any_number_of_sources(ring, options, K, oracle):
    before = np.stack([jt.simulate(ring, k, min_elevation=20).snapshots[0] for k in (0, 1, 2, 3)])
    scenes = jt.simulate(ring, 2, min_elevation=20)
    now, truth = (np.repeat(each, 4, 0) for each in (scenes.snapshots, scenes.uv))
    found = jt.estimate(now, ring, K, init=jt.estimate(before, ring), **options)
    errors = np.linalg.norm(truth[:, :, None] - found.uv[:, None, :2], axis=-1).min(-1)
    assert (errors[[0, 2] if "refine" in options else ...] < 0.03).all()


@pytest.mark.parametrize("K", [2, None])
def test_each_scene_gets_what_it_would_alone(ring, K):
    y = jt.simulate(ring, 2, 6, snr_db=10, num_snapshots=40, min_separation=0.3).snapshots
    y, wavelength = y.reshape(2, 3, 40, 16), np.array([[1, 1, 1.01], [1, 0.99, 1]])
    y[1, 2] = np.nan
    found = jt.estimate(y, ring, K, combine="each", wavelength=wavelength)
    assert found.status[1, 2] == jt.Status.NOT_FINITE
    for index in np.ndindex(2, 3):
        alone = jt.estimate(y[index], ring.with_wavelength(wavelength[index]), K, combine=True)
        np.testing.assert_allclose(found[index].uv, alone.uv, atol=1e-6)
    stack = jt.estimate_covariance(y.swapaxes(2, 3) @ y.conj() / 40, ring, K, num_snapshots=40)
    np.testing.assert_allclose(stack.uv[:, 0], found.uv[:, 0], atol=1e-6)
    np.testing.assert_allclose(stack.amplitude[:, 0], found.amplitude[:, 0], atol=1e-6)
    assert jt.estimate(y[:0], ring, 2, combine="each").azimuth.shape == (0, 3, 2)


def test_a_scene_takes_a_mask_and_a_start(ring):
    scenes = jt.simulate(ring, 2, 2, num_snapshots=20, min_elevation=20)
    mask = (np.arange(16) % np.array([[5], [7]]) > 0)[:, None]
    y = np.where(mask, scenes.snapshots, 1e3)
    found = jt.estimate(y, ring, 2, combine="each", mask=mask, init=scenes.direction)
    live = np.flatnonzero(mask[1, 0])
    np.testing.assert_allclose(
        found.uv[1], jt.estimate(y[1][:, live], ring.subset(live), 2, combine=True).uv, atol=1e-5
    )


@pytest.mark.parametrize("L", [2, 6, 30])
def test_scenes_of_several_snapshots_have_a_gradient(ring, L, rng, gaussian):
    scenes = jt.simulate(ring, 2, 3, snr_db=10, num_snapshots=L, min_elevation=20)
    y, step = torch.from_numpy(scenes.snapshots), 1e-3 * torch.from_numpy(gaussian(rng, 3, L, 16))

    def total(z, **how):
        return jt.estimate(z, ring, 2, combine="each", **how).uv.sum((1, 2))

    (gradient,) = torch.autograd.grad(total(y.requires_grad_(), differentiable=True).sum(), y)
    measured = (total(y + step) - total(y - step)) / 2
    torch.testing.assert_close(
        (gradient.conj() * step).real.sum((1, 2)), measured, atol=2e-6, rtol=0.02
    )


def test_exact_scenes_have_a_finite_gradient(ring, rng, gaussian):
    y = torch.from_numpy(gaussian(rng, 8, 1) * ring.steering(50, 30)).requires_grad_()
    jt.estimate(y, ring, 1, combine=True, differentiable=True).azimuth.sum().backward()
    assert y.grad.isfinite().all()
    assert y.grad.any()


def test_the_bound_of_several_snapshots_adds_their_information(ring):
    scenes = jt.simulate(ring, 1, 3, num_snapshots=5)
    angles, noise = (scenes.azimuth, scenes.elevation), scenes.noise_power
    each = [jt.cramer_rao_bound(ring, *angles, scenes.amplitude[:, n], noise) for n in range(5)]
    expected = np.linalg.inv(np.linalg.inv(each).sum(0))
    np.testing.assert_allclose(
        jt.cramer_rao_bound(ring, *angles, scenes.amplitude, noise), expected, 1e-6
    )
    first = [angle[0] for angle in angles], scenes.amplitude[0], np.ravel(noise)[0]
    one = jt.cramer_rao_bound(ring, *first[0], *first[1:], combine=True)
    np.testing.assert_allclose(one, expected[0], 1e-6)


@pytest.mark.parametrize("to", [np.asarray, torch.as_tensor])
def test_an_array_that_turns_has_a_heading_for_each_estimate(ring, to):
    found = jt.estimate(to(ring.steering([5, 355], 20)), ring, 1)
    np.testing.assert_allclose(found.bearing(to([105.0, 95.0])), [[100], [100]], atol=1e-4)
    with pytest.raises(ValueError, match="heading"):
        found.bearing([1, 2, 3])


@pytest.mark.parametrize(
    "options",
    [
        {"mask": np.ones(16)},
        {"mask": np.ones((3, 16), bool)},
        {"mask": np.ones((4, 1), bool)},
        {"mask": np.eye(4, 16) < 1, "combine": True},
        {"mask": np.arange(16) > 0, "method": "rb-music"},
        {"init": [[40, 30, 0]]},
        {"init": np.eye(2)},
        {"init": np.eye(3)[:, None]},
        {"init": "last"},
        {"init": np.eye(3)[:1], "method": "lasso"},
        {"combine": "all"},
        {"wavelength": [1, 1, 1, 1.2], "combine": True},
        {"wavelength": [1, 1], "combine": "each"},
    ],
)
def test_a_wrong_shape_or_type_is_refused_by_name(ring, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jt.estimate(np.ones((4, 16)), ring, 1, **options)
