"""Tracks for a program that makes its own estimates."""

import numpy as np
import pytest
import torch

import jade_torch as jt


@pytest.fixture
def passing(ring):
    """Snapshots (40, 16) of two sources that move, and take turns to be the stronger."""
    frame = np.arange(40)
    second = (1 + 0.4 * (-1) ** frame)[:, None] * ring.steering(200 - 2 * frame, 50)
    return ring.steering(340 + 2 * frame, 25) + 1j * second


@pytest.mark.parametrize("convert", [np.asarray, torch.tensor])
def test_frames_and_batches_give_the_same_tracks(ring, passing, convert):
    results, times = jt.estimate(convert(passing), ring), convert(0.1 * np.arange(40))
    whole, tracker = jt.Tracker().update(results, time=times), jt.Tracker()
    each = [tracker.update(one, time=t).track for one, t in zip(results, times, strict=True)]
    assert type(whole.track) is type(each[0]) is type(results.azimuth)
    assert [track.tolist() for track in each] == whole.track.tolist()
    assert whole.track[:, :3].tolist() == [[1, 2, 0], [2, 1, 0]] * 20
    assert results.track is None


def test_a_recordings_windows_get_the_tracks_that_they_had(ring, passing, tmp_path):
    np.save(tmp_path / "y.npy", passing)
    tracker = jt.Tracker()
    for result in jt.estimate_recording(tmp_path / "y.npy", ring, 2, window=1, sample_rate=10):
        assert tracker.update(result).track.tolist() == result.track.tolist()


@pytest.mark.parametrize(("last", "track"), [(0.2, 1), (4, 1), (60, 2), (None, 1)])
def test_a_track_ends_after_a_long_silence(ring, last, track):
    result, tracker = jt.estimate(ring.steering(40, 30), ring, 1), jt.Tracker()
    numbers = [tracker.update(result, time=t).track[0] for t in (0, 0.1, 0.2, last)]
    assert numbers == [1, 1, 1, track]


def test_wrong_calls_are_refused_and_leave_the_tracker_as_it_was(ring, passing):
    results, tracker = jt.estimate(passing[:4], ring, 2), jt.Tracker()
    tracker.update(results[0], time=1)
    for result, time, cause in [
        (passing, 2, "expected a Result"),
        (results, 2, r"`time` of shape \(4,\)"),
        (results, [2, 3, 5, 4], "backward"),
        (results[1], 0.5, "backward"),
        (results[1], np.nan, "finite"),
        (results[1], "now", "in seconds"),
        (jt.estimate(passing.reshape(2, 20, 16), ring, 2), None, r"shape \(2, 20\)"),
    ]:
        with pytest.raises(ValueError, match=cause):
            tracker.update(result, time=time)
    assert tracker.update(results[1], time=1.1).track.tolist() == [2, 1]
    with pytest.raises(ValueError, match="`hop=`"):
        jt.Tracker(hop=0)


@pytest.mark.parametrize(("time", "clock"), [(None, "snapshot"), (np.arange(40), "time (s)")])
def test_tracks_are_plotted_with_or_without_times(ring, passing, time, clock):
    axes = jt.plot_sky(jt.Tracker().update(jt.estimate(passing, ring, 2), time), ring).axes
    assert clock in [ax.get_xlabel() for ax in axes]
    assert "track 2" in [text for ax in axes for text in ax.get_legend_handles_labels()[1]]
