"""The weights for any array, on arrays that they never saw, and what training for one adds.

There are 500 trials, without Refine.
"""

from pathlib import Path

import numpy as np
from common import RING, compare, publish_table

import jade_torch as jt

ANY = Path(__file__).parents[1] / "checkpoints" / "any.pt"
SCATTERED = jt.Array(np.random.default_rng(0).uniform(-1, 1, (16, 2)))
CASES = {  # the array, the sources, and the SNR in dB
    "ring of 8, 0.5 λ": (jt.Array.uca(8, 0.5), 2, 20),
    "ring of 14, 0.9 λ": (jt.Array.uca(14, 0.9), 4, 20),
    "ring of 20, 1.3 λ": (jt.Array.uca(20, 1.3), 4, 20),
    "16 scattered over 2 λ × 2 λ": (SCATTERED, 4, 20),
    "ring of 16 cardioids, 1 λ": (jt.Array.uca(16, 1.0, directivity=0.5), 3, 20),
}
ON_THE_RING = [(2, 40), (3, 10), (4, 20), (5, 30)]

rows = [["array", "scenes", "unrolled-unrefined", "sbl"]]
for name, (array, K, snr_db) in CASES.items():
    found = compare(rows[0][2:], K, snr_db, 500, array=array)
    rows.append([name, f"K = {K}, {snr_db} dB", *found.values()])
publish_table("any-array", rows)

for_any = jt.load_weights(ANY, RING)
solvers = {"untrained": jt.Solver(RING, for_any.settings), "for any array": for_any}
solvers["then for this ring"] = jt.load_weights(array=RING)
columns = [compare([], *case, 500, custom=solvers) for case in ON_THE_RING]
header = ["weights", *(f"K = {K}, {snr_db} dB" for K, snr_db in ON_THE_RING)]
publish_table("weights", [header, *([n, *(c[n] for c in columns)] for n in solvers)])
