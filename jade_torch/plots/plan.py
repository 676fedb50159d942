"""Arrays, their bearings and where those cross, seen from above."""

from collections.abc import Sequence

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jade_torch.names import RADIUS_95
from jade_torch.plots.style import legend_below, panels

_MOST_ELLIPSES, _MOST_RAYS = 40, 60


def draw_plan(
    position: np.ndarray,
    covariance: np.ndarray,
    used: np.ndarray,
    origins: np.ndarray,
    directions: np.ndarray,
    unit: str | None,
    names: Sequence[str],
) -> Figure:
    """Draw the fields of a `Fix` as a plan. Bearings are drawn only for a single one."""
    places, spreads = position.reshape(-1, 3)[:, :2], covariance.reshape(-1, 3, 3)[:, :2, :2]
    figure, (ax,) = panels(width=5.6)
    figure.set_figheight(6)
    found, sites = np.flatnonzero(np.isfinite(places[:, 0])), origins[:, :2]
    ax.plot(*sites.T, "^", color="black", markersize=7 if len(sites) < 20 else 2, label="array")
    for name, site in dict(zip(names, sites, strict=False)).items():
        ax.annotate(name, site, (6, 6), textcoords="offset points", fontsize=9, parse_math=False)
    if len(places) == 1:
        level = directions.reshape(-1, 3)[:, :2]
        level = level / np.linalg.norm(level, axis=1, keepdims=True).clip(1e-9)
        reach = (
            np.linalg.norm(sites - places, axis=1) if len(found) else np.ptp(sites, axis=0).max()
        )
        rays = np.stack([sites, sites + 1.25 * np.reshape(reach, (-1, 1)) * level], 1)
        looks = {True: ("bearing", "0.5", "-"), False: ("bearing left out", "#CC3311", ":")}
        for is_used, (label, colour, dashes) in looks.items():
            if len(some := rays[(used.ravel() == is_used) & np.isfinite(level[:, 0])]):
                some = some[:: len(some) // _MOST_RAYS + 1]
                ax.add_collection(
                    LineCollection(list(some), color=colour, ls=dashes, lw=0.7, label=label)
                )
    label = "position, with its 95% ellipse" if len(found) else "the bearings do not cross"
    ax.plot(*places.T, "+" if len(found) else " ", color="#0072B2", markersize=5, label=label)
    turn = np.linspace(0, 2 * np.pi, 73)
    for index in found[:: len(found) // _MOST_ELLIPSES + 1]:
        variances, axes = np.linalg.eigh(spreads[index])
        rim = RADIUS_95 * axes * variances.clip(0) ** 0.5 @ [np.cos(turn), np.sin(turn)]
        ax.plot(*(places[index, :, None] + rim), color="#0072B2", linewidth=1)
    unit = unit or "the origins' unit"
    ax.set(xlabel=f"x, or east ({unit})", ylabel=f"y, or north ({unit})")
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    legend_below(figure, ax, columns=2)
    return figure
