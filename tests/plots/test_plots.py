import numpy as np
import pytest
import torch

import jade_torch as jt

RING = jt.Array.uca(12, 0.8).positions
UPRIGHT = jt.Array(np.pad(RING, [(0, 0), (1, 0)]))
SOLID = jt.Array(np.c_[0.7 * RING, 0.45 * (np.arange(12) % 2)])
CEILING = jt.Array(RING, elevation_range=(-90, 0))


def drawn(ax, label):
    """The points (P, 2) of the line whose label begins so."""
    (line,) = (line for line in ax.lines if line.get_label().startswith(label))
    return line.get_xydata()


def peak(ax):
    """Where the map behind the marks is highest."""
    if not ax.images:
        return drawn(ax, "beamformer")[drawn(ax, "beamformer")[:, 1].argmax()]
    level, (left, right, bottom, top) = ax.images[0].get_array(), ax.images[0].get_extent()
    up, across = (np.array(np.unravel_index(level.argmax(), level.shape)) + 0.5) / level.shape
    return left + across * (right - left), bottom + up * (top - bottom)


def test_snapshots_are_numbered_whole():
    figure = jt.plot_sky(jt.estimate(CEILING.steering([10, 20, 30], -40), CEILING, 1), CEILING)
    assert all((ax.get_xticks() % 1 == 0).all() for ax in figure.axes[-2:])


@pytest.mark.parametrize("view", [{}, {"azimuth_range": (300, 60), "elevation_range": (-30, 40)}])
def test_an_estimate_is_drawn_on_the_peak_of_its_map(layout, view):
    array = jt.Array(layout, **view)
    y = array.steering(25, 15)
    ax = jt.plot_sky(jt.estimate(y, array, 1, method="nomp"), array, y, truth=(25, 15)).axes[0]
    marks = [line.get_xydata()[0] for line in ax.lines if line.get_marker() in "+x"]
    np.testing.assert_allclose(marks, [peak(ax)], atol=0.01 * np.ptp(ax.get_xlim()))
    assert ("field of view" in ax.get_legend_handles_labels()[1]) == bool(view)


@pytest.mark.parametrize(
    ("array", "angles", "place", "limits"),
    [
        (jt.Array.ula(8), (330, 0), (-30, 0), [(-90, 90)]),
        (jt.Array(RING), (90, 60), (0, 0.5), [(0, 360), (0, 90)]),
        (CEILING, (90, -60), (0, 0.5), [(0, 360), (-90, 0)]),
        (UPRIGHT, (330, -30), (-0.433, -0.5), [(-90, 90), (-90, 90)]),
        (SOLID, (200, -35), (200, -35), [(0, 360), (-90, 90)]),
    ],
)
def test_each_shape_has_its_chart_and_its_ranges_in_time(array, angles, place, limits):
    result = jt.estimate([array.steering(*angles)] * 2, array, 1)
    chart, *series = jt.plot_sky(result, array).axes
    np.testing.assert_allclose(drawn(chart, "estimate"), [place] * 2, atol=1e-3)
    np.testing.assert_allclose([ax.get_ylim() for ax in series], limits, atol=8)
    for ax in series:
        assert ax.get_ylim()[0] < drawn(ax, "source 1")[0, 1] < ax.get_ylim()[1]


@pytest.mark.parametrize("truth", [None, (25, -15)])
def test_any_result_is_drawn_without_its_array(layout, truth):
    array = jt.Array(layout)
    y = torch.tensor(np.array([array.steering(25, -15), np.zeros(len(layout))]))
    ax = jt.plot_sky(jt.estimate(y, array, 1, method="nomp"), truth=truth).axes[0]
    ((across, up),) = drawn(ax, "estimate")
    assert ax.get_xlim()[0] < across < ax.get_xlim()[1]
    assert ax.get_ylim()[0] < up < ax.get_ylim()[1]


def test_a_line_that_finds_nothing_says_so():
    array, y = jt.Array.ula(8), np.zeros(8, complex)
    ax = jt.plot_sky(jt.estimate(y, array), array, y).axes[0]
    assert ax.get_legend_handles_labels()[1] == ["no source found"]


def test_signed_azimuths_are_drawn_about_zero():
    result = jt.estimate([SOLID.steering(200, -35)] * 2, SOLID, 1)
    chart, azimuths, _ = jt.plot_sky(result, SOLID, signed=True).axes
    np.testing.assert_allclose(drawn(chart, "estimate")[:, 0], -160, atol=1e-3)
    np.testing.assert_allclose(drawn(azimuths, "source 1")[:, 1], -160, atol=1e-3)
