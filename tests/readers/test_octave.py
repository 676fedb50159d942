from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jade_torch.readers import open_recording, read_directions, read_positions

HEAD = "# Created by Octave 9.2.0, Mon May 06 10:00:00 2024 UTC <me@lab>\n"
Y = [[1.5 - 2j, 3j], [-4, 5 + 6j], [7e-3j, 8]]


def block(name, kind, text):
    return f"# name: {name}\n# type: {kind}\n{text}\n\n\n"


def matrix(name, rows, kind="matrix"):
    def cell(z):
        return f" ({z.real},{z.imag})" if "complex" in kind else f" {z}"

    text = "\n".join("".join(map(cell, row)) for row in rows)
    return block(name, kind, f"# rows: {len(rows)}\n# columns: {len(rows[0])}\n{text}")


def write(*blocks, name="y.txt"):
    Path(name).write_text(HEAD + "".join(blocks))
    return name


@pytest.mark.parametrize("name", ["y.txt", "y.mat", "y.dat", "y"])
def test_a_matrix_under_any_name(load, name):
    write(matrix("y", Y, "complex matrix"), name=name)
    assert_array_equal(load(name, sensors=2), Y)


def test_a_workspace(load, frequencies):
    name = write(
        block("note", "string", "# elements: 1\n# length: 4\nring"),
        block("spare", "cell", "# rows: 1\n# columns: 1"),
        matrix("<cell-element>", Y, "complex matrix"),
        block("run", "scalar struct", "# ndims: 2\n 1 1\n# length: 2"),
        matrix("y", Y, "float complex matrix"),
        block("t", "double_range", "# base, limit, increment\n0 2 1"),
        block("frequency_hz", "global scalar", "915000000"),
        matrix("positions_m", [[0, 0], [-0.1, 0.1], [0, 0]]),
    )
    assert_array_equal(load(name, variable="run.y"), Y)
    assert frequencies(name) == [915e6] * 3
    assert open_recording(name).positions_m.tolist() == [[0, -0.1, 0], [0, 0.1, 0]]


def test_more_axes_are_listed_with_the_first_counting_fastest(load):
    cube = np.arange(24).reshape(2, 3, 4)
    cells = "\n".join(f" {value}" for value in cube.ravel("F"))
    name = write(block("x", "int16 matrix", f"# ndims: 3\n 2 3 4\n{cells}"))
    assert_array_equal(load(name, sensors=4, sample_rate=8000), cube.reshape(6, 4))


def test_a_cut_file(refused):
    refused(write(matrix("y", Y, "complex matrix")[:-12]), "shorter than it claims", sensors=2)


def test_coordinates():
    rows = [[10, -20], [30, 40], [50, 60], [70, 0]]
    assert read_directions(write(matrix("pilots", rows))).tolist() == rows
    assert_array_equal(read_positions(write(matrix("p_mm", rows))), np.array(rows) * 0.001)


def test_a_table_may_have_a_name_and_a_type():
    Path("p.csv").write_text("# name: roof\n# type: ring\nx,y\n1,2\n3,4\n")
    assert read_positions("p.csv").tolist() == [[1, 2], [3, 4]]
