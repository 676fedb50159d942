"""Whether a result can be believed: the count, the flags and the error bars."""

import numpy as np
from common import RING, publish_table
from scoring import bounds, squared_errors

import jade_torch as jt
from jade_torch.benchmark.statistics import LOST

TRIALS = 1000
CASES = [(RING, K, snr_db) for K in (1, 2, 3, 4) for snr_db in (10, 20)]
CASES += [(RING, 5, 30), (RING, 6, 30), (jt.Array.uca(24, 1.5), 6, 30)]

noise = jt.estimate(jt.simulate(RING, 0, TRIALS).snapshots, RING)
rows = [["scenes", "count right", "lost", "lost, no flag", "good, ambiguous", "error over bar"]]
rows.append(["noise alone", f"{np.mean(noise.count == 0):.1%}", "", "", "", ""])
for array, K, snr_db in CASES:
    s = jt.simulate(array, K, TRIALS, snr_db=snr_db, min_elevation=20, min_separation=0.3)
    found, counted = jt.estimate(s.snapshots, array, K), jt.estimate(s.snapshots, array)
    error = squared_errors(array, s, found)
    lost = error > LOST * bounds(array, s)
    silent = lost & ~(found.ambiguous | found.poor_fit)
    shares = counted.count == K, lost, silent, found.ambiguous[~lost]
    over_bar = np.mean((error / np.einsum("bkii->b", found.uv_covariance))[~lost]) ** 0.5
    name = f"ring of {array.num_sensors}, " * (array != RING) + f"K = {K}, {snr_db} dB"
    rows.append([name, *(f"{share.mean():.1%}" for share in shares), f"{over_bar:.2f}"])
publish_table("trust", rows)
