"""Which method to choose: the README's table of lost scenes and time, as the sources grow many."""

from functools import partial
from pathlib import Path

from common import RING, options, publish_table, run, seconds

import jade_torch as jt

USES = {
    "jade-unrefined": "The paper's solver, with gradients",
    "unrolled-unrefined": "The same trained, at a fixed depth",
    "sbl": "The best baseline, alone as they are",
    "ml": "The default: speed, counts and flags",
}
CASES = [(2, 20), (4, 20), (5, 30), (6, 30)]  # sources, SNR in dB
TRIALS, TIMED, TURNS = 500, 100, 3


def milliseconds(K: int, snr_db: float) -> dict[str, float]:
    """Per snapshot. Taking turns spreads a noisy machine's slow spells over all the methods."""
    y = jt.simulate(RING, K, TIMED, snr_db=snr_db, min_elevation=20).snapshots
    runs = {name: partial(jt.estimate, y, RING, K, **options(name)) for name in USES}
    turns = [{name: seconds(call) for name, call in runs.items()} for _ in range(TURNS)]
    return {name: 1e3 * min(turn[name] for turn in turns) / TIMED for name in USES}


studies = [jt.Study(RING, K, snr_db=snr_db, trials=TRIALS) for K, snr_db in CASES]
scored = [run(study, list(USES)) for study in studies]
columns = list(zip(scored, [milliseconds(*case) for case in CASES], strict=True))
rows = [["method", "choose it for", *(f"K = {K}, {snr_db} dB" for K, snr_db in CASES)]]
for name, use in USES.items():
    cells = [f"{found.summary(name).lost.value:.1%}, {ms[name]:.2g} ms" for found, ms in columns]
    rows.append([name.replace("-unrefined", ", refine=False"), use, *cells])
publish_table("methods", rows, Path(__file__).parents[1] / "README.md")
