"""Bands, windows and tracks, from Python."""

import tracemalloc

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

import jade_torch as jt
from jade_torch.estimation.result import joined
from jade_torch.toolkit.readers import Piece, Recording
from jade_torch.toolkit.recordings.staging import Channel, numbered
from jade_torch.toolkit.recordings.windows import Windows

FIVE, RATE = jt.Array.uca(5, 0.35), 1e6
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=50)


def recording(y, hertz=None, passes=None):
    def read(size):
        if passes is not None:
            passes.append(size)
        for start in range(0, len(y), 3000):
            rows = y[start : start + 3000]
            yield Piece(rows, None if hertz is None else np.full(len(rows), hertz))

    return Recording("snapshots", y.shape[1], len(y), read, sample_rate=RATE)


def run(*arguments, **options):
    return joined(list(jt.estimate_recording(*arguments, **options).batches()))


def carrier(hertz, length):
    return np.exp(2j * np.pi * hertz / RATE * np.arange(length))[:, None]


def in_pieces(rows, cuts):
    return numbered(Piece(part) for part in np.split(rows, sorted(cuts)))


@seeded
@given(st.integers(1, 40), st.integers(1, 50), st.sets(st.integers(1, 99), max_size=8))
def test_windows_do_not_depend_on_how_the_samples_arrive(length, hop, cuts):
    rows = np.arange(100)[:, None]
    found = [w for ready in Windows(length, hop).cut(in_pieces(rows, cuts)) for w in ready]
    expected = [(s, list(range(s, s + length))) for s in range(0, 101 - length, hop)]
    assert [(start, piece.samples[:, 0].tolist()) for start, piece in found] == expected


@seeded
@given(st.integers(1, 40), st.integers(1, 50), st.sets(st.integers(1, 99), max_size=8))
def test_windows_too_long_to_join_hold_the_same_rows(length, hop, cuts):
    def rows_of(pieces):
        return [row for piece in pieces for row in piece.samples[:, 0]]

    stream = in_pieces(np.arange(100)[:, None], cuts)
    found = filter(None, Windows(length, hop).digested(stream, rows_of, width=2**20))
    assert [*found] == [(s, list(range(s, s + length))) for s in range(0, 101 - length, hop)]


def test_a_long_window_takes_the_memory_of_combining(rng, gaussian):
    y = np.tile(gaussian(rng, 3000, 1) * FIVE.steering(60, 20), (200, 1))
    peaks = []
    for how in (
        {"combine": True},
        {"combine": True},
        {"window": 500_000},
    ):  # the first fills caches
        tracemalloc.start()
        assert run(recording(y), FIVE, **how).azimuth[0, 0] == pytest.approx(60)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + y.nbytes / 20


@seeded
@given(st.sets(st.integers(1, 1999), max_size=6))
def test_the_channel_is_a_convolution_however_the_samples_arrive(cuts):
    rows = np.random.default_rng(0).normal(size=(2000, 4)).view(complex)
    channel = Channel.of((1e5, 2.4e5), RATE, None, None)
    found = np.vstack([stretch.piece.samples for stretch in channel.select(in_pieces(rows, cuts))])
    expected = np.convolve(rows[:, 1], channel.taps, "valid")[:: channel.step]
    np.testing.assert_allclose(found[:, 1], expected, atol=1e-12)


@pytest.mark.parametrize("band", [(-420e3, -400e3), (9.58e6, 9.6e6)])
@pytest.mark.parametrize("how", [{"combine": True}, {"window": "10ms"}])
def test_a_channel_has_its_own_wavelength_and_hides_a_stronger_one(rng, gaussian, band, how):
    def station(offset, *toward):
        array = jt.Array(10 * FIVE.positions * 3, 299792458 / (1e7 + offset))
        return carrier(offset, 40_000) * array.steering(*toward)

    y = station(-410e3, 60, 20) + 100 * station(-397e3, 200, 5) + 0.1 * gaussian(rng, 40_000, 5)
    found = run(recording(y, 1e7), 30 * FIVE.positions, band=band, **how)
    assert found.count.tolist() == [1] * (4 if "window" in how else 1)
    np.testing.assert_allclose(found.azimuth[:, 0], 60, atol=0.1)
    np.testing.assert_allclose(found.elevation[:, 0], 20, atol=0.5)
    np.testing.assert_allclose(abs(found.amplitude[:, 0]), 1, atol=0.01)


@pytest.mark.parametrize("how", [{"combine": True}, {"window": 2000}, {}])
def test_an_offset_is_pointed_out_and_removed(rng, gaussian, how):
    y = carrier(1e5, 4000) * FIVE.steering(60, 20) + 0.01 * gaussian(rng, 4000, 5) + 2j
    y = y if how else y[:100]
    for remove_dc in (False, True):
        estimates = jt.estimate_recording(recording(y), FIVE, remove_dc=remove_dc, **how)
        counts = [int(result.count) for result in estimates]
        assert np.median(counts) == 2 - remove_dc
        assert any("remove_dc=True" in note for note in estimates.notes) != remove_dc


@pytest.mark.parametrize(
    "array", [jt.Array.ula(5), jt.Array(FIVE.positions, elevation_range=(-90, 0))]
)
def test_an_offset_is_pointed_out_wherever_the_array_faces(rng, gaussian, array):
    y = carrier(1e5, 400) * array.steering(60, -20) + 0.01 * gaussian(rng, 400, 5) + 2j
    estimates = jt.estimate_recording(recording(y), array, combine=True)
    assert [result.count for result in estimates] == [2]
    assert "straight ahead is constant" in estimates.notes[0]


