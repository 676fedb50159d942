from pathlib import Path

import numpy as np
import pytest
import scipy.io
import soundfile
from numpy.testing import assert_allclose

import jade_torch as jt
from jade_torch import open_recording
from jade_torch.toolkit.readers.coordinates import position_rows, read_positions

XYZ = np.array([[0.03, 0, 0], [0, 0.03, 0.001], [-0.03, 0, 0], [0, -0.03, 0]])
ACOULAR = "".join(f'<pos Name="Point {x}" x="\t{x}\t" y="{y}" z="{z}"/>' for x, y, z in XYZ)
ODAS = ",\n".join(
    f"# Microphone\n{{ mu = ( {x:+f}, {y:+f}, {z:+f} ); angle = ( 80.0, 90.0 ); }}"
    for x, y, z in XYZ
)
WRITERS = {
    "rows.csv": lambda name: np.savetxt(name, XYZ.T, delimiter=","),
    "rows_m.csv": lambda name: Path(name).write_text(
        "y_mm,0,30,0,-30\nx_mm,30,0,-30,0\nz_mm,0,1,0,0\n"
    ),
    "p.npy": lambda name: np.save(name, XYZ.T),
    "p.mat": lambda name: scipy.io.savemat(name, {"pos": XYZ, "gains": XYZ + 1}),
    "p_m.npz": lambda name: np.savez(name, positions_mm=1000 * XYZ),
    "p_m.xml": lambda name: Path(name).write_text(f"<MicArray>{ACOULAR}</MicArray>"),
    "p_m.cfg": lambda name: Path(name).write_text(f"general:\n{{\nmics = (\n{ODAS}\n);\n}};"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_positions_come_in_many_files(name):
    WRITERS[name](name)
    assert_allclose(read_positions(name), XYZ, atol=1e-12)
    assert position_rows(name).has_unit == ("_m" in name)


def test_geometry_files_cannot_reach_other_files_or_expand_entities():
    WRITERS["p_m.cfg"]("real.cfg")
    Path("a.cfg").write_text('@include "real.cfg"\n')
    Path("a.xml").write_text(f'<!DOCTYPE a [<!ENTITY e "0">]><a name="&e;">{ACOULAR}</a>')
    for name in ("a.cfg", "a.xml"):
        with pytest.raises(ValueError, match=name):
            read_positions(name)


@pytest.mark.parametrize("index", [False, True])
def test_numbered_headings_are_no_snapshot_and_no_sensor(snapshots, load, index):
    def write(name, table):
        lines = [range(table.shape[1]), *table.tolist()]
        rows = [[f"{n - 1 if n else ''}"] * index + [*map(str, row)] for n, row in enumerate(lines)]
        Path(name).write_text("\n".join(map(",".join, rows)))
        return name

    assert_allclose(read_positions(write("p.csv", XYZ)), XYZ)
    if not index:
        counts = (100 * snapshots.view(float)).astype(int)
        assert_allclose(load(write("y.csv", counts), sensors=16, iq="pairs").view(float), counts)


@pytest.mark.parametrize("sensors", [4, 5])
def test_the_data_decides_whether_0_1_is_a_sensor(sensors):
    Path("p.csv").write_text("0,1\n0.3,0.9\n0.5,0.6\n0.1,0.5\n-0.2,0.7\n")
    positions = np.loadtxt("p.csv", delimiter=",")[-sensors:]
    np.save("y.npy", jt.Array(positions).steering(75, 40))
    (result,) = jt.estimate_recording("y.npy", "p.csv", 1)
    assert result.azimuth[0] == pytest.approx(75)
    with pytest.raises(ValueError, match="could be data or pandas's heading"):
        read_positions("p.csv")


def test_a_first_sensor_among_whole_numbers_stays_and_is_mentioned():
    Path("p.csv").write_text("0,1\n1,0\n0,-1\n")
    with pytest.warns(UserWarning, match="taken for data"):
        assert len(read_positions("p.csv")) == 3


@pytest.mark.parametrize("stored", [XYZ[:3], XYZ[:3].T])
def test_three_sensors_are_read_so_that_they_lie_flat(stored):
    np.save("p.npy", stored)
    assert_allclose(read_positions("p.npy"), XYZ[:3])


def odas(channels):
    text = f"mapping: {{ map: ({channels}); }};\ngeneral: {{ mics = (\n{ODAS}\n); }};"
    Path("p.cfg").write_text(text)
    return position_rows("p.cfg")


@pytest.mark.parametrize("name", ["a.wav", "a.npy"])
@pytest.mark.parametrize(
    ("channels", "width", "kept", "is_said"),
    [
        ("2, 3, 4, 5", 6, [1, 2, 3, 4], True),
        ("2, 3, 4, 5", 4, [0, 1, 2, 3], False),
        ("5, 3, 4, 2", 4, [0, 1, 2, 3], True),
        ("4, 1, 3, 2", 4, [3, 0, 2, 1], True),
        ("1, 2, 3, 4", 8, [0, 1, 2, 3], True),
        ("1, 2, 3, 4", 4, [0, 1, 2, 3], False),
    ],
)
def test_odas_maps_the_channels_that_a_recording_has(load, name, channels, width, kept, is_said):
    sound = np.random.default_rng(0).random((50, width), np.float32)
    soundfile.write("a.wav", sound, 8000, "FLOAT")
    np.save("a.npy", sound)
    options = {"sensors": 4, "sample_rate": 8000, "channel_map": odas(channels).channel_map}
    assert_allclose(load(name, **options), sound[:, kept])
    assert any("channel map" in note for note in open_recording(name, **options).notes) == is_said
    assert_allclose(load(name, channels=[1, 0, 3, 2], **options), sound[:, [1, 0, 3, 2]])


@pytest.mark.parametrize("channels", ["0, 1, 2, 3", "1, 2, 3", "1, 1, 2, 3"])
def test_a_map_that_fits_no_recording_is_mentioned(channels):
    assert odas(channels).channel_map is None
    with pytest.warns(UserWarning, match="ignored mapping.map"):
        assert_allclose(read_positions("p.cfg"), XYZ)


@pytest.mark.parametrize(
    "text",
    [
        "Site,Latitude,Longitude,Elevation\nA,45,7,100\nB,45,7.001268282,100\nC,45.00089983,7,103\n",
        "lon;lat;alt (ft)\n7;45;0\n7,001268282;45;0\n7;45,00089983;9,8425\n",
        "easting,northing,height\n342000,4984000,0\n342100,4984000,0\n342000,4984100,3\n",
    ],
)
def test_surveyed_sensors_are_metres_east_and_north(text, tmp_path):
    (tmp_path / "sites.csv").write_text(text)
    rows = position_rows(tmp_path / "sites.csv")
    with pytest.warns(UserWarning, match=r"\+x is east"):
        positions = rows.settled("sites.csv")
    assert rows.has_unit
    np.testing.assert_allclose(
        positions - positions[0], [[0, 0, 0], [100, 0, 0], [0, 100, 3]], atol=0.01
    )


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16"])
def test_a_unit_survives_its_encoding(encoding, tmp_path):
    (tmp_path / "p.csv").write_text("x [µm],y [µm]\n0,0\n1950,0\n0,1950\n", encoding)
    assert position_rows(tmp_path / "p.csv").values.max() == pytest.approx(1.95e-3)
