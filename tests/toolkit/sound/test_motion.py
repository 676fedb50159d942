"""A talker who moves within a window."""

import numpy as np
import pytest

import jade_torch as jt

RATE = 16000
RING = jt.Array.uca(6, 0.046, 0.1).positions


@pytest.fixture
def walk(rng, propagate):
    """A hiss that stays at each azimuth for so many samples."""

    def sound(azimuths, each):
        steps = [propagate(rng.normal(size=2 * each), RATE, RING, at, 15) for at in azimuths]
        clean = np.concatenate([step[:each] for step in steps])
        return clean + 0.01 * rng.normal(size=clean.shape)

    return sound


def test_small_steps_make_one_source_and_one_track(walk):
    sound = walk(100 + 3 * np.arange(24), 4000)
    results = list(jt.estimate_recording(sound, RING, sample_rate=RATE, window="0.5s"))
    assert [result.track[:2].tolist() for result in results] == [[1, 0]] * 12
    found = [result.azimuth[0] for result in results]
    assert found == pytest.approx(101.5 + 6 * np.arange(12), abs=2)


def test_the_places_along_a_longer_way_share_a_signal(walk):
    result = jt.estimate_sound(walk(np.linspace(100, 140, 50), 160), RATE, RING)
    assert result.count > 1
    assert result.signal.max() == 1


@pytest.mark.parametrize("azimuths", [[100, 112], [100, 105] * 4])
def test_near_talkers_who_take_turns_stay_two(walk, azimuths):
    assert jt.estimate_sound(walk(azimuths, 8000), RATE, RING).signal[:3].tolist() == [1, 2, 0]


def test_a_sound_may_begin_in_near_silence(rng, propagate):
    ring = jt.Array.uca(6, 0.046, 0.1).positions
    sound = propagate(rng.normal(size=100_000), 16000, ring, 70, 20)
    result = jt.estimate_sound(np.r_[1e-25 * sound, sound], 16000, ring)
    assert (result.count, round(result.azimuth[0])) == (1, 70)
