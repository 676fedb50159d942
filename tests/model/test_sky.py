import numpy as np
import pytest
import torch

import jade_torch as jt
from jade_torch.model.directions import to_direction
from jade_torch.model.manifold import manifold_of

CPU = torch.device("cpu")
VIEWS = [
    {},
    {"azimuth_range": (-50, 70)},
    {"elevation_range": (-60, -10)},
    {"azimuth_range": (100, 200), "elevation_range": (-20, 30)},
]


def test_slopes_are_the_derivative_of_the_response_along_each_move(layout):
    array = jt.Array(layout)
    sky, manifold = array.sky, manifold_of(array, torch.complex128, CPU)
    points = sky.cosines(torch.from_numpy(jt.simulate(array, 1, 5, min_elevation=20).direction))
    slopes = manifold.response_and_slopes(points)[..., 1:]
    for move, step in enumerate(1e-6 * torch.eye(sky.num_angles, dtype=torch.float64)):
        ahead, behind = (manifold.response(sky.moved(points, s * step[None])) for s in (1, -1))
        torch.testing.assert_close(
            (ahead - behind)[..., 0] / 2e-6, slopes[..., move], atol=1e-5, rtol=1e-5
        )


@pytest.mark.parametrize("view", VIEWS)
def test_any_point_is_clipped_to_one_whose_direction_is_in_view(layout, view, rng):
    sky = jt.Array(layout, **view).sky
    points = sky.clip(torch.from_numpy(rng.normal(size=(300, sky.dimensions))))
    direction = sky.direction(points)
    assert sky.view.distance(direction).max() < 2e-3
    torch.testing.assert_close(direction.norm(dim=-1), torch.ones(300).double())
    torch.testing.assert_close(sky.cosines(direction), points)
    torch.testing.assert_close(sky.clip(points), points)


def test_the_grid_has_a_point_that_looks_like_any_direction(layout):
    array = jt.Array(layout)
    grid, N = manifold_of(array, torch.complex128, CPU).grid, array.num_sensors
    y = torch.from_numpy(jt.simulate(array, 1, 300, snr_db=np.inf).snapshots)
    assert grid.beams(y[..., None]).amax(-1).min() > 0.88 * N**2


def test_noise_passes_the_count_about_as_seldom_as_promised(layout):
    """Rice's formula must follow the shape: at a chance of 0.1%, 3000 scenes give about three."""
    array = jt.Array(layout)
    assert (
        jt.estimate(jt.simulate(array, 0, 3000).snapshots, array, method="nomp").count == 1
    ).sum() < 12


@pytest.mark.parametrize(
    ("axis", "cosine", "expected"),
    [
        ((0, 1, 0), 0.5, (30, 0)),
        ((0, -1, 0), 0.5, (-30, 0)),
        ((1, 0, 0), 0.5, (60, 0)),
        ((0, 0, 1), -0.5, (0, -30)),
        ((0, 0.6, 0.8), 0.3, (30, 0)),
        ((0, 0.6, 0.8), 0.8, (90, 16.2602)),  # this cone stays above the horizon
    ],
)
def test_a_line_reports_the_point_of_its_cone_nearest_the_horizon(axis, cosine, expected):
    sky = jt.Array(np.outer([0, 0.4, 0.8], axis)).sky
    found = sky.direction(torch.tensor([cosine], dtype=torch.float64))
    torch.testing.assert_close(
        found, to_direction(*torch.tensor(expected).double()), atol=1e-5, rtol=0
    )


@pytest.mark.parametrize(
    ("normal", "side"),
    [
        ((0, 0, -1), "+z"),
        ((-1, 0, 0), "+x"),
        ((0, -1, 0), "+y"),
        ((0.8, 0, -0.6), "(-0.80, 0.00, 0.60)"),
    ],
)
def test_a_flat_array_reports_the_side_toward_z_or_else_x_or_else_y(normal, side):
    plane = np.linalg.svd([normal])[2][1:]
    assert jt.Array(jt.Array.uca(6, 0.4).positions @ plane).sky.description.endswith(side)


def test_a_solids_lobes_hold_its_aliases():
    corners = np.mgrid[:2, :2, :2].reshape(3, -1).T
    assert not jt.Array(0.4 * corners).sky.lobes.aliases
    with pytest.warns(jt.AmbiguityWarning):
        aliases = np.array(jt.Array(0.7 * corners).sky.lobes.aliases)
    assert np.abs(np.abs(aliases[0]).max() - 1 / 0.7) < 0.1
