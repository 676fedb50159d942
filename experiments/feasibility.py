"""Why the printed constraint fails over the whole sky, and that it holds on a narrow sector."""

import numpy as np
import torch
from common import RING, publish_figure
from torch import Tensor, nn

import jade_torch as jt
from jade_torch.model.directions import great_circle, lifted, sunflower, to_angles
from jade_torch.plots.style import legend_below, method_style, panels
from jade_torch.solver.focus.clusters import Focused
from jade_torch.solver.settings import PAPER
from jade_torch.solver.virtual import VirtualArray

DISC = sunflower(600, torch.device("cpu"))
SECTORS = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0]  # radii in (u, v)


def sector(radius: float, points: Tensor = DISC) -> Tensor:
    """A disc of directions that grows from (0.5, 0) into the whole sky."""
    return radius * points + torch.tensor([(1 - radius) / 2, 0])


def response(array: jt.Array, uv: Tensor) -> Tensor:
    return torch.from_numpy(array.steering(*to_angles(lifted(uv))))


def smallest_epsilon(array: jt.Array, uv: Tensor) -> float:
    """min over T of max |Ta − b|, from below: Lawson's reweighting climbs to the minimax error."""
    A, B = response(array, uv), VirtualArray.of(array.sky, 3).response(uv)[..., None]
    weight = torch.full(B.shape, 1 / len(uv), dtype=torch.float64)
    for _ in range(100):
        Q = torch.linalg.qr(weight.sqrt() * A).Q
        weighted = weight.sqrt() * B
        error = (weighted - Q @ (Q.mH @ weighted)).abs()
        weight = weight.sqrt() * error + 1e-30
        weight /= weight.sum(1, keepdim=True)
    return error.square().sum(1).sqrt().max().item()


class KnownSector(nn.Module):
    """Stands in for Focus: the same even weights for every snapshot."""

    def __init__(self, radius: float) -> None:
        super().__init__()
        self.uv = sector(radius, sunflower(128, torch.device("cpu")))

    def forward(self, y: Tensor, num_sources: int) -> Focused:
        uv, even = self.uv.expand(len(y), -1, -1), torch.zeros(len(y), 128, dtype=torch.float64)
        return Focused(uv, response(RING, uv).mT, even, uv, even, cues=None)


def median_error(radius: float) -> float:
    """Of the paper's method, for one source inside the sector at 20 dB."""
    solver, truth = jt.Solver(RING, PAPER), sector(radius, DISC[::3])
    solver.focus = KnownSector(radius)
    y = response(RING, truth) + torch.from_numpy(jt.simulate(RING, 0, len(truth)).snapshots)
    return great_circle(solver(y, 1).direction[:, 0], lifted(truth)).median().item()


radii = np.linspace(0.1, 1.5, 29)
figure, (by_radius, by_sector, accuracy) = panels(3, width=3.6)
look = method_style("paper") | {"label": "the paper's method"}
by_radius.plot(radii, [smallest_epsilon(jt.Array.uca(16, r), DISC) for r in radii], **look)
by_radius.axvline(zero := 2.405 / (2 * np.pi), color="black", linewidth=0.8)
by_radius.text(zero + 0.03, 0.85, "← the first zero of J₀")
by_radius.set(xlabel="ring radius (λ)", ylabel="smallest feasible ε", title="Whole sky")
by_sector.plot(SECTORS, [smallest_epsilon(RING, sector(r)) for r in SECTORS], **look)
accuracy.plot(SECTORS, [median_error(r) for r in SECTORS], **look)
centres = [
    great_circle(lifted(sector(r)), lifted(sector(r, 0 * DISC))).median().item() for r in SECTORS
]
accuracy.plot(SECTORS, centres, "k--", linewidth=0.9, label="always the sector's centre")
legend_below(figure, accuracy)
for ax, label in ((by_sector, "smallest feasible ε"), (accuracy, "median error at 20 dB (°)")):
    ax.set(xlabel="sector radius in (u, v)", ylabel=label, yscale="log", title="Ring of 1 λ")
    ax.yaxis.set_major_formatter("{x:g}")
publish_figure("feasibility", figure)
