import numpy as np
import pytest
import torch

import jade_torch as jt


@pytest.mark.parametrize("relief", [0, 0.05])
def test_bound_inverts_a_numerical_fisher_matrix(rng, gaussian, relief):
    coupling = 2 * np.eye(9) + 0.2 * gaussian(rng, 9, 9)
    array = jt.Array(rng.uniform(-1, 1, (9, 3)) * [1, 1, relief] + [2, 1, 0], coupling=coupling)
    scene = jt.simulate(array, 2, level_spread_db=10, min_elevation=20, seed=1)

    def mean(parameters):
        u, v, real, imaginary = parameters.reshape(2, 4).T
        angles = np.degrees([np.arctan2(v, u), np.arccos(np.hypot(u, v))])
        return (real + 1j * imaginary) @ array.steering(*angles)

    amplitude = scene.amplitude[0]
    point = np.column_stack([scene.uv[0], amplitude.real, amplitude.imag]).ravel()
    slopes = np.array([(mean(point + h) - mean(point - h)) / 2e-6 for h in 1e-6 * np.eye(8)])
    expected = np.linalg.inv(2 / 0.01 * (slopes.conj() @ slopes.T).real)
    found = jt.cramer_rao_bound(array, scene.azimuth, scene.elevation, scene.amplitude, 0.01)[0]
    np.testing.assert_allclose(found, [expected[:2, :2], expected[4:6, 4:6]], rtol=1e-5)


def test_bound_of_one_source_has_its_closed_form(ring):
    found = jt.cramer_rao_bound(ring, [77], [0], [2j], noise_power=0.1)[0]
    np.testing.assert_allclose(found, np.eye(2) * 0.1 / (4 * 16 * (2 * np.pi) ** 2), atol=1e-14)


def test_scenes_have_the_snr_levels_and_spacing_asked_for(ring, oracle):
    scenes = jt.simulate(
        ring, 3, 2000, snr_db=7, level_spread_db=12, pair_separation=0.1, min_elevation=25
    )
    responses = oracle.response(ring.positions, scenes.azimuth, scenes.elevation)
    noise = scenes.snapshots - np.einsum("bk,bkn->bn", scenes.amplitude, responses)
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(10**-0.7, rel=0.03)
    level = 20 * np.log10(np.abs(scenes.amplitude))
    np.testing.assert_allclose([level[:, 0].min(), level[:, 1:].mean()], [0, -6], atol=0.3)
    apart = np.linalg.norm(scenes.uv[:, :, None] - scenes.uv[:, None], axis=-1)
    np.testing.assert_allclose(apart[:, 0, 1], 0.1)
    assert apart[:, 2, :2].min() >= 0.3
    assert scenes.elevation.min() >= 25


def test_sensor_errors_have_their_deviations_and_change_nothing_else(ring):
    clean = jt.simulate(ring, 1, 500, snr_db=np.inf)
    faulty = jt.simulate(ring, 1, 500, snr_db=np.inf, gain_error=0.05, phase_error=4)
    ratio = faulty.snapshots / clean.snapshots
    assert np.abs(ratio).std() == pytest.approx(0.05, rel=0.05)
    assert np.angle(ratio, deg=True).std() == pytest.approx(4, rel=0.05)


def test_seed_decides_the_scene(ring):
    first, again, other = (jt.simulate(ring, 2, 3, seed=seed).snapshots for seed in (4, 4, 5))
    assert (first == again).all()
    assert (first != other).all()


def test_impossible_separation_is_refused(ring):
    with pytest.raises(ValueError, match="do not fit"):
        jt.simulate(ring, 4, min_separation=1.9)


def test_scenes_may_have_fixed_directions_a_fixed_ratio_and_one_signal(ring):
    fixed = {"directions": [(10, 20), (350, 60)], "power_ratio_db": 20, "num_snapshots": 8}
    s = jt.simulate(ring, 2, 3, snr_db=np.inf, coherent=True, **fixed)
    np.testing.assert_allclose([s.azimuth[2], s.elevation[2]], [[10, 350], [20, 60]])
    np.testing.assert_allclose(abs(s.amplitude), np.broadcast_to([1, 0.1], (3, 8, 2)))
    assert np.linalg.matrix_rank(s.snapshots, 1e-9).tolist() == [1] * 3
    with pytest.raises(ValueError, match="one number, or two"):
        jt.simulate(ring, 2, pair_separation=(0.1, 0.2, 0.3))


def test_errors_of_position_turn_each_phase_and_leave_the_noise(ring):
    exact, off = (jt.simulate(ring, 1, 200, snr_db=40, position_error=e) for e in (0, 0.01))
    assert np.angle(off.snapshots / exact.snapshots).std() == pytest.approx(0.02 * np.pi, rel=0.05)
    assert abs(off.snapshots / exact.snapshots).std() < 1e-3


def test_the_bound_has_the_true_gradient_in_the_positions(layout, rng):
    """It is held against differences between whole arrays, which may each have another sky."""
    array = jt.Array(layout + 0.3)
    scenes = jt.simulate(array, 2, 3, min_elevation=30, num_snapshots=2)
    known = scenes.azimuth, scenes.elevation, scenes.amplitude, scenes.noise_power

    def bound(of):
        return jt.cramer_rao_bound(of, *known, of="direction", combine=True)

    positions = torch.tensor(array.positions, requires_grad=True)
    np.testing.assert_allclose(bound(positions).detach(), bound(array), 1e-6, 1e-12)
    bound(positions).sum().backward()
    step = 1e-5 * rng.normal(size=layout.shape)
    if array.sky.dimensions == 1:
        step = np.outer(step[:, 0], array.sky.axis)
    change = bound(jt.Array(array.positions + step)) - bound(jt.Array(array.positions - step))
    assert (positions.grad.numpy() * step).sum() == pytest.approx(change.sum() / 2, 1e-3)


def test_an_array_says_that_it_drops_a_gradient_and_what_keeps_it(ring):
    one = torch.ones((), requires_grad=True)
    positions = one * torch.tensor(ring.positions)
    for build in (
        lambda: jt.Array(positions),
        lambda: jt.Array.uca(8, one / 2),
        lambda: jt.Array(ring.positions, coupling=one.expand(16)),
        lambda: jt.cramer_rao_bound(positions, one[None], [40], [1], 0.1),
    ):
        with pytest.warns(UserWarning, match=r"gradient.*cramer_rao_bound"):
            build()
