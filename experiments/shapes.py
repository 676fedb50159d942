"""Lines, panels and solids: accuracy, the count and the flags.

There are 1000 trials at 20 dB, with sensors half a wavelength apart, or 0.4 in the cube. The sparse
line has 8 of 24 such places. Errors and separations are in the cosines that each array sees. The
count and the flags are those of `ml`.
"""

import numpy as np
from common import compare, publish_table, run

import jade_torch as jt

TRIALS, SNR_DB = 1000, 20
METHODS = ["ml", "jade-unrefined", "unrolled-unrefined", "nomp"]


def along_y(places: list[int]) -> np.ndarray:
    return np.outer(places, [0, 0.5, 0])


def sphere(count: int, radius: float) -> np.ndarray:
    z, turn = (2 * np.arange(count) + 1) / count - 1, np.arange(count) * np.pi * (3 - 5**0.5)
    return radius * np.c_[np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z]


def unless_flagged(y: np.ndarray, array: jt.Array, K: int) -> np.ndarray:
    found = jt.estimate(y, array, K)
    flagged = (found.ambiguous | found.poor_fit)[:, None]
    return np.where(flagged, np.nan, [found.azimuth, found.elevation])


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
        study = jt.Study(array, K, snr_db=SNR_DB, trials=TRIALS)
        counted = run(study.at(count=True), ["ml"]).summary("ml").counted.value
        sure = run(study, [], sure=unless_flagged)
        silent = sure.summary("sure").lost.value - np.isnan(sure.trials("sure").azimuth).mean()
        scores = compare(METHODS, K, SNR_DB, TRIALS, array=array).values()
        rows.append([name * (K == 1), str(K), *scores, f"{counted:.1%}", f"{abs(silent):.1%}"])
publish_table("shapes", rows)
