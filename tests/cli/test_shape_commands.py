"""The commands, on arrays of every shape."""

import csv
import json

import numpy as np
import pytest
import soundfile

import jade_torch as jt

LINE, ON_LINE = jt.Array.ula(8), "--ula 8 --spacing 0.5"


def sources(run):
    return json.loads(run.out)["estimates"][0]["sources"]


@pytest.fixture
def pair(jade):
    """Two sources on the line, at -20° and 35°."""
    np.save("y.npy", [1, 0.5j] @ LINE.steering([-20, 35], 0))


@pytest.mark.parametrize("line", [ON_LINE, "--ula 8 --spacing 0.05 --frequency 3430 --speed 343"])
def test_a_line_is_numbered_along_y(jade, pair, line):
    found = sources(jade(f"estimate y.npy {line} --format json"))
    assert [source["azimuth"] for source in found] == pytest.approx([340, 35], abs=1e-3)


def test_a_pair_of_microphones_is_a_line(jade, rng, propagate):
    positions = jt.Array.ula(2, 0.1).positions
    soundfile.write("a.wav", 0.1 * propagate(rng.normal(size=8000), 16000, positions, 30, 0), 16000)
    (source,) = sources(jade("estimate a.wav --ula 2 --spacing 0.1 --format json"))
    assert source["azimuth"] == pytest.approx(30, abs=0.5)


def test_a_ceiling_array_is_calibrated_from_below(jade, rng):
    true = jt.Array(jt.Array.uca(8, 0.5).positions, coupling=np.exp(1j * rng.normal(size=8)))
    angles = np.c_[np.arange(-180, 180, 60), np.linspace(-70, -20, 6)]
    np.save("pilots.npy", true.steering(*angles.T))
    np.savetxt("angles.csv", angles, delimiter=",")
    np.save("y.npy", true.steering(75, -40))
    array = "--uca 8 --radius 0.5 --elevation-range=-90,0"
    report = jade(f"calibrate pilots.npy --directions angles.csv {array}").out
    assert "after   median   0.00°" in report
    (source,) = sources(jade("estimate y.npy --calibration calibration.json --format json"))
    assert (source["azimuth"], source["elevation"]) == pytest.approx((75, -40), abs=1e-3)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "--ula N --spacing D"),
        ("--ula 8", "both --ula N and --spacing D"),
        ("--spacing 0.5", "both --ula N and --spacing D"),
        (f"{ON_LINE} --uca 8 --radius 1", "only one array"),
        (f"{ON_LINE} --positions p.csv", "only one array"),
        (f"{ON_LINE} --clockwise", "describe a ring"),
        ("--ula 1 --spacing 0.5", "2 to 256"),
        ("--ula 8 --spacing 0", "the spacing must be positive"),
    ],
)
def test_a_bad_line_gets_one_line_of_error(jade, pair, flags, cause):
    run = jade(f"estimate y.npy {flags}")
    assert (run.status, run.out, run.err.count("\n")) == (1, "", 1)
    assert cause in run.err


@pytest.fixture
def array(jade, layout):
    """Of each shape in turn, with its positions in p.csv."""
    np.savetxt("p.csv", layout, delimiter=",")
    return jt.Array(layout)


@pytest.mark.parametrize("style", ["table", "json", "jsonl", "csv"])
def test_the_shape_and_side_are_told_where_no_program_reads(jade, pair, style):
    run = jade(f"estimate y.npy {ON_LINE} --format {style}")
    told = [LINE.sky.description in text for text in (run.out, run.err)]
    assert told == [style == "table", style != "table"]


def test_every_shape_is_calibrated_and_named(jade, array, rng):
    scenes = jt.simulate(array, 1, 6, snr_db=80, min_elevation=20)
    np.save("pilots.npy", scenes.snapshots * np.exp(1j * rng.normal(size=array.num_sensors)))
    np.savetxt("angles.csv", np.c_[scenes.azimuth, scenes.elevation], delimiter=",")
    report = jade("calibrate pilots.npy --directions angles.csv --positions p.csv").out
    assert array.sky.description in report
    assert "after   median   0.0" in report


def test_a_benchmark_names_its_shape(jade):
    run = jade(f"benchmark {ON_LINE} --methods nomp --snr 20 --trials 2")
    assert LINE.sky.description in run.out


def test_a_line_gives_its_broadside_and_no_bar_that_it_cannot_measure(jade, pair):
    command = f"estimate y.npy {ON_LINE}"
    source, _ = sources(jade(f"{command} --format json"))
    assert (source["broadside"], source["broadside_std"]) == pytest.approx((-20, 0), abs=1e-3)
    assert source["elevation_std"] is None

    row, _ = csv.DictReader(jade(f"{command} --format csv").out.splitlines())
    assert list(row)[-6:-1] == ["ambiguous", "weak", "broadside", "broadside_std", "signal"]
    assert (float(row["broadside"]), row["elevation_std"]) == (source["broadside"], "")

    cells = jade(command).out.splitlines()[-2].split()
    assert cells[2:8] == ["340.00", "0.00", "0.00", "-", "-20.00", "0.00"]


def test_a_signed_azimuth_is_in_every_format_and_leaves_bearings_alone(jade):
    np.save("y.npy", [1, 0.5j, 0.3] @ LINE.steering([-20, 35, -0.001], 0))
    command = f"estimate y.npy {ON_LINE} --signed --compass"
    found = sources(jade(f"{command} --format json"))
    angles = [(source["azimuth"], source["bearing"]) for source in found[:2]]
    np.testing.assert_allclose(angles, [(-20, 20), (35, 325)], atol=1e-3)
    rows = csv.DictReader(jade(f"{command} --format csv").out.splitlines())
    assert [float(row["azimuth"]) for row in rows] == [source["azimuth"] for source in found]
    table = jade(command).out.splitlines()[-3:]
    assert [line.split()[3] for line in table] == ["-20.00", "35.00", "0.00"]


def test_a_signed_azimuth_reaches_the_plot(jade, ring, tmp_path):
    np.save("y.npy", ring.steering(300, 20))
    jade("estimate y.npy --uca 16 --radius 1 --signed --plot sky.svg")
    assert "\N{MINUS SIGN}150°" in (tmp_path / "sky.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("flags", "count"),
    [
        ("--ula 2 --spacing 0.5", 1),
        (ON_LINE, 3),
        ("--uca 16 --radius 1 --elevation-range=-15,-5", 3),
        ("--positions p.csv", 3),
    ],
)
def test_the_demo_takes_any_array_and_view(jade, flags, count):
    np.savetxt("p.csv", np.c_[jt.Array.uca(12, 0.6).positions, np.arange(12) % 2 / 2], "%f", ",")
    report = jade(f"demo {flags} --snr 60 --plot sky.svg").out
    errors = [float(line.split()[-1]) for line in report.splitlines() if "±" in line]
    assert errors == pytest.approx([0] * 2 * count, abs=0.5)
    assert "nan" not in report
