"""What each part of the solver earns: take it out, with and without Refine."""

from common import RING, compare, estimator, publish_table, score

import jade_torch as jt

CASES = [(2, 5), (2, 50), (3, 20), (4, 20)]  # sources, SNR in dB
CHANGES = {
    "everything": {},
    "no rounds": {"first_stage": None, "iterations": 40},
    "no whitening": {"whitening": None},
    "one pass of Focus": {"focus_passes": 1},
    "no first stage": {"first_stage": 0},
    "no dual step": {"dual_step": 0},
    "no over-relaxation": {"relaxation": 1.0},
    "no iALM": {"iterations": 0},
    "no Focus": {"focus_steps": None, "directions": 96},
    "3×3 virtual array": {"virtual_side": 3},
}

solvers = {name: jt.Solver(RING, jt.Settings(**changes)) for name, changes in CHANGES.items()}
methods = {name: estimator(solver, refine=False) for name, solver in solvers.items()}
for name in ("everything", "no Focus"):
    methods[f"{name}, then Refine"] = estimator(solvers[name], refine=True)
columns = [compare(["sbl"], *case, trials=500, custom=methods) for case in CASES]
header = ["", *(f"K = {K}, {snr_db} dB" for K, snr_db in CASES)]
publish_table(
    "ablations", [header, *([n, *(score(c[n]) for c in columns)] for n in [*methods, "sbl"])]
)
