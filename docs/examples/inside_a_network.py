"""Learn the sensors' unknown gains through the solver, from nothing but some true directions."""

import torch
from matplotlib.figure import Figure

import jade_torch as jt

torch.manual_seed(0)
array = jt.Array.uca(16, radius=1.0)
solver = jt.load_weights(array=array).requires_grad_(False)
true_gains = (0.2 * torch.randn(16, dtype=torch.complex64)).exp()

log_gains = torch.nn.Parameter(torch.zeros(16, dtype=torch.complex64))
optimizer = torch.optim.Adam([log_gains], lr=0.02)
errors = []
for step in range(50):
    scenes = jt.simulate(array, num_sources=2, num_scenes=32, snr_db=30, seed=step)
    y = true_gains * torch.from_numpy(scenes.snapshots).to(torch.complex64)
    found = solver(y / log_gains.exp(), num_sources=2).uv
    miss = torch.cdist(torch.from_numpy(scenes.uv).float(), found).amin(-1)
    loss = (miss + 0.01).log().mean()  # the logarithm keeps lost scenes from dominating
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    errors.append(miss.median().item())

assert errors[-1] < errors[0] / 2
figure = Figure(figsize=(5.5, 3.5), layout="constrained")
figure.add_subplot(xlabel="step", ylabel="median error in (u, v)").plot(errors)
figure.savefig("inside_a_network.png")
