"""Directions against time."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from jade_torch.model.directions import lifted, to_angles, wrap_azimuth
from jade_torch.plots.marks import Marks


def draw_series(top: Axes, bottom: Axes, marks: Marks, heading: float | None) -> None:
    """Azimuth, or bearing with a `heading`, above elevation; one colour for each track or slot."""
    azimuth, elevation = to_angles(lifted(torch.from_numpy(marks.uv)))
    around = azimuth if heading is None else wrap_azimuth(heading - azimuth)
    used = np.isfinite(marks.uv[..., 0])

    def draw(chosen: np.ndarray, **look: Any) -> None:
        rows, slots = np.nonzero(chosen & used)
        for ax, angles in ((top, around), (bottom, elevation)) if len(rows) else ():
            ax.plot(marks.when[rows], angles.numpy()[rows, slots], linestyle="", **look)

    slots = np.arange(used.shape[1])
    groups = [(slots == k, {"label": f"source {k + 1}"}) for k in slots]
    for index, (chosen, look) in enumerate(groups if marks.track is None else marks.tracks()):
        draw(chosen, marker="o^sv"[index % 4], markersize=3.5 if len(used) < 200 else 2, **look)
    draw(
        marks.doubt > 1, marker="x", color="black", markersize=5, mew=0.7, label="ambiguous or weak"
    )

    name = "azimuth" if heading is None else "compass bearing"
    span = marks.when[0], marks.when[-1]
    margin = 0.03 * (span[1] - span[0])
    top.set(ylabel=f"{name} (°)", ylim=(-5, 365), yticks=range(0, 361, 90))
    bottom.set(xlabel=marks.clock, ylabel="elevation (°)", ylim=(-2, 92), yticks=range(0, 91, 30))
    if len(top.lines) > 1:
        top.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize=8)
    for ax in (top, bottom):
        ax.set_xlim(span[0] - margin, span[1] + margin)
        ax.grid(alpha=0.25)
