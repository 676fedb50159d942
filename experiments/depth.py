"""Error against depth, with learned constants beside fixed ones. Trains a network per depth."""

import tempfile

from common import RING, compare, estimator, publish_figure, publish_table, score

import jade_torch as jt
from jade_torch.benchmark.figures import draw_metric
from jade_torch.plots.style import legend_below, panels

DEPTHS, STEPS = [1, 2, 4, 6], 200
CASES = [(2, 5), (3, 20)]  # sources, SNR in dB

points = {case: [] for case in CASES}
for layers in DEPTHS:
    with tempfile.TemporaryDirectory() as folder:
        learned = jt.train(RING, folder, layers=layers, steps=STEPS, progress=False)
    same_depth = jt.Settings(iterations=layers, focus_steps=learned.focus.steps, tolerance=None)
    fixed = jt.Solver(RING, same_depth)
    methods = {"learned": estimator(learned, False), "fixed": estimator(fixed, False)}
    for case in CASES:
        points[case].append(compare([], *case, trials=1000, custom=methods))

figure, axes = panels(2)
header, columns = ["layers"], []
for ax, ((K, snr_db), found) in zip(axes, points.items(), strict=True):
    curves = {name: [point[name] for point in found] for name in methods}
    named = {"unrolled-unrefined": curves["learned"], "jade-unrefined": curves["fixed"]}
    draw_metric(ax, DEPTHS, named, "median_deg", "iALM layers")
    ax.set(title=f"{K} sources, {snr_db} dB", yscale="linear", ylim=(0, None), xticks=DEPTHS)
    header += [f"K = {K}, {snr_db} dB, {name}" for name in curves]
    columns += [[score(summary) for summary in curve] for curve in curves.values()]
legend_below(figure, axes[0])
publish_figure("depth", figure)
publish_table("depth", [header, *map(list, zip(map(str, DEPTHS), *columns, strict=True))])
