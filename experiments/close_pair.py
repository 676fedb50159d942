"""The paper's second figure: where each method puts two close sources."""

import numpy as np
from common import RING, options, publish_figure

import jade_torch as jt
from jade_torch.plots.style import legend_below, method_style, panels

AZIMUTH, ELEVATION, SNR_DB, TRIALS = [55, 70], [45, 50], 20, 500
METHODS = ["jade-unrefined", "ml", "lasso", "rb-music", "music", "paper"]

rng = np.random.default_rng(0)
noise = jt.simulate(RING, 0, TRIALS, snr_db=SNR_DB).snapshots
y = np.exp(2j * np.pi * rng.random((TRIALS, 2))) @ RING.steering(AZIMUTH, ELEVATION) + noise

figure, axes = panels(3, 2, width=3.4)
for ax, name in zip(axes, METHODS, strict=True):
    found = jt.estimate(y, RING, 2, **options(name))
    look = method_style(name) | {"linestyle": "", "markersize": 2, "alpha": 0.4, "label": None}
    ax.plot(found.azimuth.ravel(), found.elevation.ravel(), **look)
    ax.plot(AZIMUTH, ELEVATION, "+", color="#CC3311", markersize=16, mew=1.5, label="truth")
    inside = (np.abs(found.azimuth - 62.5) < 22.5) & (np.abs(found.elevation - 47.5) < 17.5)
    ax.set(xlim=(40, 85), ylim=(30, 65), xlabel="azimuth (°)", ylabel="elevation (°)")
    ax.set_title(f"{name}: {1 - inside.mean():.0%} outside the frame", fontsize=10)
axes[-1].set(xlim=(0, 360), ylim=(0, 90))
axes[-1].set_title("paper: the whole sky", fontsize=10)
legend_below(figure, axes[0])
publish_figure("close_pair", figure)
