"""The sky seen from above."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Ellipse, Wedge
from matplotlib.transforms import Affine2D, Transform
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.covariances.average import Average
from jade_torch.model.array import Array
from jade_torch.model.directions import into_ball, lifted, to_direction
from jade_torch.model.normalise import check_snapshots
from jade_torch.model.sky_map import SkyMap, beamformer_map
from jade_torch.model.view import View
from jade_torch.plots.marks import Marks, marks_of
from jade_torch.plots.series import draw_series
from jade_torch.plots.style import legend_below
from jade_torch.results.result import Result
from jade_torch.runtime import on_host

_MOST_ELLIPSES = 40
_RADIUS_95 = 2.448  # standard deviations that enclose 95% of a Gaussian in two dimensions
_RANGE_DB = 15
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
) -> Figure:
    """Draw the estimates and their 95% ellipses; for a sequence, their angles against time too.

    Args:
        result: from any of the estimators.
        array, y: the sensors and the snapshots (..., N), to draw the beamformer's map behind.
        truth: azimuths and elevations in degrees, to mark.
    """
    background = None
    if array is not None and y is not None:
        snapshots = torch.as_tensor(y).detach()
        check_snapshots(snapshots.shape, array.num_sensors)
        average = Average(array.num_sensors, torch.device("cpu"))
        for piece in snapshots.reshape(-1, array.num_sensors).split(4096):
            average.add(piece)
        background = beamformer_map(array, average.covariance)
    view = View() if array is None else array.sky.view
    return draw_sky(marks_of(result), background, view, truth=truth)


def draw_sky(
    marks: Marks,
    background: SkyMap | None,
    view: View,
    *,
    truth: tuple[ArrayLike, ArrayLike] | None = None,
    heading: float | None = None,
) -> Figure:
    """`plot_sky` for marks. With a `heading`, north is up and angles are compass bearings."""
    sequence = len(marks.uv) > 1
    figure = Figure(figsize=(11.5 if sequence else 6.6, 5.8), layout="constrained")
    layout = "SA;SE" if sequence else "S"
    axes = figure.subplot_mosaic(layout, width_ratios=[1.3, 1] if sequence else None)
    sky = axes["S"]
    _draw_frame(sky, heading)
    turn = Affine2D().rotate_deg(0 if heading is None else 90 - heading) + sky.transData
    if background is not None:
        _draw_map(figure, sky, background, turn)
    if truth is not None:
        true_uv = to_direction(
            *torch.tensor(np.array(np.broadcast_arrays(*map(on_host, truth)), float))
        )
        look: dict[str, Any] = {
            "markersize": 15,
            "markerfacecolor": "none",
            "color": "#D55E00",
            "mew": 1.6,
        }
        sky.plot(
            *true_uv.reshape(-1, 3)[:, :2].numpy().T, "s", label="truth", transform=turn, **look
        )
    if not view.is_whole:
        first, width = np.degrees(view.arc)
        outer, inner = np.cos(np.radians(view.elevation or (0, 90)))
        look = {"fill": False, "color": "#009E73", "linewidth": 1.8, "label": "field of view"}
        sky.add_patch(
            Wedge((0, 0), outer, first, first + width, width=outer - inner, transform=turn, **look)
        )
    _draw_estimates(sky, marks, turn)
    if marks.track is None or not sequence or not view.is_whole:
        legend_below(figure, sky, columns=3)
    if sequence:
        draw_series(axes["A"], axes["E"], marks, heading)
    return figure


def _draw_frame(ax: Axes, heading: float | None) -> None:
    ax.set(xlim=(-1.2, 1.2), ylim=(-1.15, 1.15), aspect="equal")
    name = "Azimuth from +x" if heading is None else "Compass bearing"
    ax.set_title(f"{name} around the rim; elevation on the rings", fontsize=10)
    ax.set_axis_off()
    for elevation in (0, 30, 60):
        radius = np.cos(np.radians(elevation))
        ax.add_patch(Circle((0, 0), radius, fill=False, color="0.35", linewidth=0.6))
        if elevation:
            ax.text(-0.25 * radius, 0.95 * radius, f"{elevation}°", fontsize=8, va="top")
    for azimuth in range(0, 360, 30):
        u, v = np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))
        u, v = (u, v) if heading is None else (v, u)
        ax.plot([0, u], [0, v], color="0.35", linewidth=0.3)
        ax.text(1.1 * u, 1.08 * v, f"{azimuth}°", ha="center", va="center", fontsize=9)


def _draw_map(figure: Figure, ax: Axes, background: SkyMap, turn: Transform) -> None:
    line = torch.linspace(-1, 1, 241, dtype=torch.float64)
    power = (
        background.toward(lifted(into_ball(torch.cartesian_prod(line, line)))).view(241, -1).numpy()
    )
    if not np.nan_to_num(power).max() > 0:
        return
    level = 10 * np.log10(np.maximum(power / power.max(), 1e-12)).T
    lowest = min(max(level.min(), -_RANGE_DB), -0.1)
    # The top of the scale is mid-grey, so that marks stay legible on a peak.
    shades: dict[str, Any] = {"cmap": "Greys", "vmin": lowest, "vmax": -0.7 * lowest}
    image = ax.imshow(level, origin="lower", extent=(-1, 1, -1, 1), transform=turn, **shades)
    image.set_clip_path(Circle((0, 0), 1, transform=ax.transData))
    bar = figure.colorbar(image, ax=ax, shrink=0.7, label=f"{background.label} (dB)")
    bar.ax.set_ylim(lowest, 0)


def _draw_estimates(ax: Axes, marks: Marks, turn: Transform) -> None:
    used = np.isfinite(marks.uv).all(-1)
    few = used.sum() <= _MOST_ELLIPSES
    if not used.any():
        ax.plot([], [], " ", label="no source found")
    if marks.track is not None and len(used) > 1:  # the time series has their legend
        for chosen, track in marks.tracks():
            ax.plot(*marks.uv[chosen].T, "o", markersize=3, color=track["color"], transform=turn)
        return
    for doubt in np.unique(marks.doubt[used]):
        (label, colour, marker), chosen = _LOOKS[doubt], used & (marks.doubt == doubt)
        label += ", with its 95% ellipse" * bool(few and doubt == 0)
        look: dict[str, Any] = {"color": colour, "markersize": 11 if few else 4, "label": label}
        ax.plot(*marks.uv[chosen].T, marker, transform=turn, **look)
        for centre, block in (
            zip(marks.uv[chosen], marks.covariance[chosen], strict=True) if few else ()
        ):
            variances, directions = np.linalg.eigh(np.nan_to_num(block))
            width, height = 2 * _RADIUS_95 * np.sqrt(variances.clip(0, 1))
            angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
            look = {"fill": False, "color": colour, "lw": 1.5, "linestyle": ":" if doubt else "-"}
            ax.add_patch(Ellipse(centre, width, height, angle=angle, transform=turn, **look))
