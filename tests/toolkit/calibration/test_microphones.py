from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

import jade_torch as jt

RATE, FLAGS = 16000, "--uca 5 --radius 0.04"
RING = jt.Array.uca(5, 0.04, 0.1).positions
DELAYS = np.array([0, 0, 130e-6, -45e-6, 1e-3])


def true_gains(hertz):
    """(F, 5): levels, an inverted channel, delays, and bass that rolls off unequally."""
    f = np.asarray(hertz)[:, None]
    bass = 1j * f / (1j * f + [60, 60, 200, 100, 30])
    return [1, -0.7, 1.4, 1, 0.8] * bass * np.exp(-2j * np.pi * f * DELAYS)


@pytest.fixture
def record(rng, propagate):
    """A second of claps, or of another `sound`, through those microphones."""

    def samples(azimuth, elevation=20, sound=None, rate=RATE):
        if sound is None:
            sound = rng.normal(size=rate) * np.exp(-40 * (np.arange(rate) / rate % 0.125))
        spectra = np.fft.rfft(propagate(sound, rate, RING, azimuth, elevation), axis=0)
        heard = np.fft.irfft(spectra * true_gains(np.fft.rfftfreq(len(sound), 1 / rate)), axis=0)
        return 0.1 * heard + 1e-3 * rng.normal(size=heard.shape)

    return samples


def write(sounds, directions):
    for name, samples in sounds.items():
        soundfile.write(f"{name}.wav", samples, RATE)
    Path("d.csv").write_text("azimuth,elevation\n" + "".join(f"{at},20\n" for at in directions))


def test_the_gains_are_the_true_ones_and_hold_at_another_rate(record):
    array = jt.calibrate_sound(record(70), RATE, RING, 70, 20)
    hertz = [400, 1000, 3000, 6000]
    ratio = array.imperfections.channels.at(np.array(hertz)) / true_gains(hertz)
    np.testing.assert_allclose(ratio / ratio[:, :1], 1, atol=0.08)
    result = jt.estimate_sound(torch.from_numpy(record(250, 45, rate=24000)), 24000, array)
    assert (result.count, result.poor_fit) == (1, False)
    assert (result.azimuth[0], result.elevation[0]) == pytest.approx((250, 45), abs=1)


def test_later_faults_are_still_found(record):
    array = jt.calibrate_sound([record(70), record(200)[:9000]], RATE, RING, [70, 200], 20)
    result = jt.estimate_sound(record(300) * [1, 1, 1, 0, 1], RATE, array)
    assert (result.dead_channels, round(result.azimuth[0])) == ((3,), 300)
    with pytest.warns(jt.PoorFitWarning, match="channel 2 is inverted"):
        jt.estimate_sound(record(300) * [1, 1, -1, 1, 1], RATE, array)


def test_bins_that_held_only_noise_teach_nothing(rng, record):
    low = np.fft.irfft(np.fft.rfft(rng.normal(size=RATE))[:2000], RATE)
    array = jt.calibrate_sound(record(70, sound=low), RATE, RING, 70, 20)
    assert array.imperfections.channels.frequencies[-1] == pytest.approx(2000, rel=0.1)
    # Above that the delays go on, with some of the bass's phase in them.
    assert jt.estimate_sound(record(250), RATE, array).azimuth[0] == pytest.approx(250, abs=4)


def test_sounds_that_cannot_calibrate_are_refused(rng, record):
    tone = record(70, sound=np.sin(2 * np.pi * 1000 * np.arange(RATE) / RATE))
    cases = {
        "is silent": 0 * tone,
        "channel 1 of sound 0": record(70) * [1, 0, 1, 1, 1],
        "no wideband source": rng.normal(size=tone.shape),
        "channel 4 follow": np.c_[record(70)[:, :4], 0.03 * rng.normal(size=RATE)],
        "narrow `band=`": tone,
    }
    for message, samples in cases.items():
        with pytest.raises(ValueError, match=message):
            jt.calibrate_sound(samples, RATE, RING, 70, 20)
    assert jt.calibrate_sound(tone, RATE, RING, 70, 20, band=(950, 1050)).imperfections.channels


@pytest.mark.filterwarnings("error::jade_torch.AmbiguityWarning")
def test_the_command_checks_draws_and_is_used(jade, record):
    write({"a": record(70), "b": record(200), "s": record(310)}, [70, 200])
    lines = jade(f"calibrate a.wav b.wav --directions d.csv {FLAGS} --plot c.png").out.splitlines()
    assert [line.split()[0] for line in lines if "inverted" in line] == ["1"]
    before, after = (float(line.split()[2][:-1]) for line in lines if "median" in line)
    assert after < 1 < 10 < before
    assert Path("c.png").read_bytes().startswith(b"\x89PNG")
    (found,) = jt.estimate_recording("s.wav", calibration="calibration.json")
    assert (found.count, found.poor_fit, round(found.azimuth[0])) == (1, False, 310)
    assert not jt.check_recording("s.wav", calibration="calibration.json").faults


def test_one_direction_is_unchecked_and_wrong_ones_are_refused(jade, record):
    write({"a": record(70), "b": record(200)}, [-70, -200])
    assert "counter-clockwise" in jade(f"calibrate a.wav b.wav --directions d.csv {FLAGS}").err
    assert "--blind does not apply" in jade(f"calibrate a.wav --blind {FLAGS}").err
    assert not Path("calibration.json").exists()
    write({}, [70])
    assert "unchecked" in jade(f"calibrate a.wav --directions d.csv {FLAGS}").err


def test_a_calibration_serves_only_its_own_kind_and_layout(jade, record):
    write({"s": record(70)}, [])
    np.save("y.npy", np.ones((3, 5), complex))
    jt.save_calibration(jt.calibrate_sound(record(70), RATE, RING, 70, 20), "sound.json")
    jt.save_calibration(jt.Array(RING, 0.1, coupling=np.arange(1, 6)), "radio.json")
    assert "is for sound" in jade("estimate y.npy --calibration sound.json").err
    assert "is for snapshots" in jade("estimate s.wav --calibration radio.json").err
    turned = jade(f"estimate s.wav --calibration sound.json {FLAGS} --clockwise")
    assert "other places" in turned.err
