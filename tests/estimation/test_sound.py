import numpy as np
import pytest

import jade_torch as jt
from jade_torch.estimation import sound

RATE = 16000
SQUARE = jt.Array.uca(4, 0.032, 0.1).positions


def talker(rng):
    """Two seconds of noise that comes and goes in patches of time and frequency, as speech does."""
    spectra = np.fft.rfft(rng.normal(size=(20, 1600)))
    spectra[:, :800] *= (rng.random((20, 40)) < 0.25).repeat(20, 1)
    return np.fft.irfft(spectra).ravel()


def test_three_talkers_on_four_microphones(rng, oracle, propagate):
    truth = [10, 100, 230], [20, 50, 35]
    samples = sum(propagate(talker(rng), RATE, SQUARE, *at) for at in zip(*truth, strict=True))
    result = jt.estimate_sound(samples + 0.01 * rng.normal(size=samples.shape), RATE, SQUARE)
    assert result.count == 3
    assert oracle.distances(result, *truth).max() < 0.02


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize("hertz", [1111, 2000, 3017])
def test_a_tone_between_bins_keeps_its_elevation_and_level(rng, propagate, hertz, noise):
    samples = propagate(np.sin(2 * np.pi * hertz * np.arange(RATE) / RATE), RATE, SQUARE, 90, 20)
    result = jt.estimate_sound(samples + noise * rng.normal(size=samples.shape), RATE, SQUARE)
    assert result.count == 1
    assert (result.azimuth[0], result.elevation[0]) == pytest.approx((90, 20), abs=0.05 + 7 * noise)
    assert 0.3 < abs(result.amplitude[0]) < 0.72


def test_heights_a_dead_channel_and_many_pieces(rng, oracle, propagate, monkeypatch):
    monkeypatch.setattr(sound, "_BLOCK", 2**16)
    positions = np.c_[jt.Array.uca(6, 0.05, 0.1).positions, rng.uniform(-0.006, 0.006, 6)]
    samples = propagate(talker(rng), RATE, positions, 300, 45) * [1, 1, 0, 1, 1, 1]
    result = jt.estimate_sound(samples, RATE, positions, 1, band=(2000, 3000))
    assert result.dead_channels == (2,)
    assert oracle.distances(result, [300], [45]).max() < 0.005


def test_noise_and_silence_have_no_source(rng):
    assert jt.estimate_sound(rng.normal(size=(2 * RATE, 4)), RATE, SQUARE).count == 0
    silence = jt.estimate_sound(np.zeros((RATE, 4)), RATE, SQUARE, 1)
    assert (silence.count, silence.status) == (0, jt.Status.ALL_ZERO)


def test_sound_outside_the_band_is_warned_of(propagate):
    hum = propagate(np.sin(2 * np.pi * 200 * np.arange(RATE) / RATE), RATE, SQUARE, 90, 20)
    with pytest.warns(jt.PoorFitWarning, match="band"):
        jt.estimate_sound(hum, RATE, SQUARE)
    assert jt.estimate_sound(hum, RATE, SQUARE, band=(100, 400)).azimuth[0] == pytest.approx(90)


def test_millimetres_are_refused():
    with pytest.raises(ValueError, match="in metres"):
        jt.estimate_sound(np.zeros((RATE, 4)), RATE, 1000 * SQUARE)


def test_a_view_leaves_out_a_louder_talker(rng, propagate):
    samples = sum(g * propagate(talker(rng), RATE, SQUARE, at, 20) for g, at in ((1, 10), (3, 200)))
    result = jt.estimate_sound(samples, RATE, SQUARE, 1, azimuth_range=(300, 60))
    assert result.azimuth[0] == pytest.approx(10, abs=2)
