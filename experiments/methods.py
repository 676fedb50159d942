"""Which method to choose: the README's table of lost scenes, as the sources grow many."""

from pathlib import Path

from common import RING, publish_table, run

import jade_torch as jt

USES = {
    "jade-unrefined": "The paper's solver, with gradients",
    "unrolled-unrefined": "The same trained, at a fixed depth",
    "sbl": "The best baseline, alone as they are",
    "ml": "The default: speed, counts and flags",
}
CASES = [(2, 20), (4, 20), (5, 30), (6, 30)]  # sources, SNR in dB
TRIALS = 500

studies = [jt.Study(RING, K, snr_db=snr_db, trials=TRIALS) for K, snr_db in CASES]
scored = [run(study, list(USES)) for study in studies]
rows = [["method", "choose it for", *(f"K = {K}, {snr_db} dB" for K, snr_db in CASES)]]
for name, use in USES.items():
    cells = [f"{found.summary(name).lost.value:.1%}" for found in scored]
    rows.append([name.replace("-unrefined", ", refine=False"), use, *cells])
publish_table("methods", rows, Path(__file__).parents[1] / "README.md")
