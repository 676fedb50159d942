"""Time and peak memory against the sensors N, the virtual sensors M and the sources K (Linux)."""

import sys
from functools import partial

import numpy as np
from common import peak_mb, publish_table, run_alone, seconds

import jade_torch as jt

GREEDY = {"num_sources": 3, "method": "nomp"}
LARGE = {
    "line of 64": jt.Array.ula(64),
    "line of 192": jt.Array.ula(192),
    "ring of 64, 4 λ": jt.Array.uca(64, 4.0),
    "panel of 16 × 12": jt.Array(0.5 * np.indices((16, 12)).reshape(2, -1).T),
}


def measure(N: int, side: int, K: int) -> None:
    """Print ms per snapshot and MB. A `side` times 20 iALM iterations; 0 times the default."""
    array, count = jt.Array.uca(N, N / 16), 300 if N <= 32 else 60
    y = jt.simulate(array, K, count, min_elevation=20).snapshots
    solver = jt.Solver(array, jt.Settings(virtual_side=side or None, iterations=20, tolerance=None))
    options = {"method": solver, "refine": False} if side else {}
    jt.estimate(y[:2], array, K, **options)
    ms = 1e3 * min(seconds(lambda: jt.estimate(y, array, K, **options)) for _ in range(3)) / count
    print(f"{ms:.3g} {peak_mb():.0f}")


def against_greedy(array: jt.Array) -> list[str]:
    """Ms per snapshot of `jade` counting three sources, and of `nomp` when it is told of them."""
    scenes = jt.simulate(array, 3, 400, min_elevation=20)
    calls = [partial(jt.estimate, scenes.snapshots, array, **o) for o in ({}, GREEDY)]
    right = (calls[0]().count == 3).mean()
    ours, theirs = np.min([[seconds(call) / 0.4 for call in calls] for _ in range(5)], 0)
    return [f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}×", f"{right:.1%}"]


if sys.argv[1:]:
    measure(*map(int, sys.argv[1:]))
else:
    cases = {f"N = {N}": (N, 0, 2) for N in (8, 16, 32, 64, 128)}
    cases |= {f"K = {K}": (16, 0, K) for K in (1, 3, 4, 5)}
    cases |= {f"M = {side**2}, 20 iterations, unrefined": (16, side, 2) for side in (3, 5, 7, 9)}
    measured = {name: run_alone(__file__, *map(str, case)).split() for name, case in cases.items()}
    base = float(measured["N = 16"][0])
    rows = [[name, f"{float(ms) / base:.1f}×", peak] for name, (ms, peak) in measured.items()]
    publish_table("scaling", [["", "time, against N = 16", "peak MB"], *rows])
    rows = [[name, *against_greedy(array)] for name, array in LARGE.items()]
    heading = ["array", "jade, counting (ms)", "nomp, K given (ms)", "ratio", "count right"]
    publish_table("large", [heading, *rows])
