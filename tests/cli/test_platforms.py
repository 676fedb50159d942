import errno
import io
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
import torch.distributed as dist

import jade_torch as jt
from jade_torch.storage import atomic
from jade_torch.training import resources as launching


@pytest.mark.parametrize(
    "flags",
    ["--radius 60mm --frequency 2.44GHz", "--radius 6CM --frequency 2440mhz --distance inf"],
)
def test_lengths_and_frequencies_take_units(flags, jade, tmp_path):
    np.save(tmp_path / "y.npy", jt.Array.uca(8, 0.06, 0.12287).steering(70, 30))
    plain = jade("estimate y.npy --uca 8 --radius 0.06 --frequency 2.44e9")
    assert jade(f"estimate y.npy --uca 8 {flags}") == plain


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--radius 60mm", "add --frequency"),
        ("--radius 0.5 --distance 3m,inf", "add --frequency"),
        ("--radius 2GHz", "as in 35mm"),
        ("--radius 0,06", "a point for decimals"),
        ("--radius 0.06 --frequency 2.4G", "as in 2.44GHz"),
    ],
)
def test_a_unit_that_cannot_be_used_is_refused(flags, cause, jade, tmp_path):
    np.save(tmp_path / "y.npy", np.ones(8, complex))
    assert cause in jade(f"estimate y.npy --uca 8 {flags}").err


@pytest.mark.parametrize("command", ["", "estimate", "benchmark"])
def test_help_shows_no_value_for_a_switch(command, jade):
    assert "bool" not in jade(f"{command} --help").out.lower()


def test_a_pipe_that_closes_as_on_windows_ends_in_silence(jade, monkeypatch):
    class Closed(io.StringIO):
        def write(self, text):
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))

    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Closed())
        run = jade("--version")
    assert (run.status, run.err) == (1, "")


def test_a_slurm_job_is_a_cluster_only_under_srun(monkeypatch, tmp_path):
    for name, value in {"NTASKS": "4", "JOB_NAME": "job", "JOB_ID": "1"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    tiny = {"layers": 1, "focus_steps": 1, "steps": 1, "batch_size": 2, "progress": False}
    assert jt.train(jt.Array.uca(4, 0.3), tmp_path, **tiny).is_trained
    for name, value in {
        "STEP_NUM_TASKS": "4",
        "STEP_NUM_NODES": "2",
        "NTASKS_PER_NODE": "2",
    }.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert launching.layout(1, 1, on_gpu=False) == (2, 2, [])


def test_gloo_stands_in_for_a_missing_nccl(monkeypatch):
    monkeypatch.setattr(dist, "is_nccl_available", lambda: False)
    assert launching.strategy(2).process_group_backend == "gloo"


def test_threads_that_write_files_of_like_names_keep_apart(tmp_path):
    paths, both = [tmp_path / f"{n}{'x' * 50}" for n in range(2)], Barrier(2)

    def write(path):
        with atomic(path) as scratch:
            scratch.write_text(path.name)
            both.wait(10)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, paths))
    assert all(path.read_text() == path.name for path in paths)
