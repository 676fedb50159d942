"""WAV as recorders write it, from a file and from a pipe."""

import io
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jade_torch import open_recording

CODES = np.random.default_rng(0).integers(-(2**23), 2**23, (300, 2), dtype="<i4")
SOUND = CODES / np.float32(2**23)
TRAILER = b"LIST\x0c\0\0\0INFOISFT\0\0\0\0"


def wav(data, bits, block_align, size, start=b"RIFF\xff\xff\xff\xffWAVE"):
    description = struct.pack("<IHHIIHH", 16, 1, 2, 8000, 8000 * block_align, block_align, bits)
    return start + b"fmt " + description + b"data" + struct.pack("<I", size) + data


@pytest.fixture(params=["a.wav", "-"])
def read(request, monkeypatch):
    def read(content):
        Path("a.wav").write_bytes(content)
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(content))))
        return np.vstack([piece.samples for piece in open_recording(request.param).pieces(64)])

    return read


@pytest.mark.parametrize("words", [CODES, CODES & 0xFFFFFF, CODES << 8], ids=["sign", "0", "low"])
def test_24_bits_in_four_bytes(read, words):
    assert_array_equal(read(wav(words.tobytes(), 24, 8, 2**31)), SOUND)
    assert_array_equal(read(wav(words.tobytes() + TRAILER, 24, 8, words.nbytes)), SOUND)


def test_bits_that_do_not_fill_their_bytes(read):
    words = (CODES >> 12 << 4).astype("<i2")
    assert_array_equal(read(wav(words.tobytes(), 12, 4, 0)), words / 2**15)


@pytest.mark.parametrize("block_align", [0, 2, 32])
def test_an_impossible_block_align_is_passed_over(read, block_align):
    words = (CODES >> 8).astype("<i2")
    assert_array_equal(read(wav(words.tobytes(), 16, block_align, 0)), words / 2**15)


def test_a_padded_file_that_was_cut(refused):
    Path("a.wav").write_bytes(wav(CODES[:100].tobytes(), 24, 8, CODES.nbytes))
    refused("a.wav", "shorter than it claims")


@pytest.mark.parametrize("magic", [b"RF64", b"BW64"])
@pytest.mark.parametrize(("size", "count"), [(0, 0), (2**64 - 1, 0), (2400, 0), (2400, 300)])
def test_rf64_with_as_much_as_its_writer_knew(read, magic, size, count):
    start = magic + b"\xff\xff\xff\xffWAVEds64" + struct.pack("<IQQQI", 28, 0, size, count, 0)
    data = (CODES << 8).tobytes() + TRAILER * (size == CODES.nbytes)
    assert_array_equal(read(wav(data, 32, 8, 2**32 - 1, start)), SOUND)
