"""What the charts of two angles share."""

from abc import abstractmethod
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from jade_torch.model.sky_map import SkyMap
from jade_torch.model.view import View
from jade_torch.plots.charts.base import BAR_95, TRUTH_LOOK, VIEW_LOOK, Chart, levels_of, toward
from jade_torch.plots.marks import Marks

Extent = tuple[float, float, float, float]  # left, right, bottom and top
_RANGE_DB = 15


class Projection(Chart):
    """Gives each direction a point, and shows power as a shade."""

    @abstractmethod
    def project(self, direction: np.ndarray) -> np.ndarray:
        """The points (..., 2) of unit vectors (..., 3)."""

    @abstractmethod
    def trace(self, curve: np.ndarray) -> np.ndarray:
        """Points (Q, 2) along unit vectors (P, 3), with NaN where the chart breaks the curve."""

    @abstractmethod
    def pixels(self) -> tuple[np.ndarray, Extent]:
        """The unit vectors (H, W, 3) of an image, from its bottom row up, and where it goes."""

    def crop(self, ax: Axes, image: AxesImage) -> None:
        """Hide the pixels that stand for no direction."""

    def places(self, marks: Marks) -> np.ndarray:
        return self.project(marks.direction)

    def draw_map(self, ax: Axes, background: SkyMap) -> None:
        direction, extent = self.pixels()
        if (level := levels_of(background, direction)) is None:
            return
        lowest = min(max(level.min(), -_RANGE_DB), -0.1)
        # The top of the scale is mid-grey, so that marks stay legible on a peak.
        shades: dict[str, Any] = {"cmap": "Greys", "vmin": lowest, "vmax": -0.7 * lowest}
        image = ax.imshow(level, origin="lower", extent=extent, **shades)
        self.crop(ax, image)
        bar = ax.figure.colorbar(image, ax=ax, shrink=0.7, label=f"{background.label} (dB)")
        bar.ax.set_ylim(lowest, 0)

    def draw_view(self, ax: Axes, view: View) -> None:
        (first, width), ends = np.degrees(view.arc), view.elevation or (-90, 90)
        around, up = np.linspace(first, first + width, 361), np.linspace(ends[0], ends[1], 181)
        edges = [toward(around, end) for end in ends if abs(end) < 90]
        edges += [] if view.is_all_around else [toward(end, up) for end in around[[0, -1]]]
        self.draw_curves(ax, edges, **VIEW_LOOK)

    def draw_truth(self, ax: Axes, direction: np.ndarray) -> None:
        look: dict[str, Any] = {"markersize": 15, "markerfacecolor": "none", "mew": 1.6}
        ax.plot(*self.project(direction).T, "s", **look, **TRUTH_LOOK)

    def draw_errors(self, ax: Axes, marks: Marks, chosen: np.ndarray, **look: Any) -> None:
        steps, bars = BAR_95 * np.linspace(-1, 1, 41), []
        fields = marks.azimuth, marks.elevation, marks.azimuth_std, marks.elevation_std
        for azimuth, elevation, across, up in np.nan_to_num(np.stack(fields, -1)[chosen]):
            bars += [toward(azimuth + (across * steps).clip(-180, 180), elevation)]
            bars += [toward(azimuth, (elevation + up * steps).clip(-90, 90))]
        self.draw_curves(ax, bars, **look)

    def draw_curves(self, ax: Axes, curves: list[np.ndarray], **look: Any) -> None:
        """Curves of unit vectors (P, 3), as one line."""
        gap = np.full((1, 2), np.nan)
        if curves:
            ax.plot(*np.vstack([part for c in curves for part in (self.trace(c), gap)]).T, **look)
