"""Time and peak memory against the number of snapshots, from Python and from a file (Linux)."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from common import RING, publish_table

import jade_torch as jt

PYTHON = "import numpy, jade_torch as jt; jt.estimate(numpy.load('y.npy'), jt.Array.uca(16, 1), 2)"
COMMAND = "-m jade_torch estimate y.npy --uca 16 --radius 1 --sources 2 --format json"

scenes = jt.simulate(RING, 2, 3000, min_elevation=20).snapshots.astype(np.complex64)
rows = [["snapshots", "Python, s", "Python, peak MB", "file, s", "file, peak MB"]]
for repeats in (1, 10, 100):
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/y.npy", np.tile(scenes, (repeats, 1)))
        rows.append([f"{repeats * len(scenes):,}"])
        for arguments in (["-c", PYTHON], COMMAND.split()):
            start = time.perf_counter()
            child = subprocess.Popen(
                [sys.executable, *arguments], cwd=folder, stdout=subprocess.DEVNULL
            )
            _, status, usage = os.wait4(child.pid, 0)
            assert status == 0
            rows[-1] += [f"{time.perf_counter() - start:.0f}", f"{usage.ru_maxrss / 1024:.0f}"]
publish_table("memory", rows)
