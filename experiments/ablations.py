"""What each part of the solver earns: take it out, with and without Refine."""

import torch
from common import RING, compare, publish_table

import jade_torch as jt

CASES = {  # sources, SNR in dB, and the spread of their levels
    "K = 2, 5 dB": (2, 5, 0),
    "K = 2, 50 dB": (2, 50, 0),
    "K = 2, 35 dB, unequal": (2, 35, 25),
    "K = 4, 20 dB": (4, 20, 0),
}
CHANGES = {
    "the defaults": {},
    "with a first stage of 12": {"first_stage": 12},
    "no rounds": {"first_stage": None, "iterations": 40},
    "no whitening": {"whitening": None},
    "four passes in place of starts": {"focus_passes": 4},
    "one pass of Focus": {"focus_passes": 1},
    "no dual step": {"dual_step": 0},
    "no over-relaxation": {"relaxation": 1.0},
    "no iALM": {"iterations": 0},
    "no Focus": {"focus_steps": None, "directions": 96},
    "3×3 virtual array": {"virtual_side": 3},
}

solvers = {name: jt.Solver(RING, jt.Settings(**changes)) for name, changes in CHANGES.items()}
methods = ["the defaults-refined", "no Focus-refined", "sbl"]
columns = [
    compare(methods, K, snr_db, trials=300, custom=solvers, level_spread_db=spread)
    for K, snr_db, spread in CASES.values()
]
y = torch.from_numpy(jt.simulate(RING, 4, 100, min_elevation=20).snapshots)
used = {
    name: f"{solver(y, 4, history=True).history.objective.isfinite().sum() / len(y):.0f}"
    for name, solver in solvers.items()
}
rows = [
    [name.replace("-refined", ", then Refine"), *(c[name] for c in columns), used.get(name, "")]
    for name in [*solvers, *methods]
]
publish_table("ablations", [["", *CASES, "iterations, K = 4"], *rows])
