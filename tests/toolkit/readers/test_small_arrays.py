"""Two or three sensors in any shape, whose positions could lie either way in a matrix."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from jade_torch import open_recording
from jade_torch.toolkit.readers import read_directions, read_positions
from jade_torch.toolkit.readers.coordinates import position_rows

PAIR = [[0.1, 0.2, 0.3], [0.4, 0.6, 0.5]]
THREE = [[0.3, 0], [-0.15, 0.26], [-0.15, -0.26]]
CLEAR = {
    "pair on x": [[-0.1, 0, 0], [0.1, 0, 0]],
    "pair on z": [[0, 0, 0], [0, 0, 0.1]],
    "line on x": [[0.2, 0, 0], [0.1, 0, 0], [0, 0, 0]],
    "line of unit spacing": [[0, 0, 0], [1, 0, 0], [2, 0, 0]],
    "line on y": [[0, -0.5, 0], [0, 0, 0], [0, 0.5, 0]],
    "line on z": [[0, 0, 0], [0, 0, 0.2], [0, 0, 0.4]],
    "panel": [[0, 0, 0], [0, 0.1, 0], [0, 0, 0.1], [0, 0.1, 0.1]],
    "coincident": [[0, 0.1, 0], [0, 0.2, 0], [0, 0.2, 0], [0, 0.3, 0]],
}
UPRIGHT = [[0, -0.2, 0.1], [0, 0.2, 0.1], [0, 0.1, 0.5]]


def save(name, matrix):
    if name.endswith(".mat"):
        savemat(name, {"pos": matrix})
    else:
        (np.save if name.endswith(".npy") else np.savetxt)(name, matrix)
    return name


@pytest.mark.parametrize("name", ["p.txt", "p.npy", "p.mat"])
@pytest.mark.parametrize("turn", [np.array, np.transpose])
class TestEitherWay:
    @pytest.mark.parametrize("shape", CLEAR)
    def test_only_one_reading_is_an_array(self, name, turn, shape):
        assert_allclose(read_positions(save(name, turn(CLEAR[shape]))), CLEAR[shape])

    @pytest.mark.parametrize("points", [PAIR, THREE])
    def test_the_number_of_channels_decides(self, name, turn, points):
        rows = position_rows(save(name, turn(points)))
        assert_allclose(rows.settled(name, lambda count: count == len(points)), points)


@pytest.mark.parametrize(
    "points", [UPRIGHT, [[0, -0.1], [0, 0.1]], [[1, 2, 0], [1, 2, 0], [3, 1, 0]]]
)
def test_a_sensor_on_each_row_needs_no_word(points):
    assert_allclose(read_positions(save("p.npy", points)), points)


@pytest.mark.parametrize(
    ("name", "matrix", "way"),
    [
        ("p.txt", PAIR, "column"),
        ("p.txt", np.transpose(UPRIGHT), "row"),
        ("p.mat", np.transpose(UPRIGHT), "column"),
        ("p.mat", UPRIGHT, "row"),
        ("p.mat", [[0, 0, 0], [0, 0, 0], [0.4, 0.2, 0]], "column"),
        ("p.mat", [[-0.1, 0.1], [0, 0]], "column"),
        ("p.npy", [[0, 0.3, 0], [0.1, 0, 0.4], [0, 0, 0]], "column"),
    ],
)
def test_a_guess_is_said(name, matrix, way):
    with pytest.warns(UserWarning, match=f"took each {way}"):
        positions = read_positions(save(name, matrix))
    assert_allclose(positions, matrix if way == "row" else np.transpose(matrix))


@pytest.mark.parametrize("points", [PAIR, THREE, np.pad(THREE, [(0, 0), (0, 1)])])
@pytest.mark.parametrize("turn", [np.array, np.transpose])
def test_positions_beside_the_snapshots(snapshots, load, points, turn):
    y = snapshots[:, : len(points)]
    savemat("y.mat", {"snapshots": turn(y), "positions_m": turn(points)})
    recording = open_recording("y.mat")
    assert_array_equal(recording.positions_m, points)
    assert recording.notes == ()
    assert_array_equal(load("y.mat"), y)


def test_blocks_of_a_pairs_sound_are_not_i_and_q(snapshots, load):
    np.savez("y.npz", x=snapshots.real[:, :2].reshape(5, 6, 2), fs=8000)
    assert_allclose(load("y.npz", sensors=2), snapshots.real[:, :2], rtol=1e-6)


@pytest.mark.parametrize(
    "text", ["10 -90\n-20 -5\n", "az;el\n10;−90\n−20;−5,0\n", "1,10,-90\n2,-20,-5"]
)
def test_pilots_below_the_horizon(text):
    Path("d.csv").write_text(text, "utf-8")
    assert read_directions("d.csv").tolist() == [[10, -90], [-20, -5]]


def test_east_and_north_may_be_sensors_or_coordinates():
    Path("p.csv").write_text("North,0,1\nEast,2,0\nSouth,0,-1\n")
    assert read_positions("p.csv").tolist() == [[0, 1], [2, 0], [0, -1]]
    Path("p.csv").write_text("North,0,1\nEast,2,0\n")
    with pytest.warns(UserWarning, match="took East and North for coordinates"):
        assert read_positions("p.csv").tolist() == [[2, 0], [0, 1]]
