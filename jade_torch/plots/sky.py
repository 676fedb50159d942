"""The sky seen from above, and directions against time."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Ellipse
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.estimation.covariance import sample_covariance
from jade_torch.estimation.result import Result
from jade_torch.model.array import Array
from jade_torch.model.directions import to_angles, to_cosines, wrap_azimuth
from jade_torch.model.normalise import check_snapshots
from jade_torch.model.sky_map import SkyMap, beamformer_map
from jade_torch.plots.style import legend_below, method_style

_MOST_ELLIPSES = 40
_RADIUS_95 = 2.448  # standard deviations that enclose 95% of a Gaussian in two dimensions
_RANGE_DB = 15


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
        pieces = snapshots.reshape(-1, array.num_sensors).split(4096)
        R, _, _ = sample_covariance(pieces, array.num_sensors, torch.device("cpu"))
        background = beamformer_map(array, R)
    uv, covariance = (
        torch.as_tensor(values).detach().cpu().double().numpy()
        for values in (result.uv, result.uv_covariance)
    )
    uv = uv.reshape(-1, *uv.shape[-2:])
    return draw_sky(uv, covariance.reshape(*uv.shape, 2), background, truth=truth)


def draw_sky(
    uv: np.ndarray,
    covariance: np.ndarray,
    background: SkyMap | None,
    *,
    truth: tuple[ArrayLike, ArrayLike] | None = None,
    stride: int = 1,
    heading: float | None = None,
) -> Figure:
    """`plot_sky` for directions (T, K, 2) of every `stride`-th snapshot.

    With a `heading`, the time series shows compass bearings in place of azimuths.
    """
    sequence = len(uv) > 1
    figure = Figure(figsize=(11.5 if sequence else 6.6, 5.8), layout="constrained")
    layout = "SA;SE" if sequence else "S"
    axes = figure.subplot_mosaic(layout, width_ratios=[1.3, 1] if sequence else None)
    sky = axes["S"]
    _draw_frame(sky)
    if background is not None and np.nan_to_num(background.power).max() > 0:
        _draw_map(figure, sky, background)
    if truth is not None:
        true_uv = to_cosines(*torch.tensor(np.array(np.broadcast_arrays(*truth), float)))
        look: dict[str, Any] = {
            "markersize": 15,
            "markerfacecolor": "none",
            "color": "#D55E00",
            "mew": 1.6,
        }
        sky.plot(*true_uv.reshape(-1, 2).numpy().T, "s", label="truth", **look)
    used = np.isfinite(uv).all(-1)
    _draw_estimates(sky, uv[used], covariance[used])
    legend_below(figure, sky)
    if sequence:
        _draw_series(axes["A"], axes["E"], uv, stride, heading)
    return figure


def _draw_frame(ax: Axes) -> None:
    ax.set(xlim=(-1.2, 1.2), ylim=(-1.15, 1.15), aspect="equal")
    ax.set_title("Azimuth from +x around the rim; elevation on the rings", fontsize=10)
    ax.set_axis_off()
    for elevation in (0, 30, 60):
        radius = np.cos(np.radians(elevation))
        ax.add_patch(Circle((0, 0), radius, fill=False, color="0.35", linewidth=0.6))
        if elevation:
            ax.text(-0.25 * radius, 0.95 * radius, f"{elevation}°", fontsize=8, va="top")
    for azimuth in range(0, 360, 30):
        u, v = np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))
        ax.plot([0, u], [0, v], color="0.35", linewidth=0.3)
        ax.text(1.1 * u, 1.08 * v, f"{azimuth}°", ha="center", va="center", fontsize=9)


def _draw_map(figure: Figure, ax: Axes, background: SkyMap) -> None:
    level = 10 * np.log10(np.maximum(background.power / background.power.max(), 1e-12)).T
    lowest = min(max(level.min(), -_RANGE_DB), -0.1)
    # The top of the scale is mid-grey, so that marks stay legible on a peak.
    shades: dict[str, Any] = {"cmap": "Greys", "vmin": lowest, "vmax": -0.7 * lowest}
    image = ax.imshow(level, origin="lower", extent=(-1, 1, -1, 1), **shades)
    image.set_clip_path(Circle((0, 0), 1, transform=ax.transData))
    bar = figure.colorbar(image, ax=ax, shrink=0.7, label=f"{background.label} (dB)")
    bar.ax.set_ylim(lowest, 0)


def _draw_estimates(ax: Axes, uv: np.ndarray, covariance: np.ndarray) -> None:
    colour, few = method_style("jade")["color"], len(uv) <= _MOST_ELLIPSES
    label = "estimate, with its 95% ellipse" if few else "estimate"
    ax.plot(*uv.T, "+" if few else ".", color=colour, markersize=11 if few else 3, label=label)
    for centre, block in zip(uv, covariance, strict=True) if few else ():
        variances, directions = np.linalg.eigh(np.nan_to_num(block))
        width, height = 2 * _RADIUS_95 * np.sqrt(variances.clip(0, 1))
        angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
        ax.add_patch(Ellipse(centre, width, height, angle=angle, fill=False, color=colour, lw=1.5))


def _draw_series(
    top: Axes, bottom: Axes, uv: np.ndarray, stride: int, heading: float | None
) -> None:
    azimuth, elevation = to_angles(torch.from_numpy(uv))
    name = "azimuth" if heading is None else "compass bearing"
    around = azimuth if heading is None else wrap_azimuth(heading - azimuth)
    time = stride * np.arange(len(uv))
    for k in np.flatnonzero(np.isfinite(uv[..., 0]).any(0)):
        look: dict[str, Any] = {"linestyle": "", "marker": "o^sv"[k % 4], "markersize": 2.5}
        top.plot(time, around[:, k], label=f"source {k + 1}", **look)
        bottom.plot(time, elevation[:, k], **look)
    top.set(ylabel=f"{name} (°)", ylim=(-5, 365), yticks=range(0, 361, 90))
    bottom.set(xlabel="snapshot", ylabel="elevation (°)", ylim=(-2, 92), yticks=range(0, 91, 30))
    if len(top.lines) > 1:
        top.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize=8)
    for ax in (top, bottom):
        ax.grid(alpha=0.25)
