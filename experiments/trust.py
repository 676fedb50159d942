"""Whether a result can be believed: the count, the flags and the error bars."""

import numpy as np
from common import RING, publish_table
from scoring import bounds, squared_errors

import jade_torch as jt
from jade_torch.benchmark.statistics import LOST

TRIALS = 2000
LINE, PANEL = jt.Array.ula(12), jt.Array(np.indices((4, 4)).reshape(2, -1).T / 2)
# The array, its name, K, the SNR, and how many dB the others are under the first source.
CASES = [(RING, "ring of 16", K, snr_db, 0) for K in (1, 2, 3, 4) for snr_db in (10, 20)]
CASES += [(RING, "ring of 16", *case) for case in [(4, 35, 15), (5, 30, 0), (6, 30, 0)]]
CASES += [(jt.Array.uca(12, 0.75), "ring of 12", 4, 30, weaker) for weaker in (0, 10)]
CASES += [(jt.Array.uca(24, 1.5), "ring of 24", 6, 30, weaker) for weaker in (0, 15)]
CASES += [(LINE, "line of 12", 4, 25, 10), (PANEL, "4×4 panel", 4, 25, 0)]
CASES += [(PANEL, "4×4 panel", 5, 30, 10)]

noise = jt.estimate(jt.simulate(RING, 0, TRIALS).snapshots, RING)
rows = [["scenes", "count right", "lost", "lost, no flag", "good, ambiguous", "error over bar"]]
rows.append(["noise alone", f"{np.mean(noise.count == 0):.1%}", "", "", "", ""])
for array, name, K, snr_db, weaker in CASES:
    apart = {"min_separation": 0.1 if array is LINE else 0.3, "min_elevation": 20}
    s = jt.simulate(array, K, TRIALS, snr_db=snr_db, power_ratio_db=weaker, **apart)
    found, counted = jt.estimate(s.snapshots, array, K), jt.estimate(s.snapshots, array)
    error = squared_errors(array, s, found)
    lost = error > LOST * bounds(array, s)
    silent = lost & ~(found.ambiguous | found.poor_fit)
    shares = counted.count == K, lost, silent, found.ambiguous[~lost]
    over_bar = np.mean((error / np.einsum("bkii->b", found.uv_covariance))[~lost]) ** 0.5
    scenes = f"{name}, K = {K}, {snr_db} dB" + f", one {weaker} dB up" * bool(weaker)
    rows.append([scenes, *(f"{share.mean():.2%}" for share in shares), f"{over_bar:.2f}"])
publish_table("trust", rows)
