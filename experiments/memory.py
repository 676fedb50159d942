"""Peak memory against the number of snapshots, from Python and from a file (Linux).

The method is `ml` with K given, and the command writes JSON.
"""

import os
import sys
import tempfile
from contextlib import redirect_stdout

import numpy as np
from common import RING, peak_mb, publish_table, run_alone

import jade_torch as jt
from jade_torch.cli import app

FLAGS = "--uca 16 --radius 1 --sources 2 --format json"


def from_python(path: str) -> None:
    jt.estimate(np.load(path), RING, 2)


def from_a_file(path: str) -> None:
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):  # noqa: PTH123
        app(["estimate", path, *FLAGS.split()], standalone_mode=False)


WAYS = {"Python": from_python, "file": from_a_file}

if sys.argv[1:]:
    WAYS[sys.argv[1]](sys.argv[2])
    print(f"{peak_mb():.0f}")
    sys.exit()
scenes = jt.simulate(RING, 2, 3000, min_elevation=20).snapshots.astype(np.complex64)
rows = [["snapshots", *(f"{way}, peak MB" for way in WAYS)]]
for repeats in (1, 10, 100):
    with tempfile.NamedTemporaryFile(suffix=".npy") as file:
        np.save(file.name, np.tile(scenes, (repeats, 1)))
        cells = [run_alone(__file__, way, file.name).strip() for way in WAYS]
        rows.append([f"{repeats * len(scenes):,}", *cells])
publish_table("memory", rows)
