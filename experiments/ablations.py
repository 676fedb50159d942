"""What each part earns: take it out, with and without Refine."""

from common import RING, compare, estimator, publish_table, score

import jade_torch as jt

CASES = [(2, 5), (2, 20), (3, 20)]  # sources, SNR in dB
WHOLE_SKY = {"focus_steps": None, "directions": 96, "iterations": 15}

solvers = {
    "everything": jt.Solver(RING),
    "no Focus": jt.Solver(RING, jt.Settings(**WHOLE_SKY)),
    "no iALM": jt.Solver(RING, jt.Settings(iterations=0)),
    "no dual step": jt.Solver(RING, jt.Settings(dual_step=0)),
    "T fixed beforehand": jt.Solver(RING, jt.Settings(**WHOLE_SKY)),
    "3×3 virtual array": jt.Solver(RING, jt.Settings(virtual_side=3)),
}
# Without TUpdate, T stays the least-squares map over the whole sky, which no snapshot affects.
del solvers["T fixed beforehand"].sweep[0]

rows = [["", "Refine", *(f"K = {K}, {snr_db} dB" for K, snr_db in CASES)]]
for refine in (False, True):
    methods = {name: estimator(solver, refine) for name, solver in solvers.items()}
    columns = [compare([], *case, trials=500, custom=methods) for case in CASES]
    rows += [[n, "yes" if refine else "no", *(score(c[n]) for c in columns)] for n in methods]
publish_table("ablations", rows)
