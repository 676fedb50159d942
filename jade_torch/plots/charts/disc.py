"""The sky of a level array, seen from above."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, Ellipse, Wedge

from jade_torch.model.view import View
from jade_torch.plots.charts.base import VIEW_LOOK, toward
from jade_torch.plots.charts.front import Front
from jade_torch.plots.marks import Marks
from jade_torch.plots.series import Series

_RADIUS_95 = 2.448  # standard deviations that enclose 95% of a Gaussian in two dimensions


class Disc(Front):
    """+x is to the right, or north is up for a compass, whether the array looks up or down."""

    errors = "ellipse"

    @property
    def page(self) -> np.ndarray:
        return toward(np.array([0, 90]) - self._turn, 0)

    def series(self, marks: Marks) -> list[Series]:
        _, elevation = super().series(marks)
        return [Series.around(marks, self.dial), elevation]

    def draw_frame(self, ax: Axes) -> None:
        name = "Azimuth from +x" if self.dial.heading is None else "Compass bearing"
        self.draw_rim(ax, f"{name} around the rim; elevation on the rings")
        sign = "±" if self.is_two_sided else "\N{MINUS SIGN}" * bool(self.normal[2] < 0)
        for elevation in (30, 60):
            radius = np.cos(np.radians(elevation))
            ax.add_patch(Circle((0, 0), radius, fill=False, color="0.35", linewidth=0.6))
            ax.text(-0.25 * radius, 0.95 * radius, f"{sign}{elevation}°", fontsize=8, va="top")
        for reading in self.dial.middle + np.arange(-180, 180, 30):
            x, y = self.project(toward(self.dial.azimuth(reading), 0))
            ax.plot([0, x], [0, y], color="0.35", linewidth=0.3)
            text = f"{self.dial.text(reading)}°"
            ax.text(1.1 * x, 1.08 * y, text, ha="center", va="center", fontsize=9)

    def draw_view(self, ax: Axes, view: View) -> None:
        (first, width), (low, high) = np.degrees(view.arc), view.elevation or (0, 90)
        outer, inner = np.cos(np.radians([max(low, -high, 0), max(high, -low)]))
        arc = first + self._turn, first + self._turn + width
        ax.add_patch(Wedge((0, 0), outer, *arc, width=outer - inner, fill=False, **VIEW_LOOK))

    def draw_errors(self, ax: Axes, marks: Marks, chosen: np.ndarray, **look: Any) -> None:
        for centre, block in zip(self.places(marks)[chosen], marks.covariance[chosen], strict=True):
            variances, directions = np.linalg.eigh(np.nan_to_num(block))
            width, height = 2 * _RADIUS_95 * np.sqrt(variances.clip(0, 1))
            angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0])) + self._turn
            ax.add_patch(Ellipse(centre, width, height, angle=angle, fill=False, **look))

    @property
    def _turn(self) -> float:
        """From the page's right to +x, in degrees counter-clockwise."""
        return 0 if self.dial.heading is None else 90 - self.dial.heading
