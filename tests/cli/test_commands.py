import csv
import io
import json
import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest

import jade_torch as jt

RING = "--uca 16 --radius 1"


@pytest.fixture
def snapshots(ring, tmp_path):
    y = ring.steering([10, 20, 30], 40) + 0.5j * ring.steering(200, 60)
    y[1] = np.nan
    np.save(tmp_path / "y.npy", y)
    return y


def test_help_states_the_convention_without_importing_torch():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jade_torch", "--help"],
        capture_output=True,
        text=True,
    )
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "counter-clockwise from +x" in run.stdout
    assert imported & {"typer", "torch", "numpy"} == {"typer"}


def test_demo_prints_truth_beside_estimate_and_draws(jade, tmp_path):
    rows = [line.replace("±", "").split() for line in jade("demo").out.splitlines() if "±" in line]
    values = np.array(rows, float)
    assert values.shape == (6, 7)
    np.testing.assert_allclose(values[:, [2, 4]], values[:, :2], atol=3)
    assert matplotlib.image.imread(tmp_path / "jade-demo.png").std() > 0.05


def test_the_demo_answers_before_it_needs_the_search(jade, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.setattr("jade_torch.search.compiled._solve_rows", interrupt)
    assert jade("demo").out.count("±") == 6


def test_json_csv_and_table_agree(jade, snapshots):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    content = json.loads(jade(f"estimate y.npy {RING} --format json").out, parse_constant=refuse)
    first, bad, _ = content["estimates"]
    assert content["length_unit"] == "wavelengths"
    flags = {"poor_fit": False, "status": "not_finite", "ambiguous": False}
    assert bad == {"sources": [], "residual": None, "truncated": False} | flags
    expected = {"azimuth": 200, "elevation": 60, "amplitude": 0.5, "phase": 90}
    expected |= {"azimuth_std": 0, "elevation_std": 0, "weak": False, "signal": 2}
    assert abs(first["sources"][1].pop("correlation")) < 1
    assert first["sources"][1] == pytest.approx(expected, abs=1e-3)

    rows = list(csv.DictReader(jade(f"estimate y.npy {RING} --format csv").out.splitlines()))
    assert [row["snapshot"] + row["source"] for row in rows] == ["01", "02", "1", "21", "22"]
    assert float(rows[1]["azimuth"]) == first["sources"][1]["azimuth"]
    table = jade(f"estimate y.npy {RING} --heading 90").out
    assert table.splitlines()[4].split()[:4] == ["0", "1", "80.00", "10.00"]


def test_doubt_shows_in_every_format(jade, ring, tmp_path):
    np.save(tmp_path / "y.npy", jt.simulate(ring, 1, snr_db=30).snapshots)
    command = f"estimate y.npy {RING} --sources 3 --compass"
    assert jade(command).out.splitlines()[-1].endswith("  ambiguous, weak")
    header, first, _, last = jade(f"{command} --format csv").out.splitlines()
    assert header.endswith("poor_fit,status,bearing,ambiguous,weak,signal,truncated")
    assert (first.split(",")[-4:-2], last.split(",")[-4:-2]) == (
        ["True", "False"],
        ["True", "True"],
    )


def test_plot_of_a_sequence(jade, snapshots, tmp_path):
    assert jade(f"estimate y.npy {RING} --compass --plot sky.png").status == 0
    height, width, _ = matplotlib.image.imread(tmp_path / "sky.png").shape
    assert width > 1.5 * height


@pytest.mark.filterwarnings("default::jade_torch.PoorFitWarning")
def test_poor_fit_and_dead_channels_are_reported_beside_the_json(jade, ring, tmp_path):
    y = jt.simulate(ring, 1, 20).snapshots[:, [9, *range(1, 9), 0, *range(10, 16)]]
    y[:, 4] = 0
    np.save(tmp_path / "y.npy", y)
    run = jade(f"estimate y.npy {RING} --sources 1 --format json")
    assert json.loads(run.out)["dead_channels"] == [4]
    assert "dead channels, left out: 4" in run.err
    assert run.err.count("warning: the data fits far better with channels 0 and 9") == 1


def test_calibration_from_pilots_to_estimate(jade, rng, tmp_path):
    positions, azimuth = jt.Array.uca(8, 0.06, 0.1).positions, np.arange(0, 360, 20)
    true = jt.Array(positions, 0.1, coupling=np.exp(1j * rng.normal(size=8)))
    np.save(tmp_path / "pilots.npy", true.steering(azimuth, 30))
    np.savetxt(tmp_path / "angles.csv", np.c_[azimuth, 0 * azimuth + 30], delimiter=",")
    np.save(tmp_path / "y.npy", true.steering(75, 55))
    geometry = "--uca 8 --radius 0.06 --frequency 3430 --speed 343"
    report = jade(f"calibrate pilots.npy --directions angles.csv {geometry}").out
    assert "Fitted gains" in report
    assert "after   median   0.00°" in report
    for flags in ("", geometry):
        assert " 75.00 " in jade(f"estimate y.npy --calibration calibration.json {flags}").out
    other = jade("estimate y.npy --calibration calibration.json --uca 8 --radius 0.3")
    assert "the calibration is for" in other.err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (f"absent.npy {RING}", "absent.npy"),
        ("y.npy", "--uca N --radius R"),
        ("y.npy --uca 16", "both --uca N and --radius R"),
        ("y.npy --uca 8 --radius 0.5", "8"),
        ("y.npy --uca 16 --radius 125 --frequency 2.4e9", "millimetres"),
        (f"y.npy {RING} --sources 8 --format json", "at most 7"),
        (f"y.npy {RING} --speed 343", "--frequency"),
        (f"y.npy {RING} --frequency -1", "positive"),
        (f"y.npy {RING} --method fast", "unknown method"),
        (f"y.npy {RING} --channels a", "--channels"),
        (f"y.npy {RING} --band 1,2", "--sample-rate"),
        (f"y.npy {RING} --num-snapshots 9", "does not apply"),
        (f"y.npy {RING} --device cuda:9", "not available"),
        (f"y.npy {RING} --plot absent/sky.png", "no folder"),
        (f"y.npy {RING} --plot y.npy", ".png"),
        (f"y.npy {RING} --calibration y.npy", "not a jade_torch calibration"),
        (f"y.npy {RING} --method unrolled --weights y.npy", "not a jade_torch weights"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(jade, snapshots, arguments, cause):
    run = jade(f"estimate {arguments}")
    assert (run.status, run.out, run.err.count("\n")) == (1, "", 1)
    assert cause in run.err


@pytest.mark.parametrize(
    ("misstate", "cause"),
    [
        (np.radians, "in radians"),
        (lambda angles: angles + np.array([180, 0]), "--conjugate"),
        (lambda angles: angles * [-1, 1], "--clockwise"),
        (lambda angles: angles[[3, 0, 5, 1, 7, 2, 4, 6]], "the pilots' order"),
    ],
)
def test_a_useless_calibration_is_refused_with_its_cause(jade, ring, tmp_path, misstate, cause):
    angles = np.c_[10 + 45 * np.arange(8), 20 + 5 * np.arange(8)]
    np.save(tmp_path / "pilots.npy", ring.steering(*angles.T))
    np.savetxt(tmp_path / "angles.csv", misstate(angles), delimiter=",")
    command = f"calibrate pilots.npy --directions angles.csv {RING}"
    assert cause in jade(command).err
    assert not (tmp_path / "calibration.json").exists()
    assert "is not a calibration" in jade(f"{command} --output angles.csv").err


@pytest.mark.parametrize("command", ["estimate y.npy", "train", "benchmark"])
def test_lengths_are_never_taken_for_wavelengths(jade, ring, snapshots, tmp_path, command):
    np.savetxt(tmp_path / "p.csv", 125 * ring.positions, delimiter=",", header="x_mm,y_mm")
    assert "add --frequency" in jade(f"{command} --positions p.csv").err


def test_an_angle_never_prints_as_360(jade, ring, tmp_path):
    np.save(tmp_path / "y.npy", y := ring.steering([-0.001, 0.001], 30))
    assert "360.00" not in jade(f"estimate y.npy {RING} --compass").out + str(jt.estimate(y, ring))


def test_a_failed_write_names_the_users_path_and_leaves_nothing(jade, tmp_path, monkeypatch):
    def full(path, _):
        path.touch()
        raise OSError(28, "No space left on device", str(path))

    monkeypatch.setattr("pathlib.Path.write_bytes", full)
    assert "cannot write jade-demo.png (No space" in jade("demo").err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", ["demo", "estimate", "calibrate", "benchmark", "train"])
def test_help_has_sections_and_an_example(jade, command):
    text = jade(f"{command} --help").out
    assert f"Example: jade {command} " in text
    assert "─ Output ─" in text


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp932", "utf-8"])
def test_no_console_ends_a_command(jade, monkeypatch, encoding):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", console)
        assert jade("--help").status == 0
        assert jade("benchmark --trials 2 --snr 20 --methods nomp --output Łódź").status == 0
        print("\udcff")  # as a file name that is in no encoding comes to us
    text = console.buffer.getvalue().decode(encoding)
    assert ("lambda" in text) == (encoding in ("ascii", "cp1252"))
    assert ("Łódź" if encoding == "utf-8" else "\\u0141") in text
