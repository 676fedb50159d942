"""Standard input, and the formats of windows."""

import csv
import io
import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

import jade_torch as jt

ARRAY, RING = jt.Array.uca(5, 0.35), "--uca 5 --radius 0.35"
Y = (np.exp(0.7j * np.arange(350))[:, None] * ARRAY.steering(60, 20)).astype("<c8")
LIVE = f"estimate - {RING} --sample-type cf32_le --window 100"


@pytest.fixture
def piped(jade, monkeypatch):
    def run(content, command):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(content))))
        return jade(command)

    return run


def test_a_stream_cut_in_mid_sample_gives_every_finished_window(piped):
    done = piped(Y.tobytes()[:-3], f"{LIVE} --format jsonl")
    entries = [json.loads(line) for line in done.out.splitlines()]
    assert [(e["start"], e["time"]) for e in entries] == [(0, None), (100, None), (200, None)]
    assert (done.status, entries[2]["sources"][0]["track"]) == (0, 1)
    assert entries[2]["sources"][0]["azimuth"] == pytest.approx(60, abs=1e-3)


def test_windows_in_a_table_and_in_csv(piped):
    command = f"{LIVE} --hop 50 --sample-rate 1000"
    rows = list(csv.DictReader(piped(Y.tobytes(), f"{command} --format csv").out.splitlines()))
    assert list(rows[1].items())[-5:-2] == [("start", "50"), ("time", "0.1"), ("track", "1")]
    assert piped(Y.tobytes(), command).out.splitlines()[-1].split()[:4] == [
        "250",
        "0.300",
        "1",
        "60.00",
    ]


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "FLOAT"])
@pytest.mark.parametrize("size", [b"\0\0\0\0", b"\0\0\0\x80", None])
def test_wav_from_a_recorder(piped, propagate, rng, subtype, size):
    wav, samples = io.BytesIO(), propagate(rng.normal(size=4000), 8000, ARRAY.positions / 8, 60, 20)
    soundfile.write(wav, 0.2 * samples, 8000, subtype, format="WAVEX")
    head, _, rest = wav.getvalue().partition(b"data")
    content = head + b"data" + (size or rest[:4]) + rest[4:]
    done = piped(content, "estimate - --uca 5 --radius 0.04375 --window 0.25s --format json")
    found = [(e["time"], e["sources"][0]["azimuth"]) for e in json.loads(done.out)["estimates"]]
    np.testing.assert_allclose(found, [(0.125, 60), (0.375, 60)], atol=0.5)


def test_the_manuals_endless_recorder(piped, propagate, rng):
    page = (Path(__file__).parents[2] / "docs" / "time.md").read_text("utf-8").replace("\\\n", "")
    recorder, command = re.search(r"^(arecord .*) \| jade (.*)", page, re.MULTILINE).groups()
    samples = propagate(rng.normal(size=8000), 16000, jt.Array.uca(6, 0.046, 0.1).positions, 60, 20)
    entry = json.loads(piped((3000 * samples).astype("<i2").tobytes(), command).out)
    assert "-t raw" in recorder
    assert entry["sources"][0]["azimuth"] == pytest.approx(60, abs=0.5)


@pytest.mark.parametrize(
    ("content", "flags", "cause"),
    [
        (b"", "", "is empty"),
        (bytes(800), "", "--sample-type"),
        (bytes(800), "--sample-type ri16_le", "--sample-rate"),
        (bytes(800), "--sample-type cu8 --window 1s", "--sample-rate"),
        (bytes(800), "--sample-type cu8 --channels 1-5", "--num-channels"),
        (b"fLaC" + bytes(800), "", "save flac to a file"),
    ],
)
def test_a_stream_that_cannot_be_read_gets_one_line(piped, content, flags, cause):
    done = piped(content, f"estimate - {RING} {flags}")
    assert (done.status, done.out, done.err.count("\n")) == (1, "", 1)
    assert cause in done.err


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("ending", ["interrupt", "closed pipe"])
def test_windows_come_before_the_stream_ends_and_it_ends_cleanly(ending, tmp_path):
    command = [sys.executable, "-m", "jade_torch", *LIVE.split(), "--format", "jsonl"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, cwd=tmp_path, bufsize=0, **pipes) as process:
        process.stdin.write(Y[:100].tobytes())
        assert json.loads(process.stdout.readline())["start"] == 0
        if ending == "closed pipe":
            process.stdout.close()
        process.stdin.write(Y[100:].tobytes())
        if ending == "interrupt":
            process.send_signal(signal.SIGINT)
            assert [json.loads(line)["start"] for line in process.stdout] == [100, 200]
        assert process.wait(60) == (130 if ending == "interrupt" else 1)
        assert process.stderr.read().count(b"\n") == 1
