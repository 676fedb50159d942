"""An array's beam pattern for one source, beside its layout."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jade_torch.model.array import Array
from jade_torch.model.beams import beamformer_map
from jade_torch.model.directions import to_angles
from jade_torch.plots.charts import chart_of
from jade_torch.plots.marks import Dial
from jade_torch.plots.style import legend_below


def plot_pattern(
    array: Array, source: np.ndarray, lobe: np.ndarray | None, height_db: float
) -> Figure:
    """Draw the beamformer's power for a `source` (3,), and mark its highest side `lobe` (3,)."""
    chart, wave = chart_of(array.sky, Dial()), torch.from_numpy(array.steering(*to_angles(source)))
    width, height = chart.size
    figure = Figure(figsize=(width + 4, height), layout="compressed")
    beside, ax = figure.subplots(1, 2, width_ratios=(3, width))
    _draw_layout(beside, array)
    chart.draw_frame(ax)
    chart.draw_map(ax, beamformer_map(array, wave.outer(wave.conj())))
    chart.draw_truth(ax, source[None], label="source", color="#0072B2")
    if lobe is not None:
        label = f"its highest side lobe in view, {height_db:z.1f} dB"
        chart.draw_truth(ax, lobe[None], label=label, color="#CC3311")
    if not array.sky.view.is_whole:
        chart.draw_view(ax, array.sky.view)
    legend_below(figure, ax, columns=3)
    return figure


def _draw_layout(ax: Axes, array: Array) -> None:
    """Draw the sensors along the two axes on which they spread most, coloured by the third."""
    sensors = array.sky.sensors
    hidden = 2 - int(np.argmin(np.ptp(sensors, axis=0)[::-1]))
    shown = [axis for axis in range(3) if axis != hidden]
    x, y = sensors[:, shown].T
    if np.ptp(sensors[:, hidden]) > 1e-6:
        dots = ax.scatter(x, y, c=sensors[:, hidden], edgecolors="black", cmap="RdBu")
        ax.figure.colorbar(dots, ax=ax, location="bottom", label=f"{'xyz'[hidden]} (wavelengths)")
    else:
        ax.scatter(x, y, color="#0072B2")
    reach, (across, up) = 1.15 * array.radius, (f"{'xyz'[axis]} (wavelengths)" for axis in shown)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xlabel=across, ylabel=up)
    ax.set_title(f"{array.num_sensors} sensors", fontsize=10)
    ax.grid(alpha=0.25)
