import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from jade_torch import open_recording
from jade_torch.toolkit.readers import read_directions, read_positions

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)
SNAPSHOTS = [[1.5 + 2j, -3 - 0.25j, 4j], [5, 6 - 7j, -8 + 9j]]


def write(text, encoding="utf-8"):
    Path("t.csv").write_bytes(text.encode(encoding))
    return "t.csv"


@st.composite
def dialects(draw):
    """A function that saves rows of cells in one of the ways that people do."""
    delimiter = draw(st.sampled_from([",", ", ", ";", "\t", "  "]))
    decimal = "." if "," in delimiter else draw(st.sampled_from(".,"))
    newline = draw(st.sampled_from(["\n", "\r\n", "\r", "\n\n"]))
    title = draw(st.sampled_from(["", "Ring measured on 3 May 2024", "# saved 2024"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))

    def save(rows):
        lines = [delimiter.join(cell.replace(".", decimal) for cell in row) for row in rows]
        return write(newline.join([title, *lines, ""]), encoding)

    return save


@seeded
@given(
    arrays(complex, st.tuples(st.integers(1, 9), st.integers(2, 4))),
    st.sampled_from(["{:.17e}{:+.17e}i", "({:.17e}{:+.17e}j)", "{:.17g}+{:.17g}j"]),
    dialects(),
)
def test_complex_cells_round_trip(load, values, template, save):
    name = save([[template.format(z.real, z.imag) for z in row] for row in values])
    assert_array_equal(load(name, sensor_axis="columns"), values)


@seeded
@given(
    arrays(float, st.tuples(st.integers(2, 6), st.just(3)), elements=st.floats(-9, 9)),
    st.permutations(range(3)),
    dialects(),
)
def test_positions_round_trip(positions, order, save):
    rows = [["name", *("XyZ"[axis] for axis in order)]]
    rows += [[f"m{n}", *map(repr, row[order].tolist())] for n, row in enumerate(positions)]
    assert_array_equal(read_positions(save(rows)), positions)


@seeded
@given(st.text('0123456789.,;+-eijxy_()"# \t\n', max_size=60))
def test_any_text_is_read_or_refused_with_a_reason(load, text):
    for read in (load, read_positions, read_directions):
        try:
            assert read(write(text)).ndim == 2
        except ValueError as error:
            if error.__cause__:  # An accident in the parser, not a reasoned refusal.
                raise


@pytest.mark.parametrize(
    "text",
    [
        "1.5 + 2i   -3 - 0.25i   0 + 4i\n5 + 0i   6 - 7i   -8 + 9i\n",
        "1.5+2i,-3-0.25i,4i,\n,,,\n5,6-7i,-8+9i,\n",
        '"1,5+2i","-3-0,25i","4i"\n"5","6-7i","-8+9i"',
        "Frequency,915e6\ntime,a,b,c\n0.1,1.5+2i,-3-0.25i,4i\n0.2,5,6-7i,-8+9i\n",
        ",0,1,2\n0,(1.5+2j),(-3-0.25j),4j\n1,(5+0j),(6-7j),(-8+9j)\n",
        "0,1,2\n(1.5+2j),(-3-0.25j),4j\n(5+0j),(6-7j),(-8+9j)\n",
        "1.5+2i,5\n-3-0.25i,6-7i\n4i,-8+9i\n",
        "I0,Q0,I1,Q1,I2,Q2\n1.5,2,-3,-0.25,0,4\n5,0,6,-7,-8,9\n",
        "I2,Q2,I0,Q0,I1,Q1\nV,V,V,V,V,V\n0,4,1.5,2,-3,-0.25\n-8,9,5,0,6,-7\n",
        "ch1,ch3,ch2\n1.5+2i,4i,-3-0.25i\n5,-8+9i,6-7i\n",
        "1.5+2i -3-0.25i 4i left\n5 6-7i -8+9i right\n",
        "1.5+2i,2024-05-03 10:00,-3-0.25i,4i\n5,2024-05-03 10:01,6-7i,-8+9i,a remark\n",
        "ch1,ch0,ch2,remark\n-3-0.25i,1.5+2i,4i,\n6-7i,5,-8+9i,\n",
        " (1.5,2) (-3,-0.25) (0,4)\n (5,0) (6,-7) (-8,+9)\n",
        "( 1.5, 2),(-3,-2.5E-1),(0,4)\n(5,0),(6,-7),(-8,9)\n",
        "# re im re im re im\n1.5,2,-3,-0.25,0,4\n5,0,6,-7,-8,9\n",
        "t,a_im,b_im,c_im,a_re,b_re,c_re\n0,2,-0.25,4,1.5,-3,0\n1,0,-7,9,5,6,-8\n",
    ],
)
def test_snapshot_spellings(load, text):
    assert load(write(text), sensors=3).tolist() == SNAPSHOTS


def test_one_snapshot_with_a_sensor_on_each_row(load):
    assert load(write("sensor,re,im\n0,1,2\n1,3,4\n2,5,6\n")).tolist() == [[1 + 2j, 3 + 4j, 5 + 6j]]


def test_missing_values_become_nan(load):
    samples = load(write("1+2i,NaN+NaNi,3i\n4i,,5i\n"), sensors=3)
    assert np.isnan(samples).tolist() == [[False, True, False]] * 2


def test_metadata_columns(frequencies):
    name = write(
        "azimuth_deg,elevation_deg,frequency_hz,a,b,c\n10,20,1e9,1i,2,3\n30,40,2e9,4,5,6\n"
    )
    assert frequencies(name, sensors=3) == [1e9, 2e9]
    assert open_recording(name, sensors=3).directions_deg.tolist() == [[10, 20], [30, 40]]


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("1,2,3,4,5,6\n", "iq='pairs'"),
        ("1i,oops,3i\n4i,5i,6i\n", "line 1: 'oops' is not a number"),
        ("1i,2i,3i\n\n4i,5i\n", "line 3 does not have 3 cells"),
        ("1i,2i,3i\n4i,5i,6.2", "stops inside its last number"),
        ("1,5i;2i;3i\n1.234;5i;6i\n", "line 2: '1.234' is ambiguous"),
        ("1i,2i,3i\n#DIV/0!,5i,6i\n", "line 2: '#DIV/0!' is not a number"),
        ("a,b,c\n", "no rows of numbers"),
    ],
)
def test_bad_snapshots(refused, text, pattern):
    refused(write(text), pattern, sensors=3)


