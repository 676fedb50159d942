"""The paper's three figures and its times, with the method as printed beside the repaired one."""

import time
from dataclasses import replace
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from jade_torch.benchmark.folder import check_own, publish
from jade_torch.benchmark.methods import Catalogue
from jade_torch.benchmark.results import BenchmarkResults
from jade_torch.benchmark.run import is_first, run_benchmark
from jade_torch.benchmark.study import Study
from jade_torch.benchmark.tables import latex_table, markdown_table
from jade_torch.estimation.doubts import ignoring_doubts
from jade_torch.model.directions import great_circle
from jade_torch.model.pairing import paired_costs
from jade_torch.plots.style import legend_below, log_scale, method_style, panels, rendered
from jade_torch.solver.ialm import Solver
from jade_torch.solver.settings import PAPER, Settings
from jade_torch.solver.state import State

METHODS = "paper", "jade-unrefined", "unrolled-unrefined", "ml", "music", "lasso"
PAIR = (55.0, 45.0), (70.0, 50.0)  # 0.18 apart in (u, v); the paper does not give its own
# The method as printed does not work, so the paper's time for it stands beside both.
_PUBLISHED_SECONDS = {"paper": 4.2, "jade-unrefined": 4.2, "music": 0.8, "lasso": 1.5}
_ITERATIONS, _CALLS = 60, 9


def reproduce(study: Study, folder: Path, device: str) -> str:
    """Write the figures and the table of times into `folder`, and return that table.

    `study` gives the paper's ring, and the SNRs, trials and seed.
    """
    pictures = [*product(("accuracy", "close_pair", "convergence"), ("png", "pdf"))]
    names = [*map(".".join, pictures), "times.tex", "times.md"]
    check_own(folder, names, folder / "accuracy" / "results.json")
    pair = replace(study, snr_db=(20,), directions=PAIR)
    by_snr, close = (
        run_benchmark(each, METHODS, output=folder / name, device=device)
        for name, each in {"accuracy": study, "close_pair": pair}.items()
    )
    if not is_first():
        return ""
    figures = {"accuracy": _accuracy(by_snr), "close_pair": _scatter(close)}
    figures["convergence"] = _convergence(study)
    with ignoring_doubts():
        table = _times(replace(study, trials=_CALLS), torch.device(device))
    contents = [rendered(figures[name], kind) for name, kind in pictures]
    contents += [f"{form(table)}\n".encode() for form in (latex_table, markdown_table)]
    publish(folder, dict(zip(names, contents, strict=True)))
    return markdown_table(table)


def _accuracy(results: BenchmarkResults) -> Figure:
    figure, (ax,) = panels(width=5.4)
    results.draw(ax, "rmsae_deg")
    ax.set_title(results.study.describe(), fontsize=9)
    legend_below(figure, ax, 3)
    return figure


def _scatter(results: BenchmarkResults) -> Figure:
    figure, axes = panels(3, 2, width=3.2)
    for ax, name in zip(axes, METHODS, strict=True):
        azimuth, elevation = results.trials(name)[:2]
        look = method_style(name)
        look.update(linestyle="", markersize=2, alpha=0.4, label=None)
        ax.plot(azimuth.ravel(), elevation.ravel(), **look)
        ax.plot(*np.transpose(PAIR), "+", color="black", markersize=14, mew=1.2, label="truth")
        (left, right), (low, high) = (
            ((0, 360), (0, 90)) if name == "paper" else ((40, 85), (30, 65))
        )
        inside = (left <= azimuth) & (azimuth <= right) & (low <= elevation) & (elevation <= high)
        ax.set(xlim=(left, right), ylim=(low, high), xlabel="azimuth (°)", ylabel="elevation (°)")
        seen = "the whole sky" if name == "paper" else f"{1 - inside.mean():.1%} out of frame"
        ax.set_title(f"{name}: {seen}", fontsize=10)
    figure.suptitle(f"{results.study.describe()}, 20 dB")
    legend_below(figure, axes[0])
    return figure


def _convergence(study: Study) -> Figure:
    scenes = replace(study, trials=100).scenes(40, block=0)
    y, truth = torch.from_numpy(scenes.snapshots), torch.from_numpy(scenes.direction)
    runs = {  # each with the method whose look it borrows
        "as printed": (PAPER, "paper"),
        "repaired, without its rounds": (Settings(first_stage=None), "nomp"),
        "repaired": (Settings(), "jade-unrefined"),
    }
    labels = "objective", "rms gap of TA − B = E", "rms gap of Z = WWᴴ", "rms error (°)"
    (figure, axes), steps = panels(2, 2), np.arange(1, _ITERATIONS + 1)
    for name, (settings, method) in runs.items():
        solver = Solver(study.array, replace(settings, iterations=_ITERATIONS, tolerance=None))
        look = method_style(method)
        look.update(label=name, markevery=10)
        for ax, label, values in zip(axes, labels, _course(solver, y, truth), strict=True):
            low, median, high = np.quantile(values, [0.1, 0.5, 0.9], axis=0)
            ax.plot(steps, median, **look)
            ax.fill_between(steps, low, high, color=look["color"], alpha=0.15, linewidth=0)
            ax.set(xlabel="iteration", ylabel=label, yscale="log")
    log_scale(axes[-1])
    figure.suptitle("100 scenes of two sources at 40 dB: the median, and 10% to 90%")
    legend_below(figure, axes[0])
    return figure


def _course(solver: Solver, y: Tensor, truth: Tensor) -> list[Tensor]:
    """The objective, both gaps and the error that the head would leave: (B, iterations) each."""
    errors = []

    def read(_: object, __: object, state: State) -> None:
        squared = great_circle(truth[:, :, None], solver.read(state)[:, None]).square()
        errors.append(paired_costs(squared).mean(-1).sqrt())

    solver.dual_update.register_forward_hook(read)
    return [*solver(y, 2, history=True).history, torch.stack(errors, -1)]


def _times(study: Study, device: torch.device) -> list[list[str]]:
    """The median time of one call on one snapshot, which is what the paper gives."""
    catalogue, y = Catalogue(study, {}, None, device), study.scenes(20, block=0).snapshots
    table = [["method", "one call (ms)", "in the paper (ms)"]]
    for name in (*METHODS, "anm"):
        if name == "anm" and not find_spec("cvxpy"):
            table.append([name, "needs cvxpy", ""])
            continue
        estimator, ends = catalogue.estimator(name), []
        for snapshot in y:
            estimator(snapshot[None], study.array, 2)
            ends.append(time.perf_counter())
        ms, published = 1e3 * np.median(np.diff(ends)), _PUBLISHED_SECONDS.get(name)
        table.append([name, f"{float(f'{ms:.2g}'):g}", f"{1e3 * published:g}" if published else ""])
    return table
