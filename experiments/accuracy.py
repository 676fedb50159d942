"""The paper's first figure and its run times, for two sources and for three."""

from common import RESULTS, RING, publish_figure, publish_table, score

import jade_torch as jt
from jade_torch.benchmark.figures import curves_over_snr, draw_metric
from jade_torch.benchmark.results import save_benchmark
from jade_torch.names import METHODS
from jade_torch.plots.style import legend_below, panels

PAPER_SECONDS = {"paper": "4.2", "music": "0.8", "lasso": "1.5"}

studies = jt.Study(RING, 2, snr_db=range(0, 31, 5), trials=500), jt.Study(RING, 3, trials=500)
two, three = (jt.run_benchmark(study, METHODS) for study in studies)
save_benchmark(two, RESULTS / "accuracy-two.json")
save_benchmark(three, RESULTS / "accuracy-three.json")

figure, axes = panels(3, width=3.7)
views = [(two, "rmsae_deg"), (three, "rmsae_deg"), (three, "lost")]
for ax, (results, metric) in zip(axes, views, strict=True):
    draw_metric(ax, results.study.snr_db, curves_over_snr(results), metric, "SNR (dB)")
    ax.set_title(f"{results.study.num_sources} sources, one snapshot", fontsize=10)
legend_below(figure, axes[0], columns=8)
publish_figure("accuracy", figure)

rows = [["method", "RMSAE, K = 2 (°)", "K = 2", "K = 3", "ms, K = 2", "the paper's time (s)"]]
for name in METHODS:
    summary = two.summary(name, 20)
    rmsae = "{:.2f} [{:.2f}, {:.2f}]".format(*summary.rmsae_deg)
    scores = score(summary), score(three.summary(name, 20))
    times = f"{summary.milliseconds.value:.2g}", PAPER_SECONDS.get(name, "")
    rows.append([name, rmsae, *scores, *times])
publish_table("accuracy", [*rows, ["bound", f"{summary.bound_deg:.2f}", "", "", "", ""]])