@pytest.mark.parametrize(
    "text",
    [
        "0.01,0.02\n-0.03,0\n",
        "left,0.01,0.02\nright,-0.03,0\n",
        "0.01,0.02,left\n-0.03,0,right\n",
        "# sensor positions\n0.01 0.02\n-0.03 0\n",
        "# x y\n0.01 0.02\n-0.03 0\n",
        "id,Y (m),X (m),gain\n1,0.02,0.01,9\n2,0,-0.03,9\n",
        "x_mm,posY [cm]\n10,2\n-30,0\n",
        "x,y\nmm,mm\n10,20\n-30,0\n",
        "Positions in millimetres\n10,20\n-30,0\n",
        "Radius 32 mm\nx,y,diameter_mm\n0.01,0.02,4\n-0.03,0,4\n",
        "name,x,y\na,0.01,0.02\nb,-0.03,0\nTotal,-0.02,0.02\n",
        "x,y,unit\n1,2,cm\n-3,0,cm\n",
    ],
)
def test_position_spellings(text):
    assert_allclose(read_positions(write(text)), [[0.01, 0.02], [-0.03, 0]])


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("x_wavelengths,y_wavelengths\n1,2\n", "unit of column 'x_wavelengths'"),
        ("radius,angle\n1,2\n", "header is not understood"),
        ("x,z\n1,2\n", "header is not understood"),
        ("0,5,6\n1,7,8\n2,9,9\n", "add a header"),
        ("x,y\n1,2\n3,nan\n", "line 3"),
        ("a,1,\nb,2,3\nc,4,5\n", "line 1"),
        ("1\n2\n", "add a header"),
        ("1,2,3cm\n4,5,6cm\n", "'3cm' is not a number"),
    ],
)
def test_bad_positions(text, pattern):
    with pytest.raises(ValueError, match=f"t.csv: .*{pattern}"):
        read_positions(write(text))


