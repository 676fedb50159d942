"""Error against SNR for each method alone, and what Refine adds to each."""

from common import RING, panels, publish_figure, publish_table, run, score

import jade_torch as jt

DRAWN = ["ml", "jade-unrefined", "unrolled-unrefined", "sbl", "nomp", "lasso", "rb-music", "music"]
DRAWN += ["paper"]
OTHERS = ["iaa", "esprit", "mvdr", "beamformer"]
REFINED = ["jade", "unrolled", "sbl-refined", "nomp-refined"]

study = jt.Study(RING, snr_db=range(0, 41, 10), trials=500, sweep={"num_sources": (2, 4)})
results, axes = run(study, DRAWN), panels(3)
for ax, (K, figure) in zip(axes, [(2, "rmsae_deg"), (4, "rmsae_deg"), (4, "lost")], strict=True):
    results.draw(ax, figure, num_sources=K)
    ax.set_title(f"{K} sources, one snapshot", fontsize=10)
publish_figure("accuracy", ax.figure, legend=axes[0])

methods = DRAWN + OTHERS + REFINED
results = run(jt.Study(RING, snr_db=20, trials=500, sweep={"num_sources": (1, 2, 3, 4)}), methods)
rows = [["method", "RMSAE, K = 2 (°)", *(f"K = {K}" for K in (1, 2, 3, 4))]]
for name in methods:
    two = results.summary(name, num_sources=2)
    cells = (score(results, name, num_sources=K) for K in (1, 2, 3, 4))
    rows.append([name, "{:.2f} [{:.2f}, {:.2f}]".format(*two.rmsae_deg), *cells])
publish_table("accuracy", [*rows, ["bound", f"{two.bound_deg:.2f}", "", "", "", ""]])
