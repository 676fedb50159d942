"""Many snapshots of each scene, which is MUSIC's home ground: three sources at 0 dB.

The sources are uncorrelated, and the bound is that of all L snapshots. There are 200 trials. At L =
100, MUSIC's 1° grid shows in its efficiency.
"""

from common import RING, publish_table, run, score

import jade_torch as jt

METHODS, LENGTHS = ["ml", "sbl", "nomp", "music", "rb-music", "mvdr", "esprit"], [4, 16, 100]

results = run(jt.Study(RING, 3, snr_db=0, trials=200, sweep={"num_snapshots": LENGTHS}), METHODS)
rows = [[name, *(score(results, name, num_snapshots=L) for L in LENGTHS)] for name in METHODS]
publish_table("snapshots", [["method", *(f"L = {L}" for L in LENGTHS)], *rows])
