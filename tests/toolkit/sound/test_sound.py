import numpy as np
import pytest
import torch

import jade_torch as jt
from jade_torch.toolkit.sound import listen
from jade_torch.toolkit.sound.cells import Spectrum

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
@pytest.mark.parametrize("hertz", [640, 1111, 2000, 3017])
def test_a_tone_between_bins_keeps_its_elevation_and_level(rng, propagate, hertz, noise):
    samples = propagate(np.sin(2 * np.pi * hertz * np.arange(RATE) / RATE), RATE, SQUARE, 90, 20)
    result = jt.estimate_sound(samples + noise * rng.normal(size=samples.shape), RATE, SQUARE)
    assert result.count == 1
    assert (result.azimuth[0], result.elevation[0]) == pytest.approx((90, 20), abs=0.1 + 10 * noise)
    assert abs(result.amplitude[0]) == pytest.approx(0.5**0.5, rel=0.03)


def test_heights_a_dead_channel_and_many_pieces(rng, oracle, propagate, monkeypatch):
    monkeypatch.setattr(listen, "_BLOCK", 2**16)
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
    hum = propagate(np.sin(2 * np.pi * 30 * np.arange(RATE) / RATE), RATE, SQUARE, 90, 20)
    with pytest.warns(jt.PoorFitWarning, match="band"):
        jt.estimate_sound(hum, RATE, SQUARE)
    assert jt.estimate_sound(hum, RATE, SQUARE, band=(20, 60)).azimuth[0] == pytest.approx(
        90, abs=1
    )


def test_millimetres_are_refused():
    with pytest.raises(ValueError, match="in metres"):
        jt.estimate_sound(np.zeros((RATE, 4)), RATE, 1000 * SQUARE)


def test_a_view_leaves_out_a_louder_talker(rng, propagate):
    samples = sum(g * propagate(talker(rng), RATE, SQUARE, at, 20) for g, at in ((1, 10), (3, 200)))
    result = jt.estimate_sound(samples, RATE, SQUARE, 1, azimuth_range=(300, 60))
    assert result.azimuth[0] == pytest.approx(10, abs=2)


def diffuse(rng, positions, length):
    """Noise from all around, made mode by mode."""
    hertz = np.fft.rfftfreq(length, 1 / RATE)[:, None, None]
    apart = np.linalg.norm(positions[:, None] - positions, axis=-1)
    values, modes = np.linalg.eigh(np.sinc(2 * hertz * apart / 343))
    draws = rng.normal(size=(*values.shape, 2)) @ [1, 1j] * values.clip(0) ** 0.5
    samples = np.fft.irfft(np.einsum("fnm,fm->fn", modes, draws), axis=0)
    return samples / samples.std()


