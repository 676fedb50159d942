"""Time and peak memory against the sensors N, the virtual sensors M and the sources K (Linux).

The method is `ml` at 20 dB, with K = 2 and N = 16 unless stated, on rings of radius N/16
wavelengths. Memory is the whole process's. The large arrays have three sources at 20 dB, and their
times are ms for each snapshot of a batch. Fainter or more sources need restarts, and cost more.
"""

import sys
from functools import partial

import numpy as np
from common import peak_mb, publish_table, run_alone, seconds

import jade_torch as jt

WAYS = {  # how many snapshots are timed, and with which arguments
    "ml, counting": (400, {}),
    "ml, K given": (400, {"num_sources": 3}),
    "jade-unrefined, K given": (40, {"num_sources": 3, "refine": False}),
}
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


def on_large(array: jt.Array) -> list[str]:
    """Ms per snapshot of three sources for each of `WAYS`, and the share that `ml` counts right."""
    y = jt.simulate(array, 3, 400, min_elevation=20).snapshots
    right, cells = (jt.estimate(y, array).count == 3).mean(), []
    for size, how in WAYS.values():
        call = partial(jt.estimate, y[:size], array, **how)
        cells.append(f"{1e3 * min(seconds(call) for _ in range(3)) / size:.2g}")
    return [*cells, f"{right:.1%}"]


if sys.argv[1:]:
    measure(*map(int, sys.argv[1:]))
else:
    cases = {f"N = {N}": (N, 0, 2) for N in (8, 16, 32, 64, 128)}
    cases |= {f"K = {K}": (16, 0, K) for K in (1, 3, 4, 5)}
    cases |= {
        f"M = {side**2}, 20 iterations of jade-unrefined": (16, side, 2) for side in (3, 5, 7, 9)
    }
    measured = {name: run_alone(__file__, *map(str, case)).split() for name, case in cases.items()}
    base = float(measured["N = 16"][0])
    rows = [[name, f"{float(ms) / base:.1f}×", peak] for name, (ms, peak) in measured.items()]
    publish_table("scaling", [["", "time, against N = 16", "peak MB"], *rows])
    rows = [[name, *on_large(array)] for name, array in LARGE.items()]
    publish_table("large", [["array", *WAYS, "count right"], *rows])
