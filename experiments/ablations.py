"""What each part of the solver earns. Each row differs from the defaults in one thing."""

import torch
from common import RING, compare, publish_table
from torch import nn

import jade_torch as jt

CASES = {  # sources, SNR in dB, and the spread of their levels
    "K = 2, 5 dB": (2, 5, 0),
    "K = 2, 20 dB": (2, 20, 0),
    "K = 2, 50 dB": (2, 50, 0),
    "K = 2, 35 dB, unequal": (2, 35, 25),
    "K = 4, 20 dB": (4, 20, 0),
}
SKIPPED = {
    "no `TUpdate`": ["t_update"],
    "no `WUpdate`": ["w_update"],
    "no `SlackProject`": ["slack_project"],
    "no `DualUpdate`": ["dual_update"],
    "none of the four": ["t_update", "w_update", "slack_project", "dual_update"],
}
CHANGES = {
    "no first stage": {"first_stage": 0},
    "no rounds": {"first_stage": None},
    "no whitening": {"whitening": None},
    "no over-relaxation": {"relaxation": 1.0},
    "3×3 virtual array": {"virtual_side": 3},
    "four passes in place of starts": {"focus_passes": 4},
    "one pass of Focus": {"focus_passes": 1},
    "no Focus": {"focus_steps": None},
}


class Skip(nn.Module):
    def forward(self, state: jt.State, problem: jt.Problem, constants: jt.Constants) -> jt.State:
        return state


class Once(jt.TUpdate):
    """Solves for T in the first iteration, and then keeps it."""

    def forward(self, state: jt.State, problem: jt.Problem, constants: jt.Constants) -> jt.State:
        return state if state.T.any() else super().forward(state, problem, constants)


def without(names: list[str]) -> jt.Solver:
    solver = jt.Solver(RING)
    for name in names:
        setattr(solver, name, Skip())
    return solver


solvers = {"the defaults": jt.Solver(RING)} | {
    row: without(names) for row, names in SKIPPED.items()
}
solvers["`TUpdate` only once"] = jt.Solver(RING)
solvers["`TUpdate` only once"].t_update = Once()
solvers |= {row: jt.Solver(RING, jt.Settings(**change)) for row, change in CHANGES.items()}
methods = ["the defaults-refined", "sbl"]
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
