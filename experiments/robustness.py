"""Resolution against separation, and error against sensor errors: two sources at 20 dB."""

from common import compare, publish_figure, publish_table

from jade_torch.benchmark.figures import draw_metric
from jade_torch.plots.style import legend_below, panels

METHODS = [
    "ml",
    "jade-unrefined",
    "unrolled-unrefined",
    "sbl",
    "nomp",
    "lasso",
    "rb-music",
    "music",
]
SEPARATIONS = [0.04, 0.07, 0.1, 0.15, 0.25, 0.4]
GAIN_PERCENT = [0, 5, 10, 20]
PHASE_DEG = [0, 3, 6, 12]

sweeps = [
    ("separation in (u, v)", "resolved", SEPARATIONS, lambda x: {"pair_separation": x}),
    ("gain error (%)", "rmsae_deg", GAIN_PERCENT, lambda x: {"gain_error": x / 100}),
    ("phase error (°)", "rmsae_deg", PHASE_DEG, lambda x: {"phase_error": x}),
]
figure, axes = panels(3, width=3.7)
rows = [["sweep", "value", "figure", *METHODS]]
for ax, (label, metric, values, scenes) in zip(axes, sweeps, strict=True):
    points = [compare(METHODS, 2, 20, 200, **scenes(value)) for value in values]
    draw_metric(ax, values, {name: [p[name] for p in points] for name in METHODS}, metric, label)
    for value, point in zip(values, points, strict=True):
        figures = (f"{getattr(point[name], metric).value:.3g}" for name in METHODS)
        rows.append([label, f"{value:g}", metric, *figures])
legend_below(figure, axes[1], columns=4)
publish_figure("robustness", figure)
publish_table("robustness", rows)  # the page shows the figure alone
