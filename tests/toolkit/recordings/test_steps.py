"""Opening and staging, without the steps that follow them."""

import numpy as np
import pytest

import jade_torch as jt
from jade_torch.toolkit.recordings.opening import open_with_array
from jade_torch.toolkit.recordings.staging import stage

FIVE = jt.Array.uca(5, 0.35)


def samples(staged):
    return np.vstack([stretch.piece.samples for stretch in staged.stream()])


def test_one_opened_file_can_be_staged_in_several_ways_and_read_again(tmp_path):
    y = np.exp(0.5j * np.pi * np.arange(4000))[:, None] * FIVE.steering(60, 20) + 2
    np.savez(tmp_path / "y.npz", snapshots=y, positions_m=FIVE.positions, frequency_hz=3e8, fs=1e3)
    opened = open_with_array(tmp_path / "y.npz")
    assert (opened.unit, opened.carrier) == ("metres", 3e8)

    next(stage(opened).stream())  # a look at the start takes nothing from a later pass
    np.testing.assert_array_equal(samples(stage(opened)), y)
    np.testing.assert_allclose(samples(stage(opened, remove_dc=True)), y - 2, atol=1e-9)
    np.testing.assert_allclose(abs(samples(stage(opened, band=(200, 300)))), 1, atol=1e-3)


def test_a_covariance_takes_no_stage(tmp_path):
    np.savez(tmp_path / "r.npz", covariance=np.eye(5, dtype=complex))
    with pytest.raises(ValueError, match="does not apply to the covariance"):
        stage(open_with_array(tmp_path / "r.npz", FIVE), remove_dc=True)


def test_a_window_that_is_left_out_is_noted_and_the_array_is_described(tmp_path):
    y, hertz = FIVE.steering(np.full(40, 60), 20), np.repeat([3e8, 4e8], [30, 10])
    np.savez(tmp_path / "y.npz", snapshots=y, positions_m=FIVE.positions, frequency_hz=hertz)
    estimates = jt.estimate_recording(tmp_path / "y.npz", window=20)
    assert estimates.describe() == "5 sensors, lengths in metres"
    assert [result.start for result in estimates] == [0]
    assert "the frequency changes" in estimates.notes[0]
    assert "radius 0.35 m" in estimates.describe()