def test_windows_are_read_once_and_agree_with_single_estimates(rng, gaussian):
    gains = np.repeat([[1, 0], [0, 0], [1, 1], [0.05, 0], [1, 1], [0, 1]], 1000, 0)
    y = gains * gaussian(rng, 6000, 2) @ FIVE.steering([60, 200], [20, 50])
    y, passes = y + 0.1 * gaussian(rng, 6000, 5), []
    found = run(recording(y, passes=passes), FIVE, window=1000)
    assert (len(passes), found.count.tolist()) == (1, [1, 0, 2, 1, 2, 1])
    np.testing.assert_allclose(found.time, (np.arange(6) + 0.5) / 1000)
    for result, rows in zip(found, np.split(y, 6), strict=True):
        alone = jt.estimate(rows, FIVE, combine=True)
        np.testing.assert_allclose(result.uv[:2], alone.uv[:2], atol=1e-6)
        np.testing.assert_allclose(result.azimuth_std[:2], alone.azimuth_std[:2], rtol=1e-4)


def test_tracks_cross_north_pass_each_other_and_outlive_a_silence(rng, gaussian, ring):
    steps = np.arange(40)
    azimuth, elevation = np.c_[300 + 3 * steps, 60 - 3 * steps], np.array([30, 38])
    levels = np.c_[1 + 0.5 * np.sin(steps), (steps < 5) | (steps > 7)]
    y = (gaussian(rng, 40, 50, 2) * levels[:, None]) @ ring.steering(azimuth, elevation)
    found = run(recording((y + 0.02 * gaussian(rng, *y.shape)).reshape(-1, 16)), ring, window=50)
    assert set(found.track.ravel()) == {0, 1, 2}
    for track in (1, 2):
        assert np.ptp(found.elevation[found.track == track]) < 2


def test_every_shape_follows_a_source_and_takes_a_leap_for_another(rng, gaussian, layout):
    array = jt.Array(layout)
    y = gaussian(rng, 6, 50, 1) * array.steering([-8, -4, 0, 4, 42, 42], 10)[:, None]
    y = (y + 0.01 * gaussian(rng, *y.shape)).reshape(300, -1)
    assert run(recording(y), array, 1, window=50).track[:, 0].tolist() == [1, 1, 1, 1, 2, 2]


def test_a_track_goes_on_where_a_view_moves_a_lines_report_to_its_back(rng, gaussian):
    array = jt.Array.ula(8, azimuth_range=(0, 200))
    y = gaussian(rng, 4, 50, 1) * array.steering([6, 2, -2, -6], 0)[:, None]
    found = run(recording(y.reshape(200, 8)), array, 1, window=50)
    np.testing.assert_allclose(found.azimuth[:, 0], [6, 2, 182, 186], atol=0.01)
    assert found.track[:, 0].tolist() == [1] * 4


def test_a_walking_talker_is_one_track_and_a_distant_one_another(rng, propagate, tmp_path):
    positions, azimuths = jt.Array.uca(6, 0.046, 0.1).positions, [350, 355, 0, 5, 10, 150, 150, 20]
    steps = [propagate(rng.normal(size=4000), 16000, positions, at, 20) for at in azimuths]
    steps[2] *= 0
    soundfile.write(tmp_path / "a.wav", 0.1 * np.vstack(steps), 16000)
    estimates = jt.estimate_recording(tmp_path / "a.wav", positions, window="0.25s")
    found = list(estimates)
    assert [result.track[0] for result in found] == [1, 1, 0, 1, 1, 2, 2, 1]
    assert found[-1].azimuth[0] == pytest.approx(20, abs=0.3)
    _, top, _ = estimates.plot(heading=90).axes
    lines = {line.get_label(): line.get_xydata() for line in top.lines}
    np.testing.assert_allclose(lines["track 2"], [[1.375, 300], [1.625, 300]], atol=0.3)


def test_a_dropout_does_not_end_the_run(rng, gaussian):
    y = gaussian(rng, 300, 1) * FIVE.steering(60, 20)
    y[100:200, 2:] = 0
    assert run(recording(y), FIVE, window=100).count.tolist() == [1, 0, 1]


def test_an_endless_run_keeps_a_bounded_plot(monkeypatch):
    monkeypatch.setattr("jade_torch.toolkit.recordings.reporting._MOST_PLOTTED", 100)
    azimuth = np.linspace(0, 350, 2500)
    estimates = jt.estimate_recording(recording(FIVE.steering(azimuth, 30)), FIVE, 1)
    assert sum(map(len, estimates.batches())) == 2500
    when, drawn = estimates.plot().axes[1].lines[0].get_data()
    assert 100 <= len(when) <= 200
    np.testing.assert_allclose(drawn[1:], azimuth[when][1:], atol=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"window": 0}, "whole number of samples"),
        ({"window": 0.5}, "such as 0.5s"),
        ({"window": 10**12}, "at most"),
        ({"window": 5000}, "no whole window"),
        ({"hop": 10}, "add `window=`"),
        ({"band": (0, 6e5)}, "add `frequency="),
        ({"band": (0, 100)}, "too narrow"),
        ({"channels": [0, 1]}, "open already"),
    ],
)
def test_bad_options_name_their_cure(options, cause):
    with pytest.raises(ValueError, match=cause):
        run(recording(np.ones((4000, 5), complex)), FIVE, **options)
