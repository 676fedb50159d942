"""Figures of benchmark results."""

import textwrap
from collections.abc import Sequence
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jade_torch.benchmark.results import BenchmarkResults
from jade_torch.benchmark.statistics import Interval, Summary
from jade_torch.benchmark.tables import SHARES, label
from jade_torch.plots.style import legend_below, log_scale, method_style, panels

_MOST_ROWS, _CHARACTERS_AN_INCH = 8, 11


def plot_benchmark(results: BenchmarkResults) -> Figure:
    """Four figures against the quantity of most values, in a row for each value of the others."""
    study, varied = results.study, _varied(results)
    along = max(varied, key=lambda name: len(varied[name]))
    others = {name: values for name, values in varied.items() if name != along}
    rows = [dict(zip(others, values, strict=True)) for values in product(*others.values())]
    failure = "resolved" if "pair_separation" in varied else "counted" if study.count else "lost"
    figure, axes = panels(4, min(len(rows), _MOST_ROWS), 3.2) if rows[1:] else panels(2, 2)
    second = "distance_error" if study.array.imperfections.span else "median_deg"
    figures = "rmsae_deg", second, failure, "milliseconds"
    for ax, (fixed, name) in zip(axes, product(rows, figures), strict=False):
        draw(results, ax, name, fixed)
        ax.set_title(", ".join(f"{label(k)}: {v:g}" for k, v in fixed.items()), fontsize=9)
    title = f"{study.describe()}; bands are 95% intervals"
    title += f"; the first {_MOST_ROWS} of {len(rows)} rows" * (len(rows) > _MOST_ROWS)
    figure.suptitle(textwrap.fill(title, int(_CHARACTERS_AN_INCH * figure.get_figwidth())))
    legend_below(figure, axes[0])
    return figure


def draw(results: BenchmarkResults, ax: Axes, name: str, fixed: dict[str, float]) -> None:
    """One line for each method, with its confidence band. The RMSAE comes with its bound."""
    free = {key: values for key, values in _varied(results).items() if key not in fixed}
    along = max(free, key=lambda key: len(free[key]), default=None)
    if along is None or any(values[1:] for key, values in free.items() if key != along):
        raise ValueError(f"give a value to all but one of {', '.join(_varied(results))}")
    x, scale = free[along], 100 if name in SHARES else 1
    for index, method in enumerate(results.methods):
        summaries: list[Summary] = [results.summary(method, **fixed | {along: v}) for v in x]
        if not isinstance(getattr(summaries[0], name, None), Interval):
            raise ValueError(f"{name!r} is no interval of a summary, as 'rmsae_deg' and 'lost' are")
        value, low, high = scale * np.array([getattr(each, name) for each in summaries]).T
        # Hollow markers of many shapes let equal curves all show.
        look = method_style(method, index)
        look.update(markerfacecolor="none", markersize=6.5)
        ax.plot(x, value, **look)
        if name != "milliseconds":  # a few blocks give an interval too wide to draw
            ax.fill_between(x, low, high, color=look["color"], alpha=0.1, linewidth=0)
    bound = [summary.bound_deg for summary in summaries]
    if name == "rmsae_deg" and np.isfinite(bound).any():
        ax.plot(x, bound, "_-", color="black", linewidth=0.7, label="Cramér-Rao bound")
    ax.set(xlabel=label(along), ylabel=label(name).replace("median", "median error"))
    if x[0] > 0 and x[-1] >= 20 * x[0] and along != "snr_db":
        ax.set_xscale("log")
        ax.minorticks_off()
        ax.xaxis.set_major_formatter("{x:g}")
    places = np.log(x) if ax.get_xscale() == "log" else x
    if (8 * np.diff(places) >= np.ptp(places)).all():  # their labels have room
        ax.set_xticks(x, [f"{value:g}" for value in x])
    if name == "lost":
        ax.set_yscale("symlog", linthresh=1, linscale=0.5)
        ax.set(ylim=(-0.1, 115), yticks=[0, 1, 3, 10, 30, 100])
    elif name.endswith(("_deg", "seconds")) and ax.dataLim.y1 > 0:
        log_scale(ax)
    ax.yaxis.set_major_formatter("{x:g}")


def _varied(results: BenchmarkResults) -> dict[str, Sequence[float]]:
    return {**results.study.sweep, "snr_db": results.study.snr_db}
