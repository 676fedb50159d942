"""Run the paper's solver on one snapshot, and watch its constraints close."""

import torch
from matplotlib.figure import Figure

import jade_torch as jt

array = jt.Array.uca(16, radius=1.0)
scene = jt.simulate(array, num_sources=3, snr_db=30, min_elevation=20)
y = torch.from_numpy(scene.snapshots[0])

solver = jt.Solver(array, jt.Settings(iterations=40, tolerance=None))
solution = solver(y, num_sources=3, history=True)

error = torch.cdist(torch.from_numpy(scene.uv[0]), solution.uv).amin(-1)
print("error of each source in (u, v):", error.numpy().round(4))
assert error.max() < 0.01

figure = Figure(figsize=(5.5, 3.5), layout="constrained")
ax = figure.add_subplot(xlabel="iteration", ylabel="rms gap", yscale="log")
ax.plot(range(1, 41), solution.history.manifold_gap, label="TA − B = E")
ax.plot(range(1, 41), solution.history.factor_gap, "--", label="Z = WWᴴ")
ax.legend()
figure.savefig("classical_solve.png")
