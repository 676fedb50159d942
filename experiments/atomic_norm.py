"""What avoiding the semidefinite programme saves: the atomic norm beside the solver, at 20 dB.

Cells give the lost share, the efficiency and the time for each snapshot of a batch, over 50 trials.
The programme is exact for a uniform line. A ring must first be mapped to a lattice.
"""

from common import RING, publish_table, run, score

import jade_torch as jt

METHODS, TRIALS = ["anm", "jade-unrefined", "ml"], 50
CASES = [("ring of 16", RING, 2), ("ring of 16", RING, 3), ("line of 16", jt.Array.ula(16), 3)]

rows = [["scenes", *METHODS]]
for name, array, K in CASES:
    results = run(jt.Study(array, K, snr_db=20, trials=TRIALS), METHODS)
    times = {
        method: float(f"{results.summary(method).milliseconds.value:.2g}") for method in METHODS
    }
    rows.append([f"{name}, K = {K}", *(f"{score(results, m)}, {times[m]:g} ms" for m in METHODS)])
publish_table("atomic-norm", rows)
