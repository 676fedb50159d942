import numpy as np
import pytest
from scipy.signal import chirp, fftconvolve

import jade_torch as jt

RATE = 16000
RING = jt.Array.uca(6, 0.046, 0.1).positions


@pytest.fixture
def hear(rng, propagate):
    """The estimate of sounds that come from these azimuths."""

    def result(sounds, num_sources=None):
        samples = sum(propagate(sound, RATE, RING, at, 15) for at, sound in sounds.items())
        samples += 0.01 * samples.std() * rng.normal(size=samples.shape)
        return jt.estimate_sound(samples, RATE, RING, num_sources)

    return result


def sweeps(low, high, length, gap=0):
    t = np.arange(length) / RATE
    return np.resize(np.pad(chirp(t, low, t[-1], high), (0, gap)), 2 * RATE)


def test_an_echo_shares_its_sources_number_and_gives_way_to_another_signal(hear):
    first, second = sweeps(500, 7000, 1900), sweeps(6500, 800, 2700)
    sounds = {20: first, 150: 0.85 * np.roll(first, 800), 260: 0.5 * second}
    counted, two = hear(sounds), hear(sounds, 2)
    assert counted.signal[:4].tolist() == [1, 1, 2, 0]
    assert counted.azimuth[:3] == pytest.approx([20, 150, 260], abs=2)
    assert two.azimuth == pytest.approx([20, 260], abs=2)


def test_a_rooms_ringing_is_no_signal(rng, hear):
    sound, t = sweeps(500, 7000, 2000, 6000), np.arange(RATE // 2) / RATE
    sounds = {20: sound}
    for azimuth, gain in {200: 0.2, 70: 0.1, 130: 0.1, 270: 0.1, 320: 0.1}.items():
        tail = rng.normal(size=len(t)) * np.exp(-8 * t)
        sounds[azimuth] = gain * fftconvolve(sound, tail / np.linalg.norm(tail))[: len(sound)]
    result = hear(sounds)
    assert result.count == 1
    assert result.azimuth[0] == pytest.approx(20, abs=2)


def test_two_equal_peaks_that_always_begin_together_are_in_doubt(rng, propagate):
    claps = np.resize(np.exp(-np.arange(3000) / 150), 4 * RATE)
    samples = sum(
        propagate(claps * rng.normal(size=4 * RATE), RATE, RING, at, 15) for at in (20, 150)
    )
    samples += (2 * claps[:, None] + 0.01) * rng.normal(size=samples.shape)
    result = jt.estimate_sound(samples, RATE, RING)
    assert (result.count, result.ambiguous) == (1, True)


def test_an_echo_whose_source_came_before_the_recording_is_no_signal(rng, propagate):
    rate, length = 44100, 8192
    sweep = np.tile(chirp(np.arange(length) / rate, 5500, length / rate, 9500), 6)
    samples = propagate(sweep, rate, RING, 90, 0) + propagate(
        np.roll(sweep, 520) / 2, rate, RING, 230, 15
    )
    result = jt.estimate_sound(samples + 0.02 * rng.normal(size=samples.shape), rate, RING)
    assert result.signal.max() == 1


def test_near_talkers_are_placed(rng):
    line, hertz = jt.Array.ula(12, 0.07, 1.0).positions, np.fft.rfftfreq(RATE, 1 / RATE)
    places, samples = np.array([[0.5, 0.3], [1.2, -0.5]]), 0.01 * rng.normal(size=(RATE, 12))
    for place in places:
        path = np.linalg.norm(place - line[:, :2], axis=1)
        sound = np.fft.rfft(rng.normal(size=RATE) * np.repeat(rng.random(20) > 0.5, RATE // 20))
        samples += (
            np.fft.irfft(sound[:, None] * np.exp(-2j * np.pi * np.outer(hertz, path / 343)), axis=0)
            * path.mean()
            / path
        )
    result = jt.estimate_sound(samples, RATE, line, distance=(0.3, np.inf))
    assert (result.count, result.poor_fit) == (2, False)
    found = (result.direction * result.distance[:, None])[np.argsort(result.distance[:2]), :2]
    np.testing.assert_allclose(found, places, atol=0.03)
    assert jt.estimate_sound(samples, RATE, line, distance=0.6).distance is None
