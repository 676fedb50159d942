"""Power against the one angle that a line of sensors measures."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from jade_torch.model.sky.base import named
from jade_torch.model.sky.line import line_frame
from jade_torch.model.sky_map import SkyMap
from jade_torch.model.view import View
from jade_torch.plots.charts.base import BAR_95, TRUTH_LOOK, VIEW_LOOK, Chart, levels_of
from jade_torch.plots.dial import Dial
from jade_torch.plots.marks import Marks
from jade_torch.plots.series import Series

_RANGE_DB = 40
_POINTS = 3601  # several to a beam of the longest line


class Spectrum(Chart):
    """Estimates stand at their own power, in dB from the strongest.

    Args:
        axis: (3,) toward the last sensor. Without it, only estimates can be drawn.
        dial: a compass adds bearings to the time series.
    """

    size = 8.0, 4.7

    def __init__(self, axis: np.ndarray | None, dial: Dial) -> None:
        super().__init__(dial)
        self._axis = axis

    def places(self, marks: Marks) -> np.ndarray:
        share = marks.amplitude / np.nan_to_num(marks.amplitude).max(initial=1e-300)
        level = 20 * np.log10(share.clip(10 ** (-_RANGE_DB / 20)))
        return np.stack([self._broadside(marks), level], -1)

    def series(self, marks: Marks) -> list[Series]:
        bearings = [Series.around(marks, self.dial)] * (self.dial.heading is not None)
        return [*bearings, Series("broadside angle", self._broadside(marks), (-90, 90))]

    def draw_frame(self, ax: Axes) -> None:
        end = "the last sensor" if self._axis is None else named(self._axis)
        ax.set(xlim=(-92, 92), xticks=range(-90, 91, 30), ylim=(-_RANGE_DB - 1, 3))
        ax.set(xlabel=f"broadside angle, toward {end} (°)", ylabel="power (dB from the strongest)")
        ax.grid(alpha=0.25)

    def draw_map(self, ax: Axes, background: SkyMap) -> None:
        assert self._axis is not None
        angle = np.linspace(-np.pi / 2, np.pi / 2, _POINTS)
        front = line_frame(background.sky.sensors, self._axis)[2]
        direction = np.outer(np.sin(angle), self._axis) + np.outer(np.cos(angle), front)
        if (level := levels_of(background, direction)) is not None:
            ax.plot(np.degrees(angle), level, color="0.5", linewidth=1, label=background.label)

    def draw_view(self, ax: Axes, view: View) -> None:
        assert self._axis is not None
        ends = view.nearest(torch.from_numpy(np.outer([-1.0, 1.0], self._axis))).numpy()
        self._draw_verticals(ax, ends, **VIEW_LOOK)

    def draw_truth(self, ax: Axes, direction: np.ndarray) -> None:
        self._draw_verticals(ax, direction, linestyle="--", linewidth=1, **TRUTH_LOOK)

    def draw_errors(self, ax: Axes, marks: Marks, chosen: np.ndarray, **look: Any) -> None:
        angle, level = self.places(marks)[chosen].T
        bar = BAR_95 * marks.broadside_std[chosen]
        ax.hlines(level, angle - bar, angle + bar, **look)
        ax.vlines(angle, -_RANGE_DB - 1, level, color=look["color"], linewidth=0.7)

    def _broadside(self, marks: Marks) -> np.ndarray:
        return marks.broadside if self._axis is None else self._angle(marks.direction)

    def _angle(self, direction: np.ndarray) -> np.ndarray:
        assert self._axis is not None
        return np.degrees(np.arcsin((direction @ self._axis).clip(-1, 1)))

    def _draw_verticals(self, ax: Axes, direction: np.ndarray, **look: Any) -> None:
        ax.vlines(self._angle(direction), 0, 1, transform=ax.get_xaxis_transform(), **look)
