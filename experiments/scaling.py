"""Time and peak memory against the sensors N, the virtual sensors M and the sources K (Linux)."""

import sys

from common import peak_mb, publish_table, run_alone, seconds

import jade_torch as jt


def measure(N: int, side: int, K: int) -> None:
    """Print ms per snapshot and MB. A `side` times 20 iALM iterations; 0 times the default."""
    array, count = jt.Array.uca(N, N / 16), 300 if N <= 32 else 60
    y = jt.simulate(array, K, count, min_elevation=20).snapshots
    solver = jt.Solver(array, jt.Settings(virtual_side=side or None, iterations=20, tolerance=None))
    options = {"method": solver, "refine": False} if side else {}
    jt.estimate(y[:2], array, K, **options)
    ms = 1e3 * min(seconds(lambda: jt.estimate(y, array, K, **options)) for _ in range(3)) / count
    print(f"{ms:.3g} {peak_mb():.0f}")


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
