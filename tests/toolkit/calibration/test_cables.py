"""Pilots at several wavelengths, through cables of unequal lengths."""

import json

import numpy as np
import pytest
import torch

import jade_torch as jt

LIGHT = 299_792_458.0
NOMINAL = jt.Array.uca(6, 1.0, 3.0)
LENGTHS = np.array([0, 3.5, -2, 6, 1.5, -4])


@pytest.fixture
def received(rng, gaussian, oracle):
    gains = np.exp(0.1 * rng.normal(size=6) + 1j * rng.normal(size=6))
    leaks = gaussian(rng, 6, 6)

    def snapshots(wavelength, azimuth, elevation, leak=0, lengths=LENGTHS, noise=0.01):
        wavelength = np.reshape(wavelength, (-1, 1))
        lead = 10 * np.angle(oracle.response(NOMINAL.positions / 10, azimuth, elevation))
        wave = np.exp(1j * lead / wavelength) @ (np.eye(6) + leak * leaks)
        clean = wave * gains * np.exp(-2j * np.pi * lengths / wavelength)
        return clean + noise * gaussian(rng, *clean.shape)

    return snapshots


@pytest.fixture
def wide(received):
    band = np.linspace(2.4, 3.8, 12)
    return jt.calibrate(received(band, 0, 90), NOMINAL, 0, 90, wavelength=band)


def finds(result, azimuth):
    return (result.count == 1).all() and (np.abs(result.azimuth[..., 0] - azimuth) < 1).all()


@pytest.mark.parametrize(
    "band", [[2.9, 3.1], [2.6, 2.601, 2.9, 3.5], 1 / np.linspace(0.28, 0.4, 5)]
)
def test_a_splitter_serves_between_its_frequencies(received, band):
    array = jt.calibrate(received(band, 0, 90), NOMINAL, 0, 90, wavelength=band)
    between = np.linspace(min(band), max(band), 9)
    assert finds(jt.estimate(received(between, 70, 20), array, wavelength=between), 70)
    y, live = received(between[1], 70, 20), [4, 0, 1, 3, 5]
    assert finds(jt.estimate(y[:, live], array.subset(live).with_wavelength(between[1])), 70)


def test_delays_are_fitted_along_with_coupling(received, rng):
    band, angles = rng.uniform(2.6, 3.4, 60), (rng.uniform(0, 360, 60), rng.uniform(5, 80, 60))
    pilots = received(band, *angles, leak=0.1)
    array = jt.calibrate(pilots, NOMINAL, *angles, wavelength=band)
    assert finds(jt.estimate(received(band[:9], 70, 20, leak=0.1), array, wavelength=band[:9]), 70)
    assert np.median(jt.calibration_errors(pilots, NOMINAL, *angles, wavelength=band)[1]) < 0.6


def test_equal_cables_leave_a_file_that_the_last_release_reads(received, wide, tmp_path):
    band = np.linspace(2.6, 3.4, 20)
    equal = jt.calibrate(received(band, 0, 90, lengths=0), NOMINAL, 0, 90, wavelength=band)
    for array, version in [(equal, 3), (wide, 4), (wide.with_wavelength(2.7), 4)]:
        jt.save_calibration(array, tmp_path / "array.json")
        assert json.loads((tmp_path / "array.json").read_text())["version"] == version
        assert jt.load_calibration(tmp_path / "array.json") == array


def test_the_command_serves_its_whole_band_and_no_other(received, jade):
    hertz = np.linspace(80e6, 120e6, 11)
    angles = {"azimuth_deg": 30.0 * np.arange(11), "elevation_deg": 30}
    np.savez(
        "p.npz", snapshots=received(LIGHT / hertz, *angles.values()), frequency_hz=hertz, **angles
    )
    assert "with delays" in jade("calibrate p.npz --uca 6 --radius 1").out
    for frequency in (78e6, 101e6, 118e6):
        y, options = received(LIGHT / frequency, 70, 20), {"calibration": "calibration.json"}
        assert finds(*jt.estimate_recording(y, frequency=frequency, **options), 70)
    with pytest.raises(ValueError, match="calibrate again"):
        list(jt.estimate_recording(y, frequency=150e6, **options))


@pytest.mark.parametrize("rate", [3e6, 30e6])
def test_sub_bands_follow_the_cables(received, wide, rng, gaussian, rate):
    hertz = 100e6 + rate * np.fft.fftfreq(8192)
    y = np.fft.ifft(gaussian(rng, 8192, 1) * received(LIGHT / hertz, 70, 20), axis=0)
    (result,) = jt.estimate_recording(y, wide, frequency=100e6, sample_rate=rate, combine=True)
    assert finds(result, 70)
    assert not result.poor_fit


def test_weights_keep_the_cables_from_a_release_that_would_drop_them(wide, tmp_path):
    jt.save_weights(jt.Solver(wide, jt.Settings(focus_passes=1), learnable=True), tmp_path / "w.pt")
    assert torch.load(tmp_path / "w.pt", weights_only=True)["version"] >= 4
    assert jt.load_weights(tmp_path / "w.pt").array == wide
