"""Error against layers, trained and untrained, behind the same Focus and with no correction."""

import numpy as np
import torch
from common import RING, panels, publish_figure, publish_table

import jade_torch as jt

TRIALS = 500
CASES = [(2, 20), (2, 60), (4, 20), (4, 40)]  # sources, and the SNR in dB
LOOKS = {"trained": "o-", "untrained": "s--", "classical": "^:"}

trained = jt.load_weights(array=RING).uncorrected()
solvers = {
    "trained": trained,
    "untrained": jt.Solver(RING, trained.settings).uncorrected(),
    "classical": jt.Solver(RING, jt.Settings(iterations=30, tolerance=None)),
}
for solver in solvers.values():
    solver.focus = trained.focus


@torch.no_grad()
def course(solver: jt.Solver, scenes: jt.Scenes, K: int) -> np.ndarray:
    """Each scene's error over its bound (layers, B), as the head would read it after each layer."""
    states = []
    with solver.dual_update.register_forward_hook(lambda _, __, state: states.append(state)):
        solver(torch.from_numpy(scenes.snapshots), K)
    truth = scenes.azimuth, scenes.elevation, scenes.amplitude, scenes.noise_power
    bound = np.einsum("bkii->b", jt.cramer_rao_bound(RING, *truth))
    found = torch.stack([solver.read(state)[..., :2] for state in states]).nan_to_num()
    squared = torch.cdist(torch.from_numpy(scenes.uv), found).amin(-1).square().sum(-1)
    return np.sqrt(squared.numpy() / bound)


def cell(ratios: np.ndarray) -> str:
    lost = ratios > 4
    efficiency = "-" if lost.mean() > 0.95 else f"{np.sqrt(np.mean(ratios[~lost] ** 2)):.2f}"
    return f"{lost.mean():.1%} / {efficiency}"


axes, rows = panels(len(CASES), width=2.9), [["scenes", "layers", *solvers, "classical, 30 layers"]]
for ax, (K, snr_db) in zip(axes, CASES, strict=True):
    scenes = jt.simulate(RING, K, TRIALS, snr_db=snr_db, min_elevation=20, seed=1)
    courses = {name: course(solver, scenes, K) for name, solver in solvers.items()}
    for name, ratios in courses.items():
        ax.plot(range(1, len(ratios) + 1), np.median(ratios, 1), LOOKS[name], ms=3, label=name)
    ax.set(xlabel="layer", yscale="log", title=f"{K} sources, {snr_db} dB")
    for which in (ax.yaxis.set_major_formatter, ax.yaxis.set_minor_formatter):
        which(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "125" else "")
    depth = len(courses["trained"])
    ends = [*(ratios[depth - 1] for ratios in courses.values()), courses["classical"][-1]]
    rows.append([f"K = {K}, {snr_db} dB", str(depth), *map(cell, ends)])
axes[0].set_ylabel("median of error over bound")
publish_figure("layers", axes[0].figure, legend=axes[0])
publish_table("layers", rows)
