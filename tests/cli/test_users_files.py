"""Files as users' devices write them, made from each format's description."""

import json
import struct

import numpy as np
import pytest
import scipy.io
import soundfile


def circle(radius, degrees):
    return radius * np.c_[np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]


def tone(hertz, rate):
    return 0.5 * np.sin(2 * np.pi * hertz * np.arange(rate) / rate)


@pytest.fixture
def directions(jade):
    def run(arguments, keys=("azimuth", "elevation")):
        done = jade(f"estimate {arguments} --format json")
        assert done.status == 0, done.err
        estimates = json.loads(done.out)["estimates"]
        return np.array([[[s[key] for key in keys] for s in e["sources"]] for e in estimates])

    return run


def test_six_channel_wav_with_four_microphones(directions, propagate, rng, tmp_path):
    microphones = propagate(tone(2000, 16000), 16000, circle(0.032, [180, 270, 0, 90]), 90, 20)
    samples = np.c_[rng.uniform(-0.5, 0.5, 16000), microphones, np.zeros(16000)]
    soundfile.write(tmp_path / "room.wav", samples, 16000, "PCM_16")
    found = directions(
        "room.wav --channels 1-4 --uca 4 --radius 0.032 --first-angle 180 --plot a.png"
    )
    np.testing.assert_allclose(found, [[[90, 20]]], atol=0.2)


def test_hydrophones(directions, propagate, rng, tmp_path):
    samples = propagate(tone(5000, 48000), 48000, circle(0.15, np.arange(8) * 45), 120, 40, 1480)
    soundfile.write(tmp_path / "sea.flac", samples + 0.02 * rng.normal(size=samples.shape), 48000)
    found = directions("sea.flac --uca 8 --radius 0.15 --speed 1480")
    np.testing.assert_allclose(found, [[[120, 40]]], atol=0.2)


def test_kraken_frames_numbered_clockwise(directions, jade, oracle, rng, gaussian, tmp_path):
    def frame(kind, azimuth, length):
        header = bytearray(1024)
        struct.pack_into("<II", header, 0, 0x2BF7B95A, kind)
        struct.pack_into("<I", header, 28, 5)
        struct.pack_into("<QQQI", header, 40, 433_000_000, 2_400_000, 2_400_000, length)
        struct.pack_into("<I", header, 100, 32)
        struct.pack_into("<III", header, 236, 1, 1, 6)
        struct.pack_into("<I", header, 1020, 7)
        response = oracle.response(circle(0.35, -72 * np.arange(5)), azimuth, 10)
        payload = np.outer(response, gaussian(rng, length)) + 0.02 * gaussian(rng, 5, length)
        return header + payload.astype("<c8").tobytes()

    frames = [frame(3, 200, 900), frame(0, 60, 256), frame(1, 0, 0), frame(0, 60, 256)]
    (tmp_path / "kraken.iqf").write_bytes(b"".join(frames))
    arguments = f"kraken.iqf --uca 5 --radius {0.35 * 299792458 / 433e6} --clockwise --combine"
    found = directions(f"{arguments} --compass", ("azimuth", "elevation", "bearing"))
    np.testing.assert_allclose(found, [[[60, 10, 300]]], atol=0.5)
    assert "skipped 2 of 4 frames" in jade(f"estimate {arguments}").err


def test_a_matrix_and_its_transpose(directions, oracle, tmp_path):
    azimuth = 5 + 10 * np.arange(30)
    y = oracle.response(circle(1, 22.5 * np.arange(16)), azimuth, 35)
    np.save(tmp_path / "rows.npy", y)
    scipy.io.savemat(tmp_path / "columns.mat", {"X": y.T.conj()})
    for source in ("rows.npy", "columns.mat --conjugate"):
        found = directions(f"{source} --uca 16 --radius 1")
        np.testing.assert_allclose(found[:, 0], np.c_[azimuth, np.full(30, 35)], atol=1e-3)


def test_npz_carries_geometry_and_frequencies_and_flags_override_it(directions, oracle, tmp_path):
    positions, hertz = circle(0.06, 45 * np.arange(8)), np.array([2.40e9, 2.48e9, 2.44e9])
    y = [oracle.response(positions * f / 299792458, 100, 25) for f in hertz]
    np.savez(tmp_path / "a.npz", snapshots=y, positions_m=positions, frequency_hz=hertz)
    np.testing.assert_allclose(directions("a.npz"), [[[100, 25]]] * 3, atol=1e-3)
    turned = directions("a.npz --uca 8 --radius 0.06 --first-angle 10 --frequency 2.44e9")
    np.testing.assert_allclose(turned[2], [[110, 25]], atol=1e-3)
    assert turned[0, 0, 1] > 26


def test_covariance_file_gives_one_estimate(directions, oracle, tmp_path):
    A = oracle.response(circle(1, 22.5 * np.arange(16)), [50, 250], [20, 60]) * [[1], [0.5]]
    np.savez(tmp_path / "r.npz", covariance=A.T @ A.conj() + 0.1 * np.eye(16))
    found = directions("r.npz --uca 16 --radius 1 --plot r.png")
    np.testing.assert_allclose(found, [[[50, 20], [250, 60]]], atol=0.01)


def test_a_stack_of_covariances_gives_one_estimate_each(directions, oracle, tmp_path):
    a = oracle.response(circle(0.35, 72 * np.arange(5)), [50, 250, 50], 30)
    np.save(tmp_path / "r.npy", a[:, :, None] * a[:, None].conj() + 0.01 * np.eye(5))
    arguments = "r.npy --uca 5 --radius 0.35 --covariance"
    np.testing.assert_allclose(
        directions(arguments), [[[50, 30]], [[250, 30]], [[50, 30]]], atol=0.01
    )
    np.testing.assert_allclose(
        directions(f"{arguments} --combine"), [[[50, 30], [250, 30]]], atol=0.01
    )


def test_odas_settings_say_which_channel_each_microphone_has(directions, propagate, tmp_path):
    points = circle(0.032, [0, 90, 180, 270])
    mics = ", ".join(f"{{ mu = ({x:f}, {y:f}, 0.0); }}" for x, y in points)
    settings = f"mapping: {{ map: (5, 3, 4, 2); }}; general: {{ mics = ({mics}); }};"
    (tmp_path / "board.cfg").write_text(settings)
    samples = np.zeros((16000, 6))
    samples[:, [4, 2, 3, 1]] = propagate(tone(2000, 16000), 16000, points, 130, 35)
    soundfile.write(tmp_path / "room.wav", samples, 16000)
    found = directions("room.wav --positions board.cfg")
    np.testing.assert_allclose(found, [[[130, 35]]], atol=0.3)


def test_positions_in_wavelengths_are_never_taken_for_metres(jade, directions, oracle, tmp_path):
    points = circle(0.4, np.arange(5) * 72)
    np.savetxt(tmp_path / "p.csv", points, delimiter=",", header="unit: wavelengths\nx,y")
    np.save(tmp_path / "y.npy", oracle.response(points, 70, 40))
    np.testing.assert_allclose(directions("y.npy --positions p.csv"), [[[70, 40]]], atol=0.01)
    for command in ("estimate y.npy", "benchmark"):
        done = jade(f"{command} --positions p.csv --frequency 1e9")
        assert done.status == 1
        assert "give them in metres" in done.err
