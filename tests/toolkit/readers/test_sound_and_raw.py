from pathlib import Path

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_array_equal

from jade_torch import open_recording

SOUND = np.random.default_rng(0).integers(-(2**15), 2**15, (500, 6), dtype=np.int16)
SCALED = SOUND / np.float32(2**15)
CONTAINERS = [("a.wav", "WAV"), ("a.wav", "WAVEX"), ("a.wav", "RF64"), ("a.flac", "FLAC")]


@pytest.mark.parametrize(("name", "container"), CONTAINERS)
def test_sound(load, refused, name, container):
    soundfile.write(name, SOUND, 16000, format=container)
    recording = open_recording(name)
    assert (recording.kind, recording.sample_rate) == ("sound", 16000)
    assert_array_equal(load(name, sensors=4, channels=range(1, 5)), SCALED[:, 1:5], strict=True)
    refused(name, "6 channels for 4 sensors.*`channels=`", sensors=4)
    refused(name, "fixed layout", covariance=True)


@pytest.mark.parametrize(("name", "container"), CONTAINERS)
def test_truncated_sound(refused, name, container):
    soundfile.write(name, SOUND, 16000, format=container)
    Path(name).write_bytes(Path(name).read_bytes()[:-1200])
    refused(name, "shorter than it claims")


def test_wav_written_to_a_pipe(load):
    soundfile.write("a.wav", SOUND, 16000)
    content = Path("a.wav").read_bytes()
    Path("a.wav").write_bytes(content[:40] + b"\xff" * 4 + content[44:])
    assert_array_equal(load("a.wav"), SCALED)


def test_one_sound_file_for_each_microphone(load, refused):
    for name, channel, rate in (("a.wav", 0, 16000), ("b.wav", 1, 16000), ("c.wav", 2, 8000)):
        soundfile.write(name, SOUND[:, channel], rate)
    assert_array_equal(load(["b.wav", "a.wav"]), SCALED[:, [1, 0]])
    refused(["a.wav", "c.wav"], "sample rates differ")
    refused("a.wav", "one channel")


def test_raw_channels(snapshots, load):
    expected = snapshots.astype(np.complex64)
    names = [f"ch{channel}.cf32" for channel in range(16)]
    for name, channel in zip(names, expected.T, strict=True):
        channel.tofile(name)
    assert_array_equal(load(names), expected, strict=True)
    assert open_recording(names).notes == ()
    assert "not the order of their numbers" in open_recording(sorted(names)).notes[0]

    expected[:14, 5].tofile(names[5])
    assert_array_equal(load(names), expected[:14])
    assert open_recording(names).notes == ("cut to the shortest file: 14 of 30 rows",)


@pytest.mark.parametrize(
    ("content", "pattern"),
    [
        (bytes(20), "ends inside a sample"),
        (SOUND // 256, "does not look like complex64"),
        (np.sin(SOUND / 7), "does not look like complex64"),
        (b"1+2i,3+4i,5+67i\n" * 4, "is text"),
    ],
    ids=["cut", "int16", "float64", "text"],
)
def test_files_that_are_not_complex64(refused, content, pattern):
    np.ones(4, np.complex64).tofile("a.bin")
    Path("b.bin").write_bytes(bytes(content))
    refused(["a.bin", "b.bin"], f"^b.bin: {pattern}")


@pytest.mark.parametrize("name", ["a.aiff", "a.w64", "a.caf", "a.au", "a.ogg", "a.nist"])
def test_whatever_libsndfile_reads(load, name):
    soundfile.write(name, SOUND, 16000)
    expected = soundfile.read(name, dtype="float32")[0]
    assert_array_equal(load(name), expected)
    assert_array_equal(load(Path(name).rename("no suffix")), expected)


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"])
def test_a_wav_that_was_never_closed(load, subtype):
    soundfile.write("a.wav", SCALED, 16000, subtype)
    expected = soundfile.read("a.wav", dtype="float32")[0]
    head, _, rest = Path("a.wav").read_bytes().partition(b"data")
    Path("a.wav").write_bytes(head + b"data" + bytes(4) + rest[4:-1])
    assert_array_equal(load("a.wav"), expected[:-1])


def test_a_flac_of_unknown_length(load):
    soundfile.write("a.flac", np.tile(SOUND, (21, 1)), 16000)
    content = bytearray(Path("a.flac").read_bytes())
    content[22:26] = bytes(4)  # the number of samples, in STREAMINFO
    Path("a.flac").write_bytes(content)
    assert_array_equal(load("a.flac"), np.tile(SCALED, (21, 1)))


def test_one_raw_file_is_interleaved(load, refused):
    SOUND.astype(">i2").tofile("a.dump")
    options = {"sample_type": "ri16_be", "sample_rate": 8000}
    assert_array_equal(load("a.dump", sensors=6, **options), SCALED)
    refused("a.dump", "num_channels=", sensors=4, channels=range(1, 5), **options)
    assert_array_equal(
        load("a.dump", channels=[4, 1], num_channels=6, **options), SCALED[:, [4, 1]]
    )
    SOUND.tofile("a.cs16")
    assert_array_equal(load("a.cs16", sensors=3), SCALED.view(np.complex64))
    assert "another number of channels" in open_recording("a.cs16", sensors=7).notes[-1]
