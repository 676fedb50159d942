"""What the trained solver gains by knowing what scenes are like, and where that costs.

The line and the panel take the weights for any array. The last table adds the trained parts one by
one, without Refine, although they were trained together.
"""

import copy

import numpy as np
from common import RING, panels, publish_figure, publish_table, run
from scipy.optimize import linear_sum_assignment

import jade_torch as jt

TRIALS, CLOSE = 1000, 0.18
DRAWN = ["unrolled", "unrolled-unrefined", "jade-unrefined", "ml", "music", "lasso"]
LINE, PANEL = jt.Array.ula(10), jt.Array([[x / 2, y / 2] for x in range(4) for y in range(4)])
SCENES = {  # the array, K, the SNR in dB, and the rest
    "pair 0.18 apart, 10 dB": (RING, 2, 10, {"pair_separation": CLOSE}),
    "pair 0.1 apart, 20 dB": (RING, 2, 20, {"pair_separation": 0.1}),
    "that pair among 3, 20 dB": (RING, 3, 20, {"pair_separation": 0.1}),
    "that pair among 4, 20 dB": (RING, 4, 20, {"pair_separation": 0.1}),
    "line of 10, pair 0.08 apart, 10 dB": (LINE, 2, 10, {"pair_separation": 0.08}),
    "panel of 4 × 4, pair 0.18 apart, 10 dB": (PANEL, 2, 10, {"pair_separation": CLOSE}),
    "far apart, 0 dB": (RING, 2, 0, {}),
    "far apart, 5 dB": (RING, 2, 5, {}),
    "far apart, 20 dB": (RING, 2, 20, {}),
    "far apart, one 15 dB weaker, 15 dB": (RING, 2, 15, {"power_ratio_db": 15}),
    "far apart, one 15 dB weaker, 20 dB": (RING, 2, 20, {"power_ratio_db": 15}),
}


def errors(results: jt.BenchmarkResults, name: str) -> str:
    summary = results.summary(name)
    return f"{summary.rmsae_deg.value:.2f} ({summary.median_deg.value:.2f})"


def study_of(case: str) -> jt.Study:
    array, K, snr_db, rest = SCENES[case]
    return jt.Study(array, K, snr_db=snr_db, trials=TRIALS, **rest)


def covered(case: str) -> str:
    """The share of azimuths within two error bars of their source's, for `unrolled` and `ml`."""
    array, K, snr_db, rest = SCENES[case]
    s, shares = jt.simulate(array, K, TRIALS, snr_db=snr_db, min_elevation=20, **rest), []
    for method in ("unrolled", "ml"):
        found = jt.estimate(s.snapshots, array, K, method=method)
        cosines = found.direction @ s.direction.swapaxes(1, 2)
        own = np.array([linear_sum_assignment(each, maximize=True)[1] for each in cosines])
        miss = (found.azimuth - np.take_along_axis(s.azimuth, own, 1) + 180) % 360 - 180
        shares.append(f"{np.mean(abs(miss) < 2 * found.azimuth_std):.0%}")
    return "{} ({})".format(*shares)


results = run(jt.Study(RING, 2, snr_db=range(0, 31, 5), trials=300, pair_separation=CLOSE), DRAWN)
axes = panels(2, width=4.6)
for ax, figure in zip(axes, ("rmsae_deg", "median_deg"), strict=True):
    results.draw(ax, figure)
ax.figure.suptitle(f"Two equal sources {CLOSE} apart, one snapshot of the ring of 16", fontsize=11)
publish_figure("prior", ax.figure, legend=axes[0], columns=4)

methods = ["ml", "unrolled", "unrolled-unrefined"]
runs = {case: run(study_of(case), methods) for case in SCENES}
rows = [[case, *(errors(runs[case], name) for name in methods), covered(case)] for case in SCENES]
publish_table("prior", [["scenes", *methods, "within two bars"], *rows])

trained = jt.load_weights(array=RING).requires_grad_(False)
untrained = jt.Solver(RING, trained.settings, learnable=True).requires_grad_(False)
solvers = {"untrained": untrained}
for name, parts in {
    "a learned Focus": ("focus",),
    "and learned penalties": ("start", "layers", "rounds"),
    "and the correction": ("correction",),
}.items():
    solvers[name] = copy.deepcopy([*solvers.values()][-1])
    for part in parts:
        setattr(solvers[name], part, getattr(trained, part))
cases = [*list(SCENES)[:2], "far apart, 5 dB", "far apart, 20 dB"]
columns = [run(study_of(case), [], **solvers) for case in cases]
rows = [[name, *(errors(results, name) for results in columns)] for name in solvers]
publish_table("prior-parts", [["", *cases], *rows])
