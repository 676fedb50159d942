import gzip
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jade_torch as jt
from jade_torch import open_recording
from jade_torch.toolkit.readers import read_directions, read_positions

DATA = Path(__file__).parents[2] / "data"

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


def test_a_range_in_text_is_its_values(tmp_path):
    text = (
        "# name: y\n# type: complex matrix\n# rows: 4\n# columns: 3\n" + " (1,2) (3,4) (5,6)\n" * 4
    )
    text += "\n# name: frequency_hz\n# type: double_range\n# base, limit, increment\n0.3 0.6 0.1\n"
    (tmp_path / "a.mat").write_text(text)
    (piece,) = jt.open_recording(tmp_path / "a.mat", sensors=3).pieces()
    np.testing.assert_allclose(piece.frequency_hz, [0.3, 0.4, 0.5, 0.6])


@pytest.mark.parametrize("name", ["a.h5", "a.mat"])
def test_octaves_hdf5_keeps_its_axes_and_its_metadata(name, tmp_path):
    shutil.copy(DATA / "octave.h5", tmp_path / name)
    recording = jt.open_recording(tmp_path / name)
    first, second = recording.pieces()
    assert (recording.kind, first.samples[0, 1], second.frequency_hz) == ("covariance", 1j, 2e9)
    np.testing.assert_array_equal(recording.positions_m, [[0, 0], [0.1, 0], [0, 0.2]])


@pytest.mark.parametrize(
    "content", [b"Octave-1-L\0\1", gzip.compress(b"# Created by Octave 9", mtime=0)]
)
def test_octaves_other_formats_are_named_with_the_cure(content, tmp_path):
    (tmp_path / "a.mat").write_bytes(content)
    for read in (
        jt.open_recording,
        lambda path: jt.estimate_recording(np.ones((3, 3), complex), path),
    ):
        with pytest.raises(ValueError, match="save it with -v7"):
            read(tmp_path / "a.mat")
