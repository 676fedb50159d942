"""The search and both solvers on easy and hard scenes, inside and outside the training ranges.

There are 500 trials inside the ranges and on other arrays, and 300 at and beyond their edges. With
sensor errors, the bound is that of the noise alone.
"""

import numpy as np
from common import compare, publish_table

import jade_torch as jt

METHODS = ["ml", "unrolled", "jade-unrefined", "unrolled-unrefined", "sbl"]
EIGHT = {"array": jt.Array.uca(8, 0.5)}
INSIDE = {
    "K = 1, 0 dB": (1, 0, {}),
    "K = 2, 5 dB": (2, 5, {}),
    "K = 2, 20 dB": (2, 20, {}),
    "K = 2, 20 dB, 0.15 apart": (2, 20, {"pair_separation": 0.15}),
    "K = 2, 40 dB": (2, 40, {}),
    "K = 3, 10 dB": (3, 10, {}),
    "K = 3, 20 dB": (3, 20, {}),
    "K = 4, 20 dB": (4, 20, {}),
    "K = 5, 30 dB": (5, 30, {}),
    "ring of 8, K = 1, 5 dB": (1, 5, EIGHT),
    "ring of 8, K = 2, 20 dB": (2, 20, EIGHT),
}
OUTSIDE = {
    "K = 1, −3 dB": (1, -3, {}),
    "K = 2, 60 dB": (2, 60, {}),
    "K = 6, 30 dB": (6, 30, {}),
    "K = 2, 20 dB, 5% gain and 3° phase errors": (2, 20, {"gain_error": 0.05, "phase_error": 3}),
    "K = 2, 20 dB, radius 1.025 λ": (2, 20, {"array": jt.Array.uca(16, 1.025)}),
}
ARRAYS = {
    "ring of 12, 0.8 λ": jt.Array.uca(12, 0.8),
    "ring of 32, 2 λ": jt.Array.uca(32, 2.0),
    "16 scattered over 2 λ × 2 λ": jt.Array(np.random.default_rng(0).uniform(-1, 1, (16, 2))),
}

for title, cases, trials in (("inside", INSIDE, 500), ("outside", OUTSIDE, 300)):
    rows = [["scenes", *METHODS]]
    for name, (K, snr_db, options) in cases.items():
        rows.append([name, *compare(METHODS, K, snr_db, trials, **options).values()])
    publish_table(f"scenes-{title}", rows)

rows = [["array", "ml", "jade-unrefined", "sbl"]]
for name, array in ARRAYS.items():
    rows.append([name, *compare(rows[0][1:], 3, 20, 500, array=array).values()])
publish_table("arrays", rows)
