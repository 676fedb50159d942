import json
from dataclasses import replace

import numpy as np
import pytest
import sigmf
import soundfile
import torch
from scipy.signal import lfilter

import jade_torch as jt

RATE, RING = 16000, jt.Array.uca(8, 0.5)
MICROPHONES = jt.Array.uca(6, 0.046, 0.1).positions


def talk(rng, seconds):
    bursts = np.repeat(rng.random(8 * seconds) > 0.35, RATE // 8)
    return lfilter([1], [1, -0.8], rng.normal(size=len(bursts))) * bursts


def likeness(first, second):
    return abs(np.vdot(first, second)) / np.linalg.norm(first) / np.linalg.norm(second)


def test_signals_come_back_as_they_were_at_the_origin(rng, gaussian):
    array, sent = (
        jt.Array(RING.positions + np.array([3.3, 1]), distance=(1, 9)),
        gaussian(rng, 50, 2),
    )
    sent *= [1, 0.5]
    y = torch.tensor(sent @ array.steering([40, 130], 20, [2, 3]))
    y[:, 4] = 0
    apart = jt.separate(y, array, jt.estimate(y, array, combine=True))
    torch.testing.assert_close(apart, torch.tensor(sent), atol=1e-3, rtol=0)


def test_a_lone_sound_passes_unchanged(rng, propagate):
    sound = talk(rng, 10)[:150_001]
    samples = propagate(np.pad(sound, (0, 1)), RATE, MICROPHONES, 70, 20)[:-1]
    result = jt.estimate_sound(samples[:RATE], RATE, MICROPHONES)
    (own,) = jt.separate_sound(samples, RATE, MICROPHONES, result).T
    assert np.linalg.norm(own - sound) < 0.03 * np.linalg.norm(sound)


def test_two_talkers_are_parted(rng, propagate):
    voices = {azimuth: talk(rng, 2) for azimuth in (40, 130)}
    samples = sum(propagate(voice, RATE, MICROPHONES, at, 20) for at, voice in voices.items())
    samples += 0.02 * rng.normal(size=samples.shape)
    result = jt.estimate_sound(samples, RATE, MICROPHONES, 2)
    apart = jt.separate_sound(samples, RATE, MICROPHONES, result)[:, result.azimuth.argsort()]
    assert min(map(likeness, apart.T, voices.values())) > 0.97


def test_two_voices_in_unison_do_not_cancel_each_other(rng, propagate):
    pitch = 2 * np.pi * 200 * np.arange(2 * RATE) / RATE
    voices = {
        azimuth: sum(np.cos(k * pitch + rng.uniform(0, 6)) / k for k in range(2, 15))
        for azimuth in (40, 200)
    }
    samples = sum(propagate(voice, RATE, MICROPHONES, at, 20) for at, voice in voices.items())
    samples += 0.003 * rng.normal(size=samples.shape)
    truth = jt.estimate(RING.steering([40, 200], 20).T @ [1, 0.5], RING, 2)
    apart, sent = jt.separate_sound(samples, RATE, MICROPHONES, truth), np.array([*voices.values()])
    assert np.linalg.norm(apart.T - sent) < 0.1 * np.linalg.norm(sent)


def test_results_that_are_no_windows_are_refused(rng, gaussian):
    y = gaussian(rng, 5, 1) * RING.steering(40, 20)
    with pytest.raises(ValueError, match="one estimate"):
        jt.separate(y, RING, jt.estimate(y, RING))


def test_tracks_get_files_and_a_talker_who_pauses_keeps_one(jade, tmp_path, rng, propagate):
    turns = [(40, talk(rng, 2)), (200, talk(rng, 6)), (40, talk(rng, 2))]
    samples = np.concatenate([propagate(voice, RATE, MICROPHONES, at, 20) for at, voice in turns])
    soundfile.write(
        tmp_path / "s.wav", 0.05 * samples + 1e-3 * rng.normal(size=samples.shape), RATE
    )
    words = "estimate s.wav --uca 6 --radius 0.046 --window 0.5s --signals out"
    said = jade(words).err
    assert "track 1, first at azimuth 40°, was heard from 0.0 to 2.0 s, 8.0 to 10.0 s" in said
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "track-1.wav",
        "track-2.wav",
    ]
    first, rate = soundfile.read(tmp_path / "out/track-1.wav")
    assert rate == RATE
    assert likeness(first, np.r_[turns[0][1], np.zeros(6 * RATE), turns[2][1]]) > 0.97
    assert "exists" in jade(words).err
    np.testing.assert_array_equal(soundfile.read(tmp_path / "out/track-1.wav")[0], first)


@pytest.fixture
def stations(tmp_path, rng, gaussian):
    carriers = np.exp(2j * np.pi * np.arange(30_000)[:, None] * [-0.2, 0.1])
    y = carriers @ RING.steering([300, 160], 20) + 0.1 * gaussian(rng, 30_000, 8)
    np.save(tmp_path / "y.npy", y)
    return y


