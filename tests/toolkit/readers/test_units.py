"""The unit of a table of coordinates, wherever the file names it."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jade_torch.toolkit.readers.coordinates import position_rows, read_directions, read_positions

XY = np.array([[3, 0.5], [-2, 4], [-1, -5], [2, 2]])
METRES = {
    "Positions (in)": 0.0254,
    "Positions in in": 0.0254,
    "# unit = in": 0.0254,
    "# units: dm": 0.1,
    "Coordinates [µm]": 1e-6,
    "Ring of 4 (mm)": 0.001,
    "Ring of 4, cm": 0.01,
    "Positions (mm), 4 sensors": 0.001,
    "# M sensors, positions in yards": 0.9144,
    "positions_mm": 0.001,
    "Unit,cm": 0.01,
    "# units are in feet": 0.3048,
    "POSITIONS IN M": 1,
    "Positions / m": 1,
    "Positions in mm (draft)": 0.001,
    "# M sensors on a ring": None,
    "# measured by M. Curie in Paris": None,
    "# number of sensors (M)": None,
    "# Array M": None,
    "# sensor m is on row m": None,
    "# speed in m/s and delays in the log": None,
    "# in the back yard at 9 a.m.": None,
    "# Radius (mm): 32": None,
    "# the unit circle of unit 3": None,
    "# half wavelength spacing": None,
    "Positions in rows": None,
    "Positions in Berlin": None,
}


def write(title, header="x,y"):
    np.savetxt(
        "p.csv", XY, delimiter=",", header=f"{title}\n{header}", comments="", encoding="utf-8"
    )
    return "p.csv"


@pytest.mark.parametrize("header", ["x,y", ""])
@pytest.mark.parametrize("title", METRES)
def test_the_unit_in_a_title(title, header):
    assert_allclose(read_positions(write(title, header)), XY * (METRES[title] or 1))
    assert position_rows("p.csv").has_unit == bool(METRES[title])


@pytest.mark.parametrize(
    "title",
    [
        "# units: cubit",
        "Positions in furlongs",
        "Positions (px)",
        "# in units of 0.1 mm",
        "Positions in half wavelengths",
        "Positions in λ/2",
        "Positions in mm or in cm",
    ],
)
def test_an_unknown_unit_is_refused_unless_the_header_has_one(title):
    with pytest.raises(ValueError, match=r"its unit.*name the unit in a header"):
        read_positions(write(title))
    assert_allclose(read_positions(write(title, "x_cm,y_cm")), XY / 100)


@pytest.mark.parametrize("word", ["shaku", "Cubits"])
def test_a_word_that_may_be_a_unit_is_mentioned(word):
    with pytest.warns(UserWarning, match=f"'{word}' was taken for no unit"):
        assert_allclose(read_positions(write(f"Positions in {word}")), XY)


@pytest.mark.parametrize(
    "text", ["# in cm\n1,2\n3,4", "# units: cm\n1,2\n3,4", "1,2\n3,4\n# all in cm"]
)
def test_a_comment_below_the_header(text):
    Path("p.csv").write_text(f"x,y\n{text}\n")
    assert_allclose(read_positions("p.csv"), [[0.01, 0.02], [0.03, 0.04]])


def test_wavelengths_are_known_for_what_they_are():
    np.savez("p.npz", positions_wavelengths=XY)
    for rows in map(position_rows, [write("Positions in wavelengths"), "p.npz"]):
        assert (rows.has_unit, rows.units.in_wavelengths) == (False, True)
        assert_allclose(rows.values, XY)


def test_a_label_is_no_unit_and_rows_share_theirs():
    Path("p.csv").write_text("M,0,0\nL,0,1\nR,0,-1\n")
    assert not position_rows("p.csv").has_unit
    Path("p.csv").write_text("x,y,unit\n1,2,cm\n30,40,mm\n")
    with pytest.raises(ValueError, match="names cm and mm"):
        read_positions("p.csv")


def test_directions_have_units_too():
    assert_allclose(read_directions(write("Angles (mrad)", "az,el")), np.degrees(XY / 1000))
    with pytest.raises(ValueError, match="'turns' is unknown"):
        read_directions(write("Angles in turns", "az,el"))
