"""A short tour, which CI also takes with the wheel and the oldest versions that it declares."""

import h5py
import numpy as np
import pytest
import soundfile

import jade_torch as jt

pytestmark = pytest.mark.filterwarnings("error::FutureWarning")
RING = jt.Array.uca(8, 0.5)


@pytest.fixture
def printed(jade):
    """The output of a command that must succeed."""

    def run(words):
        done = jade(words)
        assert not done.status, done.err
        return done.out

    return run


def test_the_commands(printed, tmp_path):
    assert "--combine" in printed("estimate --help")
    assert "unrolled" in printed("demo --method unrolled")
    assert "esprit" in printed("benchmark --methods ml,esprit --snr 20 --trials 3")
    printed("train --uca 4 --radius 0.3 --layers 1 --focus-steps 1 --steps 1 --batch-size 2")
    assert jt.load_weights(tmp_path / "jade-training/weights.pt").is_trained


def test_patterns_are_calibrated():
    true = jt.Array.uca(8, 0.5, directivity=0.4)
    pilots = jt.simulate(true, 1, 60, snr_db=30)
    array = jt.calibrate(pilots.snapshots, RING, pilots.azimuth[:, 0], pilots.elevation[:, 0])
    assert jt.estimate(true.steering(50, 30), array).count == 1


def test_wide_samples_in_hdf5_are_estimated_and_crossed(printed, tmp_path):
    hertz = 1e9 + np.fft.fftfreq(4096, 1 / 2e8)[:, None]
    spectrum = np.random.default_rng(0).normal(size=(4096, 1))
    for name, azimuth in (("a", 60), ("b", 120)):
        lead = RING.positions @ [np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))] * 0.8
        with h5py.File(tmp_path / "y.h5", "w") as file:
            file["y"] = np.fft.ifft(spectrum * np.exp(2j * np.pi * hertz / 1e9 * lead), axis=0)
        words = "--uca 8 --radius 149.9mm --frequency 1GHz --sample-rate 200MHz --format json"
        (tmp_path / name).write_text(printed(f"estimate y.h5 {words} --combine --sources 1"))
    (tmp_path / "poses.csv").write_text("x,y,yaw\n0,0,0\n10,0,0\n")
    assert "from 2 of 2" in printed("locate a b --poses poses.csv --plot plan.png")


def test_a_sound_is_followed_and_separated(printed, tmp_path):
    noise = 0.1 * np.random.default_rng(0).normal(size=16_001)
    soundfile.write(tmp_path / "s.wav", np.c_[noise[1:], noise[:-1]], 16_000)
    printed("estimate s.wav --ula 2 --spacing 5cm --window 0.5s --signals out --plot sky.png")
    assert soundfile.info(tmp_path / "out/track-1.wav").frames == 16_000
