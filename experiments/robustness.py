"""Resolution against separation, and error against each kind of sensor error: K = 2 at 20 dB."""

from common import RING, panels, publish_figure, run

import jade_torch as jt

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
SWEEPS = {
    "pair_separation": (0.04, 0.07, 0.1, 0.15, 0.25, 0.4),
    "gain_error": (0, 0.05, 0.1, 0.2),
    "phase_error": (0, 3, 6, 12),
    "position_error": (0, 0.01, 0.02, 0.04),
}

axes = panels(4, width=3.1)
for ax, (name, values) in zip(axes, SWEEPS.items(), strict=True):
    results = run(jt.Study(RING, 2, snr_db=20, trials=200, sweep={name: values}), METHODS)
    results.draw(ax, "resolved" if name == "pair_separation" else "rmsae_deg")
publish_figure("robustness", ax.figure, legend=ax)
