"""The share of scenes that `ml` counts right: against a second source's level, and against K.

In brackets is the share that it counts wrongly with no flag. The levels have two sources on a line
of 16, the stronger 70 dB over the noise, in 500 trials. The crowds have K sources within 6 dB of
each other, spread over a line of 64 at up to 25 dB, in 100 trials.
"""

import numpy as np
from common import publish_table

import jade_torch as jt

TRIALS, LINE, LONG = 500, jt.Array.ula(16), jt.Array.ula(64)
LEVELS_DB, COUNTS = [20, 25, 30, 33, 40, 50], [2, 4, 8, 12, 16, 20]
rng = np.random.default_rng(0)


def received(array: jt.Array, sines: np.ndarray, levels: np.ndarray, snr_db: float) -> np.ndarray:
    """Snapshots (B, N) of sources (B, K) with random phases."""
    amplitude = levels * np.exp(2j * np.pi * rng.random(sines.shape))
    waves = array.steering(np.degrees(np.arcsin(sines)), 0)
    noise = jt.simulate(
        array, 0, len(sines), snr_db=snr_db, seed=int(rng.integers(2**30))
    ).snapshots
    return np.einsum("bk,bkn->bn", amplitude, waves) + noise


def cell(found: jt.Result, K: int) -> str:
    silent = (found.count != K) & ~(found.truncated | found.poor_fit | found.ambiguous)
    return f"{np.mean(found.count == K):.0%} ({np.mean(silent):.1%})"


rows = [["second source", *(f"−{level} dB" for level in LEVELS_DB)]]
for name, (beamwidths, options) in {
    "1 beamwidth away": (1, {}),
    "2 beamwidths away": (2, {}),
    "6 beamwidths away": (6, {}),
    "1 beamwidth away, dynamic_range=60": (1, {"dynamic_range": 60}),
}.items():
    sines = rng.uniform(-0.8, 0, (TRIALS, 1)) + np.array([0, beamwidths * LINE.sky.beamwidth])
    snapshots = (received(LINE, sines, np.array([1, 10 ** (-dB / 20)]), 70) for dB in LEVELS_DB)
    rows.append([name, *(cell(jt.estimate(y, LINE, **options), 2) for y in snapshots)])
publish_table("levels", rows)

rows = [["", *(f"K = {K}" for K in COUNTS)]]
for name, options in {"by default": {}, "max_sources=32": {"max_sources": 32}}.items():
    rows.append([name])
    for K in COUNTS:
        sines = (np.arange(K) + rng.uniform(0.2, 0.8, (TRIALS // 5, K))) * 1.8 / K - 0.9
        y = received(LONG, sines, 10 ** (-rng.uniform(0, 6, sines.shape) / 20), 25)
        rows[-1].append(cell(jt.estimate(y, LONG, **options), K))
publish_table("crowds", rows)
