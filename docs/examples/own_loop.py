"""Write the solver's loop yourself, and watch T, W and the duals of a whole batch."""

import torch
from matplotlib.figure import Figure

import jade_torch as jt

array = jt.Array.uca(16, radius=1.0)
scenes = jt.simulate(array, num_sources=2, num_scenes=100, snr_db=40, min_elevation=20)
truth = torch.from_numpy(scenes.uv)

solver, states = jt.Solver(array), []
updates = jt.TUpdate(), jt.WUpdate(), jt.SlackProject(), jt.DualUpdate()
problem, state, constants = solver.begin(torch.from_numpy(scenes.snapshots), num_sources=2)
for _ in range(5):  # the first stage, and four rounds
    for _ in range(4):
        for update in updates:
            state = update(state, problem, constants)
        states.append(state)
    direction = solver.read(state)
    problem, state, constants = solver.follow(problem, state, direction)

errors = [torch.cdist(truth, solver.read(each)[..., :2]).amin(-1).median() for each in states]
assert errors[-1] < 1e-3

figure = Figure(figsize=(9, 3.5), layout="constrained")
left, right = figure.subplots(1, 2, subplot_kw={"xlabel": "iteration", "yscale": "log"})
left.plot(range(1, 21), errors, ".-")
left.set(ylabel="median error in (u, v)", xticks=range(0, 21, 4))
for name in "TWUV":
    sizes = [torch.linalg.matrix_norm(getattr(each, name)).median() for each in states]
    right.plot(range(1, 21), sizes, ".-", label=name)
right.set(ylabel="median norm", xticks=range(0, 21, 4))
right.legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 0.1))
figure.savefig("own_loop.png")
