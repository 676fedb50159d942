"""What training is for: error against time, for the shipped weights and for fixed constants.

Each solver takes one mix of easy and hard scenes, as it would not know beforehand which it gets.
"""

from functools import partial
from itertools import product

import numpy as np
import torch
from common import RING, publish_figure, publish_table, seconds

import jade_torch as jt
from jade_torch.benchmark.statistics import LOST
from jade_torch.model.pairing import paired_costs, squared_distances
from jade_torch.plots.style import legend_below, method_style, panels

TRIALS, TURNS = 200, 3
# K, the SNR, and the spread of levels
MIX = [(1, 0, 0), (2, 5, 0), (2, 40, 0), (2, 30, 25), (3, 10, 0), (4, 20, 0), (5, 30, 0)]
scenes = [
    jt.simulate(RING, K, TRIALS, snr_db=snr_db, level_spread_db=spread, min_elevation=20)
    for K, snr_db, spread in MIX
]


def solve(solver: jt.Solver) -> list[jt.Result]:
    batches = ((s.snapshots.astype(np.complex64), s.uv.shape[1]) for s in scenes)
    return [jt.estimate(y, RING, K, method=solver, refine=False) for y, K in batches]


def error(solver: jt.Solver) -> float:
    """The rms of error over bound, capped where a scene is lost."""
    ratios = []
    for s, found in zip(scenes, solve(solver), strict=True):
        distances = squared_distances(torch.from_numpy(s.uv), torch.from_numpy(found.uv))
        bound = jt.cramer_rao_bound(RING, s.azimuth, s.elevation, s.amplitude, s.noise_power)
        ratios.append(paired_costs(distances).sum(-1).numpy() / np.einsum("bkii->b", bound))
    return float(np.minimum(ratios, LOST).mean() ** 0.5)


trained = jt.load_weights(array=RING)
solvers = {"trained": trained, "untrained": jt.Solver(RING, trained.settings)}
solvers["defaults"] = jt.Solver(RING)
for (passes, steps), most in product([(1, 8), (4, 12), (None, 8), (None, 12)], [3, 8]):
    depth = {"iterations": 4 * most, "tolerance": 0.03}
    focus = "starts of" if passes is None else f"{passes} ×"
    name = f"{focus} {steps} Focus steps, up to {most} rounds"
    solvers[name] = jt.Solver(RING, jt.Settings(focus_passes=passes, focus_steps=steps, **depth))
errors = {name: error(solver) for name, solver in solvers.items()}
# Taking turns spreads a noisy machine's slow spells over all of them.
rounds = [{name: seconds(partial(solve, s)) for name, s in solvers.items()} for _ in range(TURNS)]
fixed = {
    name: (1e3 * min(times[name] for times in rounds) / (len(MIX) * TRIALS), errors[name])
    for name in solvers
}
learned, untrained = fixed.pop("trained"), fixed.pop("untrained")

figure, (ax,) = panels(width=6)
points = {"linestyle": "", "markersize": 7}
classical = (
    method_style("jade-unrefined") | points | {"label": f"classical, at {len(fixed)} depths"}
)
ax.plot(*zip(*fixed.values(), strict=True), **classical)
ax.plot(
    *untrained, **method_style("unrolled-unrefined") | points | {"label": "unrolled, untrained"}
)
ax.plot(*learned, **method_style("unrolled") | points | {"label": "unrolled, trained"})
ax.set(xlabel="time per snapshot (ms)", ylabel="rms of error over bound", xlim=(0, None))
legend_below(figure, ax)
publish_figure("tradeoff", figure)

as_fast = [name for name in fixed if fixed[name][0] <= learned[0]]
rivals = [min(names, key=errors.get) for names in (as_fast, fixed) if names]
shown = {"unrolled, trained": learned, "unrolled, untrained": untrained}
shown |= {f"classical, {name}": fixed[name] for name in (*rivals, "defaults")}
rows = [[n, f"{e:.3f}", f"{ms:.2f}", f"{ms / learned[0]:.1f}×"] for n, (ms, e) in shown.items()]
publish_table("tradeoff", [["", "error over bound", "ms per snapshot", "time"], *rows])