@pytest.mark.parametrize(
    "text",
    [
        "180,45\n90,0\n",
        "1,180,45\n2,90,0\n",
        "Elevation (°);Azimuth (°)\n45;180\n0;90\n",
        "az_rad,el_rad\n3.14159265,0.78539816\n1.57079633,0\n",
    ],
)
def test_direction_spellings(text):
    assert_allclose(read_directions(write(text, "cp1252")), [[180, 45], [90, 0]])


def test_swapped_directions_are_refused():
    with pytest.raises(ValueError, match="azimuth first"):
        read_directions(write("45,180\n"))


@pytest.mark.parametrize("delimiter", [" ", "\t", ",", ", ", ";"])
@pytest.mark.parametrize("shape", [(2, 300), (3, 256)])
def test_long_rows(load, delimiter, shape):
    values = np.random.default_rng(0).standard_normal((*shape, 2)).view(complex)[..., 0]
    np.savetxt("t.txt", values, delimiter=delimiter)
    assert_array_equal(load("t.txt", sensors=shape[0]), values.T)


@pytest.mark.parametrize("error", ["#NV", "####", "#¡VALOR!", "#Н/Д", "#ИМЯ?", "#YOK", "#Wert!"])
@pytest.mark.parametrize("delimiter", [";", " "])
@pytest.mark.parametrize("line", [1, 2, 3])
def test_a_spreadsheets_error_is_no_comment(refused, error, delimiter, line):
    rows = [[error if n == line else "1i", "2i", "3i"] for n in (1, 2, 3)]
    name = write("\n".join(map(delimiter.join, rows)))
    refused(name, f"line {line}: .* is not a number", sensors=3)


@pytest.mark.parametrize(
    "comment", ["#####", "#1i,2i,3i", "# 1i,2i,3i", "#A,B,C", "#RUN,2", "#Good!"]
)
def test_comments_that_resemble_errors(load, comment):
    text = f"{comment}\n1.5+2i,-3-0.25i,4i\n{comment}\n5,6-7i,-8+9i\n"
    assert load(write(text), sensors=3).tolist() == SNAPSHOTS


def test_an_error_in_place_of_a_label_keeps_its_sensor():
    text = "a,1,2\n#NV,3,4\n#SPARE,5,6\nd,7,8\n"
    assert read_positions(write(text)).tolist() == [[1, 2], [3, 4], [7, 8]]


@pytest.mark.parametrize(
    ("headings", "order", "note"),
    [
        ("ch0,ch1,ch2", [0, 1, 2], ""),
        ("ch2,ch0,ch1", [1, 2, 0], "'ch0.*' to 'ch2"),
        ("rx7 ant-02,rx7 ant-01,rx7 ant-03", [1, 0, 2], "put the columns"),
        ("SN731,SN208,SN455", [0, 1, 2], "kept"),
        ("ch1,ch10,ch2", [0, 1, 2], "kept"),
        ("ch3,ch2,ch4", [0, 1, 2], "kept"),
        ("at -1,at 0,at 2", [0, 1, 2], ""),
        ("at -1,at -3,at -2", [0, 1, 2], "kept"),
        ("at 0.2,at 0.1,at 0.3", [0, 1, 2], "kept"),
        ("tx1rx0,tx0rx1,tx2rx0", [0, 1, 2], "kept"),
    ],
)
@pytest.mark.parametrize("is_paired", [False, True])
def test_only_a_plain_count_orders_the_channels(load, headings, order, note, is_paired):
    paired = ",".join(f"{name} re,{name} im" for name in headings.split(","))
    name = write(f"{paired}\n0,1,0,2,0,3\n" if is_paired else f"{headings}\n1i,2i,3i\n")
    assert load(name).tolist() == [[1j * (n + 1) for n in order]]
    notes = open_recording(name).notes
    assert len(notes) == bool(note)
    assert re.search(note, "".join(notes))


@pytest.mark.parametrize("headings", ["731,208,455", "-120,0,120"])
def test_bare_numbers_above_complex_ones_are_headings(load, headings):
    assert load(write(f"{headings}\n" + "1i,2i,3i\n" * 4), sensors=3).tolist() == [[1j, 2j, 3j]] * 4


