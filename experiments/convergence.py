"""The paper's third figure: the error and the feasibility gaps at each iteration."""

from dataclasses import replace

import numpy as np
import torch
from common import RING, publish_figure

import jade_torch as jt
from jade_torch.model.pairing import paired_costs, squared_distances
from jade_torch.plots.style import legend_below, method_style, panels
from jade_torch.solver.settings import PAPER

ITERATIONS = 60
LABELS = ("rms error in (u, v)", "rms gap of TA − B = E", "rms gap of Z = WWᴴ")
RUNS = {  # each with the method whose look it borrows
    "with rounds": (jt.Settings(), "jade"),
    "first stage alone": (jt.Settings(first_stage=None), "unrolled"),
    "the paper's settings": (PAPER, "paper"),
}

scenes = jt.simulate(RING, 2, 200, snr_db=40, min_elevation=20)
y, truth = torch.from_numpy(scenes.snapshots), torch.from_numpy(scenes.uv)


def course(settings: jt.Settings) -> list[torch.Tensor]:
    """The error that the head would leave, and both gaps: (scenes, iterations) each."""
    solver, errors = jt.Solver(RING, replace(settings, iterations=ITERATIONS, tolerance=None)), []

    def read(_: jt.DualUpdate, __: tuple, state: jt.State) -> None:
        found = solver.head(state.W[:, :-1])
        errors.append(paired_costs(squared_distances(truth, found)).mean(-1).sqrt())

    solver.dual_update.register_forward_hook(read)
    return [*solver(y, 2, history=True).history[1:], torch.stack(errors, -1)]


figure, axes = panels(3, width=3.6)
steps = np.arange(1, ITERATIONS + 1)
for name, (settings, method) in RUNS.items():
    (*gaps, error), look = course(settings), method_style(method) | {"label": name}
    for ax, label, values in zip(axes, LABELS, [error, *gaps], strict=True):
        low, median, high = np.quantile(values, [0.1, 0.5, 0.9], axis=0)
        ax.plot(steps, median, markevery=10, **look)
        ax.fill_between(steps, low, high, color=look["color"], alpha=0.15, linewidth=0)
        ax.set(xlabel="iteration", ylabel=label, yscale="log")
bound = jt.cramer_rao_bound(
    RING, scenes.azimuth, scenes.elevation, scenes.amplitude, scenes.noise_power
)
typical = np.median(np.einsum("bkii->b", bound) / 2) ** 0.5
axes[0].axhline(typical, color="black", linewidth=0.7, label="Cramér-Rao bound")
legend_below(figure, axes[0])
publish_figure("convergence", figure)
