"""Damaged bytes end in a `ValueError` about the file, or in samples: never in anything else."""

import io
import json
import struct
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from jade_torch import open_recording
from jade_torch.toolkit.readers import read_directions, read_positions

Y = np.arange(60, dtype=np.float32).view(np.complex64).reshape(10, 3)


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def kraken():
    header = bytearray(1024)
    for offset, value in {0: 0x2BF7B95A, 28: 3, 56: 48000, 64: 10, 100: 32, 236: 1, 240: 1}.items():
        struct.pack_into("<I", header, offset, value)
    return 2 * (bytes(header) + Y.T.tobytes() + bytes(50))


WAV = written(lambda file: soundfile.write(file, Y.real / 99, 8000, format="WAV"))
FIELDS = {"core:datatype": "cf32_le", "core:num_channels": 3, "core:sample_rate": 8e3}
CAPTURES = [{"core:sample_start": 0, "core:frequency": 1e9}, {"core:sample_start": 5}]
FILES = {
    "a.npy": written(lambda file: np.save(file, Y)),
    "a.npz": written(lambda file: np.savez(file, y=Y.T, frequency_hz=1e9)),
    "a.csv": written(lambda file: np.savetxt(file, Y, "%g", delimiter=",")),
    "a.cf32": Y.tobytes(),
    "a.iqf": kraken(),
    "a.wav": WAV[:40] + bytes(4) + WAV[44:],
    "a.sigmf-meta": json.dumps({"global": FIELDS, "captures": CAPTURES}).encode(),
    "piped.wav": WAV,
    "piped.iqf": kraken(),
    "positions.csv": b"x_mm,y_mm\n10,0\n0,10\n-10,0\n",
    "positions.xml": b"<a>" + b'<pos x="1" y="2" z="0"/>' * 3 + b"</a>",
    "positions.cfg": b"general: { mics = ( { mu = (1.0, 2.0, 0.0); }, { mu = (0, 1, 0); } ); };",
    "directions.csv": b"azimuth,elevation\n10,20\n30,40\n",
}


def read(name, content):
    Path(name).write_bytes(content)
    Path("a.sigmf-data").write_bytes(Y.tobytes())
    if name.startswith(("positions", "directions")):
        return (read_positions if name[0] == "p" else read_directions)(name)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(content))))
        recording = open_recording("-" if "piped" in name else name, sensors=3)
        return [row for piece in recording.pieces(4) for row in piece.samples]


@pytest.mark.parametrize("name", FILES)
def test_the_undamaged_files_are_read(name):
    assert len(read(name, FILES[name])) in (2, 3, 10, 20)


@pytest.mark.filterwarnings("ignore:.*taken for data")
@pytest.mark.parametrize("name", FILES)
@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    st.lists(st.tuples(st.integers(0, 300), st.integers(0, 4), st.binary(max_size=4)), max_size=3),
    st.none() | st.integers(0, 1300),
)
def test_damage_never_ends_in_a_traceback(name, edits, length):
    content = bytearray(FILES[name])
    for place, count, replacement in edits:
        content[place % len(FILES[name]) : place % len(FILES[name]) + count] = replacement
    with suppress(ValueError):
        assert len(read(name, bytes(content[:length]))) < 200