@pytest.mark.parametrize("headings", ["N,E,S,W", "T,R,B,L", "N1,E1,S1,W1", "sample,b,c,d"])
def test_a_sensor_may_be_named_like_a_counter(load, snapshots, headings):
    np.savetxt("t.csv", snapshots[:, :4], delimiter=",", header=headings, comments="")
    assert_array_equal(load("t.csv", sensors=4), snapshots[:, :4])


def test_north_is_told_from_an_index_by_its_values(load, snapshots):
    sound = snapshots.real[:, :4]
    np.savetxt("t.csv", sound, delimiter=",", header="N,E,S,W", comments="")
    assert_allclose(load("t.csv", sensors=4, sample_rate=8000), sound, rtol=1e-6)
    np.savetxt("t.csv", np.c_[range(30), snapshots[:, :3]], delimiter=",", header="N,E,S,W")
    assert_array_equal(load("t.csv", sensors=3), snapshots[:, :3])


EXTRAS = {"index": np.arange(30), "time": np.arange(30) / 7, "setting": np.full(30, 915e6)}


def write_rows(rows, heading=""):
    return write("\n".join([heading, *(",".join(map(str, row)) for row in rows)]))


@pytest.mark.parametrize("extra", EXTRAS)
@pytest.mark.parametrize("place", [0, 4])
@pytest.mark.parametrize("iq", [None, "pairs"])
def test_one_column_more_than_the_array_has(load, snapshots, extra, place, iq):
    rows = (snapshots[:, :4].copy().view(float) if iq else snapshots[:, :4]).tolist()
    for row, value in zip(rows, EXTRAS[extra], strict=True):
        row.insert(place, value)
    name = write_rows(rows)
    assert_array_equal(load(name, sensors=4, iq=iq), snapshots[:, :4])
    assert f"left out column {place + 1}" in open_recording(name, sensors=4, iq=iq).notes[0]


def test_an_extra_column_is_known_by_its_heading(load, refused, snapshots):
    name = write_rows(snapshots[:, :3], "ch1,ref,ch0")
    assert_array_equal(load(name, sensors=2), snapshots[:, [2, 0]])
    assert load(name, sensors=3).shape == (30, 3)
    refused(write_rows(snapshots[:, :3], "a,b,c"), "`channels=`", sensors=2)
    assert load(write("i,I0,Q0,I1,Q1\n0,1,2,3,4\n")).tolist() == [[1 + 2j, 3 + 4j]]


def test_an_index_without_a_heading_is_no_sensor_and_no_snapshot(load, refused, snapshots):
    name = write_rows([n, *row] for n, row in enumerate(snapshots[:, :4]))
    assert_array_equal(load(name, sensors=30), snapshots[:, :4].T)
    refused(name, "neither axis fits", sensors=5)
    assert_array_equal(load(name, channels=range(1, 5), sensor_axis="columns"), snapshots[:, :4])


def test_an_extra_column_in_the_notation_of_the_samples(load, snapshots):
    y = snapshots[:, :4]
    assert_array_equal(load(write_rows(np.c_[range(30), y]), sensors=4), y)
    assert_array_equal(load(write_rows(np.c_[y, EXTRAS["time"]]), sensors=4), y)
    name = write_rows(snapshots.real[:, :5], "a,b,c,d,RSSI (dB)")
    assert_allclose(load(name, sensors=4, sample_rate=8000), y.real, rtol=1e-6)


def test_an_extra_column_does_not_turn_a_square_table(load, refused, snapshots):
    rows = [[*row, -50.5] for row in snapshots[:4, :4]]
    assert_array_equal(load(write_rows(rows, "a,b,c,d,e"), sensors=4), snapshots[:4, :4])
    refused(write_rows(rows), "more than one axis", sensors=4)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize("shift", range(6))
def test_a_long_file_is_read_wherever_its_characters_fall(load, encoding, shift):
    text = "#" + " " * shift + "\n" + "\N{MINUS SIGN}1j\n" * 12_000
    assert (load(write(text, encoding), sensor_axis="rows") == -1j).all()


def test_bytes_that_are_no_text_are_refused(rng):
    Path("t.csv").write_bytes(rng.normal(size=100).tobytes())
    with pytest.raises(ValueError, match="is not text"):
        read_positions("t.csv")
