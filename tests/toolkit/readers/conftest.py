import warnings

import numpy as np
import pytest

from jade_torch import open_recording


@pytest.fixture(autouse=True)
def scratch_directory(tmp_path, monkeypatch):
    """Run each test in an empty directory, and fail it on any warning."""
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(action="error"):
        yield


@pytest.fixture
def snapshots():
    """30 snapshots of 16 sensors."""
    return np.random.default_rng(0).standard_normal((30, 32)).view(complex)


@pytest.fixture(scope="session")
def load():
    """All of a file's samples, checked against what the recording promises."""

    def load(paths, **options):
        recording = open_recording(paths, **options)
        pieces = [piece.samples for piece in recording.pieces(7)]
        samples = np.concatenate(pieces)
        assert samples.shape[1] == recording.num_channels
        if recording.kind != "covariance":
            assert len(samples) == recording.length
            assert max(map(len, pieces)) <= 7
        np.testing.assert_array_equal(np.vstack([p.samples for p in recording.pieces()]), samples)
        return samples

    return load


@pytest.fixture(scope="session")
def frequencies():
    def frequencies(paths, **options):
        pieces = open_recording(paths, **options).pieces(7)
        return np.concatenate([piece.frequency_hz for piece in pieces]).tolist()

    return frequencies


@pytest.fixture(scope="session")
def refused(load):
    """Assert that reading fails with one line that names a file and matches a pattern."""

    def refused(paths, pattern, **options):
        with pytest.raises(ValueError, match=pattern) as caught:
            load(paths, **options)
        assert "\n" not in str(caught.value)
        assert str(caught.value).startswith(paths if isinstance(paths, str) else tuple(paths))

    return refused
