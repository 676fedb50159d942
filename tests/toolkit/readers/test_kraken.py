import io
import struct
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jade_torch import open_recording

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)
SAMPLES = np.arange(200, dtype=np.float32).view(np.complex64).reshape(20, 5)


def frame(samples, frame_type=0, flags=(1, 1), frequency=433_000_000, clipped=0, depth=32):
    """Build a frame from the header's byte offsets, independently of the reader's layout."""
    header = bytearray(1024)
    length, num_channels = samples.shape
    words = {0: 0x2BF7B95A, 4: frame_type, 28: num_channels, 64: length, 100: depth, 104: clipped}
    for offset, value in (words | {236: flags[0], 240: flags[1], 1020: 7}).items():
        struct.pack_into("<I", header, offset, value)
    struct.pack_into("<Q", header, 40, frequency)
    return bytes(header) + samples.T.tobytes()


def write(*frames, name="a.iqf"):
    Path(name).write_bytes(b"".join(frames))
    return name


def test_only_synchronised_data_is_kept(load, frequencies):
    frames = [
        frame(SAMPLES, frame_type=3, clipped=1),
        frame(SAMPLES[:0], frame_type=1),
        frame(SAMPLES[:12], clipped=0b100),
        frame(SAMPLES, flags=(1, 0)),
        frame(SAMPLES, frame_type=3),
        frame(SAMPLES[12:], frequency=5_800_000_000),
    ]
    names = [write(content, name=f"{n}.iqf") for n, content in enumerate(frames)]
    for paths in (write(*frames), names):
        assert_array_equal(load(paths), SAMPLES, strict=True)
        assert frequencies(paths) == [433e6] * 12 + [5.8e9] * 8
        assert open_recording(paths).notes == (
            "skipped 4 of 6 frames: 2 calibration, 1 dummy, 1 not synchronised",
            "channel 2 clipped in 1 of 2 frames used",
        )


def test_eight_bit_samples_are_centred(load):
    pairs = np.array([[255, 0, 0, 255]], np.uint8).view(np.uint16)
    assert load(write(frame(pairs, depth=8))).tolist() == [[1 - 1j, -1 + 1j]]


@pytest.mark.parametrize(
    ("content", "pattern"),
    [
        (frame(SAMPLES, frame_type=3), r"no synchronised data \(1 calibration\)"),
        (frame(SAMPLES) + frame(SAMPLES[:, :4]), "differ in their channels"),
        (frame(SAMPLES) + bytes(99) + b"junk", "no Heimdall frame where frame 2 belongs"),
        (frame(SAMPLES, depth=16), "damaged header"),
        (frame(SAMPLES)[:64] + b"\xff" * 4 + frame(SAMPLES)[68:], "shorter than it claims"),
    ],
    ids=["calibration", "channels", "sync word", "depth", "absurd length"],
)
def test_bad_frames(refused, content, pattern):
    refused(write(content), pattern)


@pytest.mark.parametrize("padding", [3, 2**18])
def test_the_recorders_padding_is_passed_over(load, padding):
    padded = frame(SAMPLES) + bytes(padding)
    assert_array_equal(
        load([write(padded), write(padded, padded, name="b.iqf")]), np.tile(SAMPLES, (3, 1))
    )


@seeded
@given(st.lists(st.tuples(st.integers(0, 4), st.booleans(), st.integers(0, 20)), max_size=8))
def test_any_mix_of_frames(load, mix):
    frames = [frame(SAMPLES[:length], kind, (locked, 1)) for kind, locked, length in mix]
    kept = [SAMPLES[:length] for kind, locked, length in mix if kind == 0 and locked]
    assert_array_equal(load(write(*frames, frame(SAMPLES))), np.vstack([*kept, SAMPLES]))


@seeded
@given(st.integers(1, len(frame(SAMPLES)) - 1))
def test_any_cut_is_refused(refused, length):
    refused(write(frame(SAMPLES), frame(SAMPLES)[:length]), "shorter than|no Heimdall frame")


def test_frames_on_a_pipe_skip_calibration_and_end_at_a_cut(monkeypatch):
    data = bytearray(frame(SAMPLES))
    struct.pack_into("<Q", data, 56, 1_200_000)
    content = frame(SAMPLES, frame_type=3) + data + bytes(5000) + data + data[:-1]
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(content))))
    recording = open_recording("-")
    assert (recording.length, recording.sample_rate) == (None, 1.2e6)
    assert_array_equal([piece.samples for piece in recording.pieces()], [SAMPLES] * 2)
