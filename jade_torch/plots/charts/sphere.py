"""The whole sphere, as elevation against azimuth."""

import numpy as np
from matplotlib.axes import Axes

from jade_torch.plots.charts.base import azimuth_and_elevation, toward
from jade_torch.plots.charts.projection import Extent, Projection
from jade_torch.plots.marks import Marks
from jade_torch.plots.series import Series


class Sphere(Projection):
    """Every direction has a place of its own, so this suits any result."""

    size = 9.0, 4.7

    def project(self, direction: np.ndarray) -> np.ndarray:
        azimuth, elevation = azimuth_and_elevation(direction)
        return np.stack([self.dial.read(azimuth), elevation], -1)

    def trace(self, curve: np.ndarray) -> np.ndarray:
        points = self.project(curve[np.abs(curve[:, 2]) < 1 - 1e-9])  # a pole has no azimuth
        wraps = np.flatnonzero(np.abs(np.diff(points[:, 0])) > 180)
        return np.insert(points, wraps + 1, np.nan, axis=0)

    def pixels(self) -> tuple[np.ndarray, Extent]:
        left, right = self.dial.middle - 180, self.dial.middle + 180
        readings, elevation = np.arange(left, right) + 0.5, np.arange(-90, 90) + 0.5
        return toward(self.dial.azimuth(readings), elevation[:, None]), (left, right, -90, 90)

    def series(self, marks: Marks) -> list[Series]:
        return [Series.around(marks, self.dial), Series("elevation", marks.elevation, (-90, 90))]

    def draw_frame(self, ax: Axes) -> None:
        ticks = self.dial.middle + np.arange(-180, 181, 60)
        ax.set(xlim=(ticks[0] - 4, ticks[-1] + 4), xticks=ticks, xlabel=f"{self.dial.name} (°)")
        ax.set(ylim=(-94, 94), yticks=range(-90, 91, 30), ylabel="elevation (°)", aspect="equal")
        ax.set_title("The whole sphere", fontsize=10)
        ax.grid(color="0.35", linewidth=0.3)