BANDS = [(-210, -190), (90, 110)]


def test_several_bands_give_what_each_gives_alone_from_a_stream_read_once(stations):
    how = {"array": RING, "sample_rate": 1000, "window": 10_000}
    together = list(jt.estimate_recording(iter(np.split(stations, 10)), band=BANDS, **how))
    for band in BANDS:
        alone = [r.azimuth[0] for r in jt.estimate_recording(stations, band=band, **how)]
        assert [r.azimuth[0] for r in together if r.band == band] == pytest.approx(alone)
    assert {(r.band, int(r.track[0])) for r in together} == {(BANDS[0], 1), (BANDS[1], 2)}


def test_the_command_gives_each_band_its_estimate_and_its_signal(jade, stations, tmp_path):
    words = "estimate y.npy --uca 8 --radius 0.5 --sample-rate 1000 --band=-210,-190 --band 90,110"
    found = json.loads(jade(f"{words} --combine --format json --signals out").out)["estimates"]
    assert [(e["band"], round(e["sources"][0]["azimuth"])) for e in found] == [
        ([-210, -190], 300),
        ([90, 110], 160),
    ]
    assert abs(np.load(tmp_path / "out/signal-1-band-2.npy")) == pytest.approx(1, abs=0.03)
    assert jade(f"{words} --combine --format csv").out.splitlines()[2].endswith(",90.0,110.0")
    assert "add --combine or --window" in jade(f"{words} --signals other").err
    assert "no whole window" in jade(f"{words} --window 99999").err


SIX = jt.Array.uca(6, 0.046).positions


@pytest.mark.parametrize(("dtype", "level"), [("i2", 2000 / 2**15), ("f8", 2000 / 2**12)])
def test_a_sound_of_large_numbers_is_written_within_full_scale(
    dtype, level, tmp_path, rng, propagate
):
    samples = 2000 * propagate(rng.uniform(-1.7, 1.7, 16000), 16000, SIX, 70, 20)
    list(jt.estimate_recording(samples.astype(dtype), SIX, 1, sample_rate=16000, signals=tmp_path))
    sound = soundfile.read(tmp_path / "signal-1.wav")[0]
    assert abs(sound).max() < 1
    assert sound.std() == pytest.approx(level, rel=0.1)


@pytest.mark.parametrize("band", [None, (2.9e5, 3.3e5)])
def test_a_radio_signal_keeps_its_rate_its_frequency_and_its_date(band, tmp_path):
    ring = jt.Array.uca(5, 0.35)
    y = np.outer(np.exp(2j * np.pi * 0.305 * np.arange(20_000)), ring.steering(40, 10))
    known = {"frequency": 3e8, "sample_rate": 1e6, "start_time": "2026-01-02T03:04:05Z"}
    list(
        jt.estimate_recording(
            y, ring.positions, 1, combine=True, band=band, signals=tmp_path, **known
        )
    )
    written = sigmf.fromfile(str(tmp_path / "signal-1.sigmf-meta"))
    samples, (capture,) = written.read_samples(), written.get_captures()
    np.testing.assert_array_equal(samples, np.load(tmp_path / "signal-1.npy"))
    tone = np.angle(samples[101] / samples[100]) / (2 * np.pi) * written.sample_rate
    assert capture["core:frequency"] + tone == pytest.approx(3e8 + 3.05e5, abs=1)
    assert capture["core:datetime"].startswith("2026-01-02T03:04:05.00")


@pytest.mark.parametrize("room", [20_000, 64_020])
def test_a_full_disk_is_named_and_leaves_nothing(room, tmp_path, rng, propagate):
    resource = pytest.importorskip("resource")
    samples, before = (
        propagate(rng.normal(size=16000), 16000, SIX, 70, 20),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    estimates = jt.estimate_recording(samples, SIX, 1, sample_rate=16000, signals=tmp_path)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        with pytest.raises(ValueError, match="make room"):
            list(estimates)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert not any(tmp_path.iterdir())


def test_a_run_that_is_killed_leaves_nothing_in_the_folder(tmp_path, rng, propagate):
    samples = propagate(rng.normal(size=48000), 16000, SIX, 70, 20)
    results = iter(
        jt.estimate_recording(samples, SIX, sample_rate=16000, window="1s", signals=tmp_path)
    )
    assert [next(results).count for _ in range(3)] == [1, 1, 1]
    assert not any(tmp_path.iterdir())
    assert next(results, None) is None
    assert [path.name for path in tmp_path.iterdir()] == ["track-1.wav"]


def test_a_column_for_each_of_very_many_tracks_is_refused(ring):
    one = jt.estimate(ring.steering(40, 30), ring, 1)
    results = [
        replace(one, start=np.array(n), track=np.array([1 + n])) for n in range(0, 2000, 500)
    ]
    with pytest.raises(ValueError, match="signals="):
        jt.separate(np.ones((50_000, 16), complex), ring, results)
