"""Figures of benchmark results."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jade_torch.benchmark.results import BenchmarkResults
from jade_torch.benchmark.statistics import Summary
from jade_torch.plots.style import legend_below, log_scale, method_style, panels

_LABELS = {
    "rmsae_deg": "RMSAE (°)",
    "median_deg": "median error (°)",
    "lost": "scenes lost (%)",
    "resolved": "pairs resolved (%)",
    "milliseconds": "time per snapshot (ms)",
}
Curves = Mapping[str, Sequence[Summary]]  # by method, one summary for each x


def curves_over_snr(results: BenchmarkResults) -> Curves:
    """Each method's summaries at each SNR."""
    levels = results.study.snr_db
    return {name: [results.summary(name, level) for level in levels] for name in results.methods}


def plot_benchmark(results: BenchmarkResults) -> Figure:
    """Draw the errors, the lost share and the time against SNR."""
    figure, axes = panels(2, 2)
    study, curves = results.study, curves_over_snr(results)
    for ax, metric in zip(axes, ("rmsae_deg", "median_deg", "lost", "milliseconds"), strict=True):
        draw_metric(ax, study.snr_db, curves, metric, "SNR (dB)")
    figure.suptitle(f"{study.describe()}; bands are 95% intervals")
    legend_below(figure, axes[0])
    return figure


def draw_metric(ax: Axes, x: Sequence[float], curves: Curves, metric: str, xlabel: str) -> None:
    """One line per method, with its confidence band. The RMSAE comes with its bound."""
    is_share = metric in ("lost", "resolved")
    for index, (name, summaries) in enumerate(curves.items()):
        intervals = np.array([getattr(summary, metric) for summary in summaries])
        value, low, high = (100 if is_share else 1) * intervals.T
        # Each curve is thinner than the one under it, so that equal curves all show.
        bulk = 1 - index / max(len(curves) - 1, 3)
        style = method_style(name, index)
        style |= {"markersize": 3 + 8 * bulk**2, "linewidth": 1 + 2.2 * bulk**2}
        ax.plot(x, value, **style)
        if metric != "milliseconds":  # a few blocks give an interval too wide to draw
            ax.fill_between(x, low, high, color=style["color"], alpha=0.12, linewidth=0)
    if metric == "rmsae_deg":
        bound = [summary.bound_deg for summary in next(iter(curves.values()))]
        ax.plot(x, bound, color="black", linewidth=0.7, label="Cramér-Rao bound")
    ax.set(xlabel=xlabel, ylabel=_LABELS[metric])
    if metric == "lost":
        ax.set_yscale("symlog", linthresh=1, linscale=0.5)
        ax.set(ylim=(-0.1, 115), yticks=[0, 1, 3, 10, 30, 100])
    elif not is_share:
        log_scale(ax)
    ax.yaxis.set_major_formatter("{x:g}")
