"""Lines, panels and solids: accuracy, the count and the flags."""

import numpy as np
from common import bounds, compare, publish_table, score, squared_errors

import jade_torch as jt
from jade_torch.benchmark.statistics import LOST

TRIALS, SNR_DB = 1000, 20
METHODS = ["ml", "jade-unrefined", "unrolled-unrefined", "nomp"]


def along_y(places: list[int]) -> np.ndarray:
    return np.outer(places, [0, 0.5, 0])


def sphere(count: int, radius: float) -> np.ndarray:
    z, turn = (2 * np.arange(count) + 1) / count - 1, np.arange(count) * np.pi * (3 - 5**0.5)
    return radius * np.c_[np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z]


ARRAYS = {
    "line of 8": jt.Array.ula(8),
    "line of 16": jt.Array.ula(16),
    "sparse line of 8": jt.Array(along_y([0, 1, 4, 10, 16, 18, 21, 23])),
    "upright panel, 4 × 4": jt.Array.mimo(np.outer(range(4), [0, 0, 0.5]), along_y([0, 1, 2, 3])),
    "cube of 8": jt.Array(0.4 * np.indices((2, 2, 2)).reshape(3, -1).T),
    "sphere of 20, 0.7 λ": jt.Array(sphere(20, 0.7)),
}

rows = [["array", "K", *METHODS, "count right", "lost, no flag"]]
for name, array in ARRAYS.items():
    for K in (1, 2) if name == "cube of 8" else (1, 2, 3):
        summaries = compare(METHODS, K, SNR_DB, TRIALS, array=array)
        s = jt.simulate(
            array, K, TRIALS, snr_db=SNR_DB, min_elevation=20 * (array.sky.dimensions < 3)
        )
        found, counted = jt.estimate(s.snapshots, array, K), jt.estimate(s.snapshots, array)
        lost = squared_errors(array, s, found) > LOST * bounds(array, s)
        shares = counted.count == K, lost & ~(found.ambiguous | found.poor_fit)
        cells = [*map(score, summaries.values()), *(f"{share.mean():.1%}" for share in shares)]
        rows.append([name * (K == 1), str(K), *cells])
publish_table("shapes", rows)