@pytest.mark.parametrize("length", [RATE // 4, 4 * RATE])
@pytest.mark.parametrize("positions", [SQUARE, jt.Array.uca(8, 0.05, 0.1).positions])
def test_diffuse_noise_holds_no_source(rng, positions, length):
    result = jt.estimate_sound(diffuse(rng, positions, length), RATE, positions)
    assert (result.count, result.status) == (0, jt.Status.NO_SOURCE)


def test_onsets_find_a_talker_under_louder_echoes(rng, propagate):
    voice, samples = talker(rng), 0
    for delay in rng.integers(200, 3000, 60):
        toward = rng.uniform(0, 360), np.degrees(np.arcsin(rng.random()))
        samples += propagate(np.roll(voice, delay) * rng.choice([-1, 1]), RATE, SQUARE, *toward)
    samples = samples * 2 / 60**0.5 + propagate(voice, RATE, SQUARE, 250, 15)
    result = jt.estimate_sound(samples, RATE, SQUARE, 1)
    assert result.azimuth[0] == pytest.approx(250, abs=4)
    assert result.elevation[0] < 35


def test_steady_noise_is_found_in_a_diffuse_field_and_error_bars_describe_it(rng, propagate):
    errors = []
    for _ in range(25):
        wave = propagate(rng.normal(size=RATE // 2), RATE, SQUARE, 70, 40)
        result = jt.estimate_sound(wave + diffuse(rng, SQUARE, RATE // 2), RATE, SQUARE)
        errors.append((result.azimuth[0] - 70) / result.azimuth_std[0])
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 1.6


def test_a_spare_source_is_weak_and_leaves_the_other_alone(rng, propagate):
    samples = propagate(talker(rng), RATE, SQUARE, 70, 40) + 0.02 * rng.normal(size=(2 * RATE, 4))
    one, three = (jt.estimate_sound(samples, RATE, SQUARE, K) for K in (1, 3))
    assert three.weak.tolist() == [False, True, True]
    np.testing.assert_array_equal(three.uv[0], one.uv[0])
    assert one.residual < 0.02


@pytest.mark.parametrize("count", [6, 16])
def test_swapped_microphones_are_named(rng, propagate, count):
    positions = jt.Array.uca(count, 0.05, 0.1).positions
    samples = propagate(talker(rng), RATE, positions, 20, 30)
    samples[:, [1, 4]] = samples[:, [4, 1]]
    with pytest.warns(jt.PoorFitWarning, match="channels 1 and 4"):
        assert jt.estimate_sound(samples, RATE, positions).poor_fit


def test_a_tone_that_aliases_is_ambiguous(propagate):
    tone = np.sin(2 * np.pi * 6000 * np.arange(RATE) / RATE)
    assert jt.estimate_sound(propagate(tone, RATE, SQUARE, 45, 10), RATE, SQUARE, 1).ambiguous


def test_the_answer_does_not_depend_on_the_level(rng, propagate):
    samples = propagate(talker(rng), RATE, SQUARE, 70, 40)
    loud, faint = (jt.estimate_sound(gain * samples, RATE, SQUARE, 1) for gain in (1e25, 1e-25))
    np.testing.assert_allclose(loud.uv, faint.uv, atol=1e-5)
    np.testing.assert_allclose(loud.amplitude / faint.amplitude, 1e50, rtol=1e-3)


def test_no_tensor_is_made_on_the_default_device(rng, propagate):
    positions = 1.01 * SQUARE  # whose tables are not yet cached
    samples = propagate(talker(rng), RATE, positions, 70, 40) + 0.3 * rng.normal(size=(2 * RATE, 4))
    with torch.device("meta"):
        found = jt.estimate_sound(torch.from_numpy(samples), RATE, positions, 2)
    assert float(found.azimuth[0]) == pytest.approx(70, abs=2)


def test_a_faint_common_hiss_above_the_voice_is_no_source(rng, propagate):
    voice = np.fft.irfft(np.fft.rfft(talker(rng))[:4000], 2 * RATE)
    samples = propagate(voice, RATE, SQUARE, 70, 20) + 0.003 * rng.normal(size=(2 * RATE, 1))
    result = jt.estimate_sound(samples, RATE, SQUARE)
    assert (result.count, round(result.azimuth[0])) == (1, 70)


def test_a_source_without_any_evidence_has_no_narrow_error_bar(propagate):
    tone = propagate(np.sin(2 * np.pi * 1000 * np.arange(RATE) / RATE), RATE, SQUARE, 70, 20)
    result = jt.estimate_sound(tone, RATE, SQUARE, 2, elevation_range=(0, 30))
    assert result.weak[1]
    assert result.azimuth_std[1] > 30


def test_a_talker_and_a_fan_as_loud_are_both_counted(rng, oracle, propagate):
    voice = talker(rng) * np.repeat(rng.random(16) < 0.5, RATE // 8)
    fan = propagate(rng.normal(size=2 * RATE), RATE, SQUARE, 300, 10)
    samples = propagate(voice / voice.std(), RATE, SQUARE, 40, 25) + fan
    result = jt.estimate_sound(samples + 0.03 * rng.normal(size=fan.shape), RATE, SQUARE)
    assert result.signal[:3].tolist() == [1, 2, 0]
    assert oracle.distances(result, [40, 300], [25, 10]).max() < 0.05


@pytest.mark.parametrize(
    ("positions", "azimuth", "elevation"),
    [
        ([(0, -0.05, 0), (0, 0.05, 0)], 50, 0),
        ([(0, y, z) for y in (-0.04, 0.04) for z in (-0.02, 0.02)], 325, -20),
        ([(0, 0, 0), (0.05, 0, 0), (0, 0.05, 0), (0, 0, 0.05)], 130, -50),
    ],
    ids=["pair", "upright", "solid"],
)
def test_every_shape_hears(rng, propagate, positions, azimuth, elevation):
    samples = propagate(talker(rng), RATE, np.array(positions), azimuth, elevation)
    result = jt.estimate_sound(samples + 0.02 * rng.normal(size=samples.shape), RATE, positions)
    assert result.count == 1
    assert (result.azimuth[0], result.elevation[0]) == pytest.approx((azimuth, elevation), abs=1)


def test_many_microphones_take_fewer_bins(rng, propagate):
    positions = np.stack(np.mgrid[:8, :8], -1).reshape(-1, 2) * 0.02
    samples = propagate(rng.normal(size=RATE // 4), RATE, positions, 200, 35)
    result = jt.estimate_sound(samples + rng.normal(size=samples.shape), RATE, positions)
    assert (result.count, round(result.azimuth[0]), round(result.elevation[0])) == (1, 200, 35)
    rings = (jt.Array.uca(count, 2.0) for count in (8, 256))
    few, many = (Spectrum.covering((100, 4000), RATE, RATE, ring) for ring in rings)
    assert many.stop <= few.stop / 3


def test_no_operation_is_one_that_deterministic_cuda_refuses(rng, propagate):
    class Recorder(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            called.add(function.__name__)
            return function(*args, **kwargs or {})

    called = set()
    samples = sum(propagate(talker(rng), RATE, SQUARE, at, 20) for at in (10, 200))
    with Recorder():
        jt.estimate_sound(samples, RATE, SQUARE)
    assert "topk" in called
    assert not called & {"median", "nanmedian", "kthvalue", "bincount", "histc"}


def test_a_pair_listens_above_where_its_ends_alias(rng, propagate):
    pair, spectrum = np.array([(0, -0.05), (0, 0.05)]), np.fft.rfft(talker(rng))
    spectrum[:7000] = 0  # to 3.5 kHz, where the spacing is a wavelength
    result = jt.estimate_sound(propagate(np.fft.irfft(spectrum), RATE, pair, 20, 0), RATE, pair)
    assert (result.count, round(result.azimuth[0]), result.poor_fit) == (1, 20, False)
