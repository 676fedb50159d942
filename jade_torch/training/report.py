"""What a run bought: its errors beside those of the search, its course, and its constants."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from jade_torch.estimation.doubts import ignoring_doubts
from jade_torch.estimation.estimate import estimate
from jade_torch.model.array import Array
from jade_torch.model.pairing import angular_errors
from jade_torch.model.scenes import simulate
from jade_torch.plots.style import legend_below, panels, save_figure
from jade_torch.solver.ialm import Solver
from jade_torch.solver.legacy import is_earlier
from jade_torch.solver.schedule import Schedule
from jade_torch.training.correcting import Labelled
from jade_torch.training.data import SceneBatches, SceneRanges
from jade_torch.training.labels import unit_vectors
from jade_torch.training.recorded import Recorded

_TAG, _SCENES_IN_A_BATCH = 0x7A14, 40


def left_out(
    array: Array | None, ranges: SceneRanges, data: Recorded | None, batches: int
) -> Iterator[Labelled]:
    """Labelled scenes that no step trained on: new ones, or those of `data` that validate."""
    if data is None:
        source = SceneBatches(array, ranges, _SCENES_IN_A_BATCH, batches, (_TAG,))
        for index in range(batches):
            drawn, K = source.array_and_count(index)
            yield drawn, *source.scenes(drawn, K, index, source.size)
    elif data.labels is not None and array is not None:
        yield array, data.y[data.split[0]], data.labels[data.split[0]]


@torch.no_grad()
@ignoring_doubts()
def comparison(solvers: dict[str, Solver], scenes: Iterator[Labelled], own: Array | None) -> str:
    """A table with a row for each K. The search knows nothing that was learned of `own` array."""
    errors: dict[int, list[Tensor]] = defaultdict(list)
    for array, y, labels in scenes:
        truth, K = unit_vectors(array.sky, labels.double()), labels.shape[1]
        methods = [solver if own else solver.for_array(array) for solver in solvers.values()]
        found = [
            *(estimate(y, each.array, K, method=each) for each in methods),
            estimate(y, array, K),
        ]
        each = [angular_errors(truth, result.direction.double()) for result in found]
        errors[K].append(torch.stack(each, -1).square().mean(1).sqrt())
    if not errors:
        return "The snapshots have no labels, so their errors cannot be measured."
    lines = [
        "Errors in degrees, on scenes that training left out:",
        "sources  scenes  " + "".join(f"{name:>9}: rms  median" for name in (*solvers, "ml")),
    ]
    for K, parts in sorted(errors.items()):
        both = torch.cat(parts)
        cells = (f"{e.square().mean().sqrt():14.2f}{e.median():8.2f}" for e in both.unbind(-1))
        lines.append(f"{K:7}{len(both):8}  {''.join(cells)}")
    return "\n".join(lines)


# The course of a training run, and what it learned.

_LOOKS = {0: ("#E69F00", "v", ":"), 20: ("#009E73", "s", "--"), 40: ("#0072B2", "o", "-")}
# For each schedule: what its steps are called, and the constants to draw by their place in it.
_FOCUS = (
    "Focus step",
    {
        0: "noise level σ",
        1: "exponent on the ratio",
        2: "momentum (1 is none)",
        3: "pull to new directions (1 is none)",
        4: "sharpening of γ (1 is none)",
        5: "gain on γ",
    },
)
_LAYER = {
    0: "factor on the penalty β",
    1: "factor on the penalty β_Z",
    2: "weight on ‖T‖², λ_T",
    3: "factor on the sparsity λ_X",
    4: "factor on the slack ε",
    5: "dual step",
    6: "over-relaxation α",
    7: "whitening δ",
}


def draw_run(history: Sequence[Sequence[float]], solver: Solver, folder: Path) -> None:
    """Write both figures. The weights are safe by now, so one that fails only warns."""
    plots = {"loss": partial(plot_loss, history), "constants": partial(plot_constants, solver)}
    for name, plot in plots.items():
        try:
            save_figure(plot(), folder / f"{name}.png")
        except Exception as error:  # a module of the user's own may raise anything
            warnings.warn(f"the weights are saved, but not {name}.png: {error}", stacklevel=3)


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
    later = (
        (solver.rounds, "iteration in the rounds")
        if solver.rounds
        else (solver.layers, "iteration")
    )
    stages: list[Any] = [(solver.focus and solver.focus.schedule, *_FOCUS), (*later, _LAYER)]
    # The layers of earlier weights learned other constants.
    drawn = [stage for stage in stages[: 2 - is_earlier(solver)] if stage[0] and stage[0].learnable]
    count = sum(len(names) for *_, names in drawn)
    if not count:
        raise ValueError("this solver learns none of the iALM's constants")
    rows = math.ceil(count / 5)
    figure, axes = panels(math.ceil(count / rows), rows, width=3.2)
    figure.set_figheight(2.7 * rows + 0.6)
    K = min(4, solver.max_sources)  # enough to run every round
    apart = min(0.3, solver.array.sky.room(K))
    for snr_db in _LOOKS:
        scenes = simulate(solver.array, K, 64, snr_db=snr_db, min_separation=apart)
        y, free = torch.from_numpy(scenes.snapshots), iter(axes)
        for schedule, unit, names in drawn:
            steps = _constants_used(solver, schedule, y, K)
            for column, name in names.items():
                _draw_steps(next(free), [step[column] for step in steps], unit, name, snr_db)
    for spare in axes[count:]:
        spare.set_visible(False)
    figure.suptitle(f"Learned constants: the median over scenes of {K} source{'s' * (K > 1)}")
    legend_below(figure, axes[0])
    return figure


def _constants_used(solver: Solver, schedule: Schedule, y: Tensor, K: int) -> list[tuple]:
    """What `schedule` gives at each of its steps while `solver` works on `y`."""
    seen: dict[int, tuple] = {}
    with schedule.register_forward_hook(lambda _, call, given: seen.update({call[0]: given})):
        solver(y, K)
    return list(seen.values())


def _draw_steps(ax: Axes, steps: Sequence[Tensor], unit: str, name: str, snr_db: int) -> None:
    colour, marker, dashes = _LOOKS[snr_db]
    look: dict[str, Any] = {"color": colour, "marker": marker, "linestyle": dashes}
    medians = [values.median().item() for values in steps]
    ax.plot(range(1, len(steps) + 1), medians, label=f"SNR {snr_db} dB", **look)
    wide = ax.dataLim.ymax > 10 * ax.dataLim.ymin
    ax.set(xlabel=unit, yscale="log" if wide else "linear")
    ax.set_title(name, fontsize=10)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
