"""Directions against time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, FuncFormatter, MultipleLocator

from jade_torch.model.view import Limits
from jade_torch.plots.dial import Dial
from jade_torch.plots.marks import Marks
from jade_torch.plots.style import ECHO


class Series(NamedTuple):
    """One angle of every mark, in degrees; or its distance."""

    name: str
    angles: np.ndarray  # (T, K)
    limits: Limits
    ticks: Formatter | None = None  # for the ticks, if they are not to show their own numbers
    is_angle: bool = True

    @classmethod
    def around(
        cls, marks: Marks, dial: Dial, facing: float | None = None, reach: float = 180
    ) -> "Series":
        """The azimuths, on an axis that goes `reach` each way from the one an array is `facing`."""
        # The axis must not break at 0°, where a panel often looks.
        middle = dial.middle if facing is None else float(dial.read(np.array(facing)))
        limits = middle - reach, middle + reach
        ticks = FuncFormatter(lambda angle, _: dial.text(angle))
        return cls(dial.name, dial.read(marks.azimuth, middle), limits, ticks)


def draw_series(axes: Sequence[Axes], series: Sequence[Series], marks: Marks) -> None:
    """Each series on its own axes, with one colour for each track or slot."""
    used = marks.used

    def draw(chosen: np.ndarray, **look: Any) -> None:
        rows, slots = np.nonzero(chosen & used)
        for ax, each in zip(axes, series, strict=True) if len(rows) else ():
            ax.plot(marks.when[rows], each.angles[rows, slots], linestyle="", **look)

    slots = np.arange(used.shape[1])
    groups = [(slots == k, {"label": f"source {k + 1}"}) for k in slots]
    for index, (chosen, look) in enumerate(groups if marks.track is None else marks.tracks()):
        draw(chosen, marker="o^sv"[index % 4], markersize=3.5 if len(used) < 200 else 2, **look)
    draw(
        marks.doubt > 1, marker="x", color="black", markersize=5, mew=0.7, label="ambiguous or weak"
    )
    draw(marks.echoes, **ECHO, markersize=7 if len(used) < 200 else 4)

    span = marks.when[0], marks.when[-1]
    margin = 0.03 * (span[1] - span[0])
    for ax, (name, _, (low, high), ticks, is_angle) in zip(axes, series, strict=True):
        spare = 0.02 * (high - low)
        ax.set(ylabel=name + " (°)" * is_angle, ylim=(low - spare, high + spare))
        ax.set_xlim(span[0] - margin, span[1] + margin)
        ax.locator_params("x", integer=marks.when.dtype.kind == "i")
        if is_angle:
            ax.yaxis.set_major_locator(MultipleLocator(90 if high - low > 200 else 30))
        if ticks is not None:
            ax.yaxis.set_major_formatter(ticks)
        ax.grid(alpha=0.25)
    top = axes[0]
    axes[-1].set_xlabel(marks.clock)
    if len(top.lines) > 1:
        top.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize=8)
