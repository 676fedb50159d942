import numpy as np
import pytest

import jade_torch as jt


def test_ring_starts_on_x_and_runs_counter_clockwise():
    np.testing.assert_allclose(jt.Array.uca(4, 0.3).positions[:2], [[0.3, 0], [0, 0.3]], atol=1e-15)


def test_ring_options_turn_and_reverse_it():
    array = jt.Array.uca(4, 0.3, first_angle=90, clockwise=True)
    np.testing.assert_allclose(array.positions[:2], [[0, 0.3], [0.3, 0]], atol=1e-15)


def test_line_is_centred_and_numbered_along_y():
    assert jt.Array.ula(3, 0.4).positions.tolist() == [[0, -0.4], [0, 0], [0, 0.4]]


def test_mimo_sums_positions_with_the_receiver_fastest():
    array = jt.Array.mimo([[0, 0, 0], [0, 0.5, 0], [0, 0, 0.5]], [[0, 0], [0, 0.5]])
    expected = [[0, 0], [0.5, 0], [0.5, 0], [1, 0], [0, 0.5], [0.5, 0.5]]
    assert array.positions[:, 1:].tolist() == expected
    assert array.max_sources == 2  # of five places


def test_steering_follows_the_convention_with_heights_and_coupling(oracle, rng, gaussian):
    positions, C = rng.normal(size=(7, 3)) * [1, 1, 0.05] + 3, gaussian(rng, 7, 7)
    found = jt.Array(positions, wavelength=2, coupling=C).steering([10, 250], [5, 70])
    np.testing.assert_allclose(found, oracle.response(positions / 2, [10, 250], [5, 70]) @ C.T)


@pytest.mark.parametrize(
    ("positions", "cause"),
    [
        ([[0.1, 0.3]] * 3, "all 3 sensors are in one place"),
        ([[0, 0]], "2 to 256 sensors"),
        ([[0, 0], [0, 300]], "128 for a line"),
        ([[0, 0], [0.3, 0], [0, np.nan]], "finite"),
        (20 * np.eye(4, 3), "12 for a solid"),
        ([[0, 0], [500, 0], [0, 500]], "millimetres"),
        ([0, 1, 2], r"\(N, 2\) or \(N, 3\), got \(3,\)"),
    ],
)
def test_unusable_layouts_are_refused(positions, cause):
    with pytest.raises(ValueError, match=cause):
        jt.Array(positions)


def test_absurd_sensor_count_is_refused_before_it_is_built():
    with pytest.raises(ValueError, match="2 to 256"):
        jt.Array.uca(10**12, 1.0)


def test_wide_spacing_warns_of_ambiguity():
    with pytest.warns(jt.AmbiguityWarning):
        jt.Array.uca(4, 0.6)


@pytest.mark.filterwarnings("error")
def test_half_wavelength_grid_and_usual_rings_are_unambiguous():
    grid = np.mgrid[:4, :4].reshape(2, -1).T / 2
    arrays = [jt.Array(grid), jt.Array.uca(5, 0.35), jt.Array.uca(4, 0.3), jt.Array.uca(32, 2)]
    assert [array.max_sources for array in arrays] == [7, 2, 1, 15]


def test_arrays_are_immutable_values(ring):
    assert ring == jt.Array(ring.positions) != ring.with_wavelength(2)
    with pytest.raises(ValueError, match="read-only"):
        ring.positions[0] = 0
