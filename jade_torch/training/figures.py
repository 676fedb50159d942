"""The course of a training run, and what it learned."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from jade_torch.model.normalise import normalise
from jade_torch.model.scenes import simulate
from jade_torch.plots.style import legend_below, panels
from jade_torch.solver.ialm import Solver

_LOOKS = {0: ("#E69F00", "v", ":"), 15: ("#009E73", "s", "--"), 30: ("#0072B2", "o", "-")}
_FOCUS = ("noise level σ", "exponent", "momentum", "on aᴴΣ⁻¹a", "on γ", "gain")
_LAYER = ("λ_T", "λ_X", "slack ε", "dual step", "growth of β", "growth of β_Z")


def plot_loss(history: Sequence[Sequence[float]]) -> Figure:
    """Draw rows of (step, training loss, validation loss)."""
    figure, (ax,) = panels(width=5)
    step, training, validation = np.array(history).T
    ax.plot(step, training, "o--", markersize=3, label="training")
    ax.plot(step, validation, "s-", markersize=3, label="validation")
    ax.set(xlabel="step", ylabel="loss")
    ax.legend(frameon=False)
    return figure


@torch.no_grad()
def plot_constants(solver: Solver) -> Figure:
    """Draw each learned constant against its step: the median over scenes, at three SNRs."""
    assert solver.focus is not None
    figure, axes = panels(3, 4, width=3.6)
    figure.set_figheight(10)
    K = min(2, solver.array.max_sources)
    for snr_db in _LOOKS:
        y = torch.from_numpy(simulate(solver.array, K, 64, snr_db=snr_db).snapshots)
        seen: list[tuple[Tensor, ...]] = []
        with solver.focus.schedule.register_forward_hook(lambda *call, to=seen: to.append(call[2])):
            cues = solver.focus(normalise(y).y, K).cues
        layers = [solver.layers(index, cues) for index in range(solver.settings.iterations)]
        _draw_steps(axes[:6], seen, _FOCUS, "Focus step", snr_db)
        _draw_steps(axes[6:], layers, _LAYER, "iALM layer", snr_db)
    figure.suptitle(f"Learned constants: the median over scenes of {K} source{'s' * (K > 1)}")
    legend_below(figure, axes[0])
    return figure


def _draw_steps(
    axes: Sequence[Axes], steps: Sequence[tuple], names: Sequence[str], unit: str, snr_db: int
) -> None:
    colour, marker, dashes = _LOOKS[snr_db]
    for column, (ax, name) in enumerate(zip(axes, names, strict=True)):
        values = [step[column].median().item() for step in steps]
        look: dict[str, Any] = {"color": colour, "marker": marker, "linestyle": dashes}
        ax.plot(range(1, len(steps) + 1), values, label=f"SNR {snr_db} dB", **look)
        wide = ax.dataLim.ymax > 10 * ax.dataLim.ymin
        ax.set(xlabel=unit, ylabel=name, yscale="log" if wide else "linear")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
