"""Give the solver a data term that a wild sensor cannot drag, by wrapping two of its updates."""

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import nn

import jade_torch as jt


class Huber(nn.Module):
    """Runs an update on a snapshot whose misfit at each sensor is clipped, as Huber's loss does."""

    def __init__(self, update: nn.Module) -> None:
        super().__init__()
        self.update = update

    def forward(self, state: jt.State, problem: jt.Problem, constants: jt.Constants) -> jt.State:
        projector, cleaned = problem.A @ torch.linalg.pinv(problem.A), problem.y
        for _ in range(12):
            fit = projector @ cleaned
            misfit = problem.y - fit
            limit = 1.5 * misfit.abs().median(-2, keepdim=True).values
            cleaned = fit + misfit.sgn() * misfit.abs().minimum(limit)
        return self.update(state, problem._replace(y=cleaned), constants)


array, rng = jt.Array.uca(16, radius=1.0), np.random.default_rng(0)
scenes = jt.simulate(array, num_sources=2, num_scenes=100, snr_db=30, min_elevation=20)
y = scenes.snapshots.copy()
y[np.arange(100), rng.integers(16, size=100)] += 2  # one sensor of each snapshot

stock, robust = (jt.Solver(array, jt.Settings(iterations=30, tolerance=None)) for _ in range(2))
robust.t_update, robust.w_update = Huber(jt.TUpdate()), Huber(jt.WUpdate())

figure, medians = Figure(figsize=(5.5, 3.5), layout="constrained"), {}
ax = figure.add_subplot(xlabel="error in (u, v)", ylabel="share of sources", xscale="log")
for name, solver in {"stock": stock, "robust": robust}.items():
    found = solver(torch.from_numpy(y), num_sources=2).uv.nan_to_num()
    errors = torch.cdist(torch.from_numpy(scenes.uv), found).amin(-1).flatten()
    medians[name] = errors.median().item()
    ax.ecdf(errors, label=name)
print("median error in (u, v):", medians)
assert medians["robust"] < medians["stock"] / 3
ax.legend()
figure.savefig("robust_data_term.png")
