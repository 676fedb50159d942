"""The paper's first figure: error against SNR, for two sources and for more."""

from common import RING, compare, publish_figure, publish_table, score

import jade_torch as jt
from jade_torch.benchmark.figures import curves_over_snr, draw_metric
from jade_torch.plots.style import legend_below, panels

# Refine would make both solvers as accurate as `ml`, so they appear without it.
METHODS = ["ml", "jade-unrefined", "unrolled-unrefined", "sbl", "nomp", "lasso", "rb-music"]
METHODS += ["music", "paper"]

levels = range(0, 41, 10)
results = {
    K: jt.run_benchmark(jt.Study(RING, K, snr_db=levels, trials=500), METHODS) for K in (2, 4)
}
three = compare(METHODS, 3, 20, 500)

figure, axes = panels(3, width=3.7)
for ax, (K, metric) in zip(axes, [(2, "rmsae_deg"), (4, "rmsae_deg"), (4, "lost")], strict=True):
    draw_metric(ax, levels, curves_over_snr(results[K]), metric, "SNR (dB)")
    ax.set_title(f"{K} sources, one snapshot", fontsize=10)
legend_below(figure, axes[0])
publish_figure("accuracy", figure)

rows = [["method", "RMSAE, K = 2 (°)", "K = 2", "K = 3", "K = 4"]]
for name in METHODS:
    two, four = (results[K].summary(name, 20) for K in (2, 4))
    rmsae = "{:.2f} [{:.2f}, {:.2f}]".format(*two.rmsae_deg)
    rows.append([name, rmsae, *map(score, (two, three[name], four))])
publish_table("accuracy", [*rows, ["bound", f"{two.bound_deg:.2f}", "", "", ""]])
