import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jade_torch.toolkit.readers import FORMATS, open_recording


@pytest.mark.parametrize("transpose", [False, True])
def test_the_arrays_size_finds_the_sensor_axis(snapshots, load, transpose):
    np.save("y.npy", snapshots.T if transpose else snapshots)
    assert_array_equal(load("y.npy", sensors=16), snapshots)
    assert_array_equal(load("y.npy", sensors=30), snapshots.T)


@pytest.mark.parametrize("shape", [(16,), (16, 1), (1, 16)])
def test_a_vector_is_one_snapshot(snapshots, load, shape):
    np.save("y.npy", snapshots[0].reshape(shape))
    assert_array_equal(load("y.npy"), snapshots[:1])


def test_a_square_matrix_needs_its_axis_named(snapshots, load, refused):
    square = snapshots[:16]
    np.save("y.npy", square)
    np.savez("y.npz", snapshots=square)
    refused("y.npy", "sensor_axis='rows'", sensors=16)
    assert_array_equal(load("y.npy", sensor_axis="rows"), square.T)
    assert_array_equal(load("y.npz", sensors=16), square)


@pytest.mark.parametrize("length", [20, 1000])
def test_a_guessed_axis_is_noted(length):
    np.save("y.npy", np.ones((6, length), complex))
    recording = open_recording("y.npy", sensors=4, channels=[1, 2, 3, 4])
    assert (recording.length, recording.notes) == (length, ("took the 6 rows for the channels",))


def test_covariance(snapshots, load, refused):
    covariance = snapshots.T @ snapshots.conj()
    np.save("r.npy", covariance)
    np.savez("r.npz", covariance=covariance, frequency_hz=7e7)
    refused("r.npy", "covariance=True", sensors=16)
    assert_array_equal(load("r.npy", covariance=True), covariance)
    recording = open_recording("r.npz", channels=[5, 2, 9], conjugate=True)
    (piece,) = recording.pieces(2)
    assert (recording.kind, recording.length) == ("covariance", 1)
    assert_array_equal(piece.samples, covariance[np.ix_([5, 2, 9], [5, 2, 9])].conj())
    assert piece.frequency_hz.tolist() == [7e7]


def test_channels_select_and_order_samples_and_positions(snapshots, load):
    positions = np.arange(48.0).reshape(16, 3)
    np.savez("y.npz", data=snapshots.T, positions_m=positions.T)
    assert_array_equal(load("y.npz", channels=[3, 0], conjugate=True), snapshots[:, [3, 0]].conj())
    assert_array_equal(open_recording("y.npz", channels=[3, 0]).positions_m, positions[[3, 0]])


def test_frequencies_and_directions_follow_the_snapshots(snapshots, frequencies):
    hertz = 2.4e9 + np.arange(30)
    np.savez(
        "y.npz", snapshots=snapshots, frequency_hz=hertz, azimuth_deg=range(30), elevation_deg=20
    )
    assert frequencies("y.npz") == hertz.tolist()
    assert open_recording("y.npz").directions_deg.tolist() == [[n, 20] for n in range(30)]
    np.savez("z.npz", snapshots=snapshots, azimuth_deg=[1, 2], elevation_deg=[3, 4])
    assert open_recording("z.npz").directions_deg is None


@pytest.mark.parametrize(
    ("iq", "arrange"),
    [
        ("pairs", lambda y: y.view(float)),
        ("pairs", lambda y: y.T.copy().view(float)),
        ("pairs", lambda y: np.stack([y.real, y.imag], axis=-1)),
        ("blocks", lambda y: np.hstack([y.real, y.imag])),
    ],
)
def test_iq_layouts(snapshots, load, refused, iq, arrange):
    np.save("y.npy", arrange(snapshots))
    refused("y.npy", "iq='pairs'", sensors=16)
    assert_array_equal(load("y.npy", sensors=16, iq=iq), snapshots)


def test_variable_choice(snapshots, load, refused):
    np.savez("one.npz", y=snapshots, signals=snapshots[:, :2], t=np.arange(30), label="a")
    np.savez("two.npz", a=snapshots, b=2 * snapshots)
    assert_array_equal(load("one.npz", sensors=16), snapshots)
    assert_array_equal(load("two.npz", sensors=16, variable="b"), 2 * snapshots)
    refused("two.npz", r"`variable=` one of 'a' \(30×16\), 'b'", sensors=16)


@pytest.mark.parametrize(
    ("extra", "options", "pattern"),
    [
        ({}, {"sensors": 8}, "neither axis fits 8"),
        ({}, {"sensors": 8, "channels": [0, 1]}, "2 channels for 8 sensors"),
        ({}, {"channels": [0, -1]}, "between 0 and 15"),
        ({}, {"channels": [1, 1]}, "repeat"),
        ({}, {"variable": "x"}, "no variable 'x'"),
        ({}, {"covariance": True}, "not Hermitian"),
        ({}, {"iq": "both"}, "pairs or blocks"),
        ({}, {"file_format": "hdf"}, "`file_format=` one of"),
        ({"frequency_hz": [1, 2]}, {}, "frequency_hz"),
        ({"frequency_hz": 0}, {}, "frequency_hz"),
        ({"positions_m": np.zeros((16, 4))}, {}, "positions_m"),
        ({"positions_m": np.zeros((5, 2))}, {"sensor_axis": "columns"}, "5 positions"),
    ],
)
def test_contradictions_are_refused(snapshots, refused, extra, options, pattern):
    np.savez("y.npz", snapshots=snapshots, **extra)
    refused("y.npz", pattern, **options)


def test_content_and_name_identify_the_format(snapshots, load, refused):
    np.save("y.npy", snapshots)
    for name in ("Y.NPY", "capture", "y.bin", "y.csv"):
        Path(name).write_bytes(Path("y.npy").read_bytes())
    for name in ("Y.NPY", "capture", "y.bin"):
        assert_array_equal(load(name, sensors=16), snapshots)
    refused("y.csv", "file_format='npy'")
    assert_array_equal(load("y.csv", sensors=16, file_format="npy"), snapshots)
    refused(["y.npy", "y.bin"], "one at a time")


@pytest.mark.parametrize("name", ["y" + entry.suffixes[0] for entry in FORMATS.values()])
def test_files_that_hold_no_recording(refused, name):
    refused(name, "does not exist")
    Path(name).touch()
    refused(name, "is empty")
    Path(name).write_bytes(np.random.default_rng(0).bytes(2048))
    refused(name, "; ")
    refused(".", "directory")


def test_the_callers_warnings_stay_audible_between_pieces(snapshots):
    np.savez("y.npz", snapshots=snapshots)
    for _ in open_recording("y.npz").pieces():
        with pytest.raises(UserWarning):
            warnings.warn("audible", stacklevel=1)
