import numpy as np
import pytest

import jade_torch as jt


def test_ring_starts_on_x_and_runs_counter_clockwise():
    np.testing.assert_allclose(jt.Array.uca(4, 0.3).positions[:2], [[0.3, 0], [0, 0.3]], atol=1e-15)


def test_ring_options_turn_and_reverse_it():
    array = jt.Array.uca(4, 0.3, first_angle=90, clockwise=True)
    np.testing.assert_allclose(array.positions[:2], [[0, 0.3], [0.3, 0]], atol=1e-15)


def test_steering_follows_the_convention_with_heights_and_coupling(oracle, rng, gaussian):
    positions, C = rng.normal(size=(7, 3)) * [1, 1, 0.05] + 3, gaussian(rng, 7, 7)
    found = jt.Array(positions, wavelength=2, coupling=C).steering([10, 250], [5, 70])
    np.testing.assert_allclose(found, oracle.response(positions / 2, [10, 250], [5, 70]) @ C.T)


@pytest.mark.parametrize(
    ("positions", "cause"),
    [
        ([[0, 0], [0.3, 0.3], [0.6, 0.6], [1, 1]], "collinear"),
        ([[0, 0], [0.3, 0], [0, 0.3], [0.3, 0]], "sensors 1 and 3 are coincident"),
        ([[0, 0], [0.3, 0]], "3 to 256 sensors"),
        ([[0, 0], [0.3, 0], [0, np.nan]], "finite"),
        ([[0, 0, 0], [0.3, 0, 0], [0, 0.3, 0], [0, 0, 0.3]], "not near the x-y plane"),
        ([[0, 0], [500, 0], [0, 500]], "millimetres"),
        ([0, 1, 2], r"\(N, 2\) or \(N, 3\), got \(3,\)"),
    ],
)
def test_unusable_layouts_are_refused(positions, cause):
    with pytest.raises(ValueError, match=cause):
        jt.Array(positions)


def test_absurd_sensor_count_is_refused_before_it_is_built():
    with pytest.raises(ValueError, match="3 to 256"):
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
