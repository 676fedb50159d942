"""The paper's third figure: the objective and the feasibility gaps at each iteration."""

from dataclasses import replace

import numpy as np
import torch
from common import RING, publish_figure

import jade_torch as jt
from jade_torch.plots.style import legend_below, method_style, panels
from jade_torch.solver.settings import PAPER

ITERATIONS = 80
LABELS = ("objective", "rms gap of TA − B = E", "rms gap of Z = WWᴴ")

y = torch.from_numpy(jt.simulate(RING, 2, 500, min_elevation=20).snapshots)
figure, axes = panels(3, width=3.6)
for name, settings in {"jade": jt.Settings(), "paper": PAPER}.items():
    solver = jt.Solver(RING, replace(settings, iterations=ITERATIONS, tolerance=None))
    histories = [solver(part, 2, history=True).history for part in y.split(50)]
    steps, look = np.arange(1, ITERATIONS + 1), method_style(name)
    for ax, label, parts in zip(axes, LABELS, zip(*histories, strict=True), strict=True):
        low, median, high = np.quantile(torch.cat(parts), [0.1, 0.5, 0.9], axis=0)
        ax.plot(steps, median, markevery=10, **look)
        ax.fill_between(steps, low, high, color=look["color"], alpha=0.15, linewidth=0)
        ax.set(xlabel="iteration", ylabel=label, yscale="linear" if label == "objective" else "log")
legend_below(figure, axes[0])
publish_figure("convergence", figure)
