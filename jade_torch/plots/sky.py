"""A result on the chart that suits its array."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.estimation.covariances.average import Average
from jade_torch.estimation.result import Result
from jade_torch.model.array import Array
from jade_torch.model.beams import SkyMap, beamformer_map
from jade_torch.model.normalise import check_snapshots
from jade_torch.model.sky.base import Sky
from jade_torch.plots.charts import Chart, chart_for, toward
from jade_torch.plots.marks import Dial, Marks, Series, draw_series, marks_of
from jade_torch.plots.style import ECHO, legend_below
from jade_torch.tensors import on_host

_MOST_ERRORS = 40  # estimates, beyond which their errors would hide them
# The label, colour and marker of an estimate, by how it is in doubt.
_LOOKS = [
    ("estimate", "#0072B2", "+"),
    ("poor fit", "#E69F00", "2"),
    ("ambiguous", "#CC3311", "x"),
    ("weak", "#AA4499", "1"),
]


def plot_sky(
    result: Result,
    array: Array | None = None,
    y: ArrayLike | Tensor | None = None,
    *,
    truth: tuple[ArrayLike, ArrayLike] | None = None,
    signed: bool = False,
) -> Figure:
    """Draw the estimates and their 95% errors; for a sequence, their angles against time too.

    A line gets power against its broadside angle, a level array a disc seen from above, any other
    flat one the view from its front, and a solid the whole sphere.

    Args:
        result: from any of the estimators.
        array: the sensors, for their shape and view. Without them, the result chooses the chart.
        y: with `array`, the snapshots (..., N), to draw the beamformer's map behind.
        truth: azimuths and elevations in degrees, to mark.
        signed: whether azimuths run from −180 to 180.
    """
    background = None
    if array is not None and y is not None:
        snapshots = torch.as_tensor(y).detach()
        check_snapshots(snapshots.shape, array.num_sensors)
        average = Average(array.num_sensors).add(snapshots.reshape(-1, array.num_sensors))
        background = beamformer_map(array, average.covariance)
    sky = None if array is None else array.sky
    return draw_sky(marks_of(result), background, sky, Dial(signed=signed), truth)


def draw_sky(
    marks: Marks,
    background: SkyMap | None,
    sky: Sky | None,
    dial: Dial,
    truth: tuple[ArrayLike, ArrayLike] | None = None,
) -> Figure:
    """`plot_sky` for marks, with azimuths as `dial` reads them."""
    true = None if truth is None else toward(*map(on_host, truth)).reshape(-1, 3)
    chart = chart_for(sky and sky.far, marks, true, dial)
    series = chart.series(marks) if len(marks.when) > 1 else []
    if series and np.isfinite(marks.distance).any():
        farthest = np.quantile(marks.distance[np.isfinite(marks.distance)], 0.95)
        series = [*series, Series("distance", marks.distance, (0, 1.3 * farthest), is_angle=False)]
    width, height = chart.size
    figure = Figure(figsize=(width + 4.9 * bool(series), height), layout="constrained")
    layout = ";".join(f"S{row}" for row in range(len(series))) or "S"
    ratios = [width, 5.1] if series else None
    ax, *beside = figure.subplot_mosaic(layout, width_ratios=ratios).values()
    chart.draw_frame(ax)
    if background is not None:
        chart.draw_map(ax, background)
    if true is not None:
        chart.draw_truth(ax, true)
    if sky is not None and not sky.view.is_whole:
        chart.draw_view(ax, sky.view)
    _draw_estimates(ax, chart, marks)
    if ax.get_legend_handles_labels()[0]:
        legend_below(figure, ax, columns=3)
    if series:
        draw_series(beside, series, marks)
    return figure


def _draw_estimates(ax: Axes, chart: Chart, marks: Marks) -> None:
    used, places = marks.used, chart.places(marks)
    few = used.sum() <= _MOST_ERRORS
    if not used.any():
        ax.plot([], [], " ", label="no source found")
    _draw_echoes(ax, marks, places, few)
    if len(used) == 1:
        for place, distance in zip(places[0], marks.distance[0], strict=True):
            text = (
                ""
                if np.isnan(distance)
                else "far"
                if np.isinf(distance)
                else f"{distance:.3g} away"
            )
            ax.annotate(text, place, (7, 7), textcoords="offset points", fontsize=9)
    if marks.track is not None and len(used) > 1:  # the time series has their legend
        for chosen, track in marks.tracks():
            ax.plot(*places[chosen].T, "o", markersize=3, color=track["color"])
        return
    for doubt in np.unique(marks.doubt[used]):
        (label, colour, marker), chosen = _LOOKS[doubt], used & (marks.doubt == doubt)
        label += f", with its 95% {chart.errors}" * bool(few and doubt == 0)
        ax.plot(*places[chosen].T, marker, color=colour, markersize=11 if few else 4, label=label)
        if few:
            dashes = ":" if doubt else "-"
            chart.draw_errors(ax, marks, chosen, color=colour, linewidth=1.5, linestyle=dashes)


def _draw_echoes(ax: Axes, marks: Marks, places: np.ndarray, few: bool) -> None:
    """A ring about each source that repeats a stronger one's signal, and a line to that one."""
    if not (echoes := marks.echoes).any():
        return
    look = ECHO | {"label": None} if len(echoes) > 1 else ECHO  # a time series has the legend
    ax.plot(*places[echoes].T, **look, linestyle="", markersize=15 if few else 6)
    for row, slot in np.argwhere(echoes & few):
        ends = places[row, [marks.leaders[row, slot], slot]]
        ax.plot(*ends.T, color=ECHO["color"], linestyle="--", linewidth=0.8)
