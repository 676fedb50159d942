"""What each way of learning an imperfect ring of 16 does for two sources at 30 dB."""

import logging
import warnings

import lightning
import numpy as np
import torch
from common import RING, publish_table
from scoring import bounds, squared_errors
from torch.utils.data import DataLoader, TensorDataset

import jade_torch as jt

PILOTS, SNAPSHOTS, TRIALS, EPOCHS, BATCH = 200, 1024, 500, 5, 16
SCENES = {"snr_db": 30, "min_elevation": 20}

rng = np.random.default_rng(0)
gains = np.exp(0.1 * rng.normal(size=16) + 1j * np.radians(10) * rng.normal(size=16))
apart = np.linalg.norm(RING.positions[:, None] - RING.positions, axis=-1) + np.eye(16)
leaks = 0.25 * apart[0, 1] / apart * np.exp(-2j * np.pi * apart) * (1 - np.eye(16))
coupling = np.eye(16) + leaks
FAULTS = {
    "none": {},
    "gains": {"coupling": gains},
    "coupling": {"coupling": coupling},
    "patterns": {"directivity": 0.45},
    "positions": {"positions": RING.positions + 0.02 * rng.normal(size=(16, 2))},
    "sources at 5 λ": {"distance": 5},
    "gains, coupling, patterns": {"coupling": gains[:, None] * coupling, "directivity": 0.45},
}


def trained(heard: jt.Scenes, labelled: bool) -> jt.Array:
    tensors = [heard.snapshots.astype(np.complex64), *[heard.direction] * labelled]
    data = DataLoader(TensorDataset(*map(torch.from_numpy, tensors)), BATCH)
    solver = jt.load_weights(array=RING, learn_array=True)
    module = jt.UnrolledModule(solver, steps=EPOCHS * len(data), num_sources=1, rounds_share=0.25)
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    lightning.Trainer(max_epochs=EPOCHS, enable_checkpointing=False, **quiet).fit(module, data)
    return solver.learned_array


def learned(true: jt.Array) -> dict[str, jt.Array]:
    heard = jt.simulate(true, 1, SNAPSHOTS, seed=1, **SCENES)
    angles = heard.azimuth[:PILOTS, 0], heard.elevation[:PILOTS, 0]
    return {
        "uncalibrated": RING,
        "pilots": jt.calibrate(heard.snapshots[:PILOTS], RING, *angles),
        "blind": jt.calibrate(heard.snapshots, RING, blind=True),
        "trained, with directions": trained(heard, labelled=True),
        "trained, without": trained(heard, labelled=False),
        "true array": true,
    }


def cell(array: jt.Array, scenes: jt.Scenes, bound: np.ndarray) -> str:
    """The share of right counts, and the rms of error over bound, with no scene left out."""
    counted = np.mean(jt.estimate(scenes.snapshots, array).count == 2)
    errors = squared_errors(array, scenes, jt.estimate(scenes.snapshots, array, 2))
    return f"{counted:.0%}, {np.mean(errors / bound) ** 0.5:.2f}×"


logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
warnings.simplefilter("ignore")
rows = []
for name, fault in FAULTS.items():
    true = jt.Array(**{"positions": RING.positions} | fault)
    scenes, arrays = jt.simulate(true, 2, TRIALS, seed=2, **SCENES), learned(true)
    bound = bounds(true, scenes)
    cells = [cell(array, scenes, bound) for array in arrays.values()]
    rows.append([name, f"{np.degrees(np.mean(bound / 2) ** 0.5):.2f}°", *cells])
publish_table("sensors", [["fault", "bound", *arrays], *rows])
