"""The half of the sky that a flat array faces, seen from in front of the array."""

import math

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.patches import Circle

from jade_torch.model.directions import into_ball, lifted
from jade_torch.model.sky.base import named
from jade_torch.model.sky.line import PLUMB
from jade_torch.plots.charts.base import azimuth_and_elevation, toward
from jade_torch.plots.charts.projection import Extent, Projection
from jade_torch.plots.dial import Dial
from jade_torch.plots.marks import Marks
from jade_torch.plots.series import Series

_PIXELS = 241
_PURPLE = "#762A83"


class Front(Projection):
    """A disc of the two cosines that the array sees, so a source and its mirror image coincide.

    Args:
        normal: (3,) the side that the array reports.
        is_two_sided: whether it may report the other side too.
        dial: for the azimuths.
    """

    def __init__(self, normal: np.ndarray, is_two_sided: bool, dial: Dial) -> None:
        super().__init__(dial)
        self.normal, self.is_two_sided = normal, is_two_sided

    @property
    def page(self) -> np.ndarray:
        """The directions (2, 3) that point right and up."""
        right = np.cross([0, 0, 1], self.normal)
        right /= np.linalg.norm(right)
        return np.array([right, np.cross(self.normal, right)])

    def project(self, direction: np.ndarray) -> np.ndarray:
        return direction @ self.page.T

    def trace(self, curve: np.ndarray) -> np.ndarray:
        is_shown = self._in_front(curve) | self.is_two_sided
        return np.where(is_shown[:, None], self.project(curve), np.nan)

    def pixels(self) -> tuple[np.ndarray, Extent]:
        line = torch.linspace(-1, 1, _PIXELS, dtype=torch.float64)
        above = lifted(into_ball(torch.stack(torch.meshgrid(line, line, indexing="xy"), -1)))
        return above.numpy() @ np.vstack([self.page, self.normal]), (-1, 1, -1, 1)

    def crop(self, ax: Axes, image: AxesImage) -> None:
        image.set_clip_path(Circle((0, 0), 1, transform=ax.transData))

    def series(self, marks: Marks) -> list[Series]:
        facing, tilt = map(float, azimuth_and_elevation(self.normal))
        limits = (-90, 90) if self.is_two_sided else (max(tilt - 90, -90), min(tilt + 90, 90))
        is_half = abs(self.normal[2]) < PLUMB and not self.is_two_sided
        around = Series.around(marks, self.dial, facing, 90 if is_half else 180)
        return [around, Series("elevation", marks.elevation, limits)]

    def draw_frame(self, ax: Axes) -> None:
        behind = "\nA source behind the array is drawn at its mirror image" * self.is_two_sided
        lines = f"lines of {self.dial.name}, and of elevation (purple)"
        self.draw_rim(ax, f"Seen from {named(self.normal)}, with {lines}{behind}")
        facing, _ = azimuth_and_elevation(self.normal)
        for reading in self.dial.middle + np.arange(-180, 180, 30):
            meridian = toward(self.dial.azimuth(reading), np.linspace(-80, 80, 161))
            self._rule(ax, meridian, np.abs(meridian[:, 2]), self.dial.text(reading), "black")
        for elevation in range(-60, 90, 30):
            turn = np.linspace(-180, 180, 361)
            text = f"{elevation}".replace("-", "\N{MINUS SIGN}") * bool(elevation)
            self._rule(ax, toward(facing + turn, elevation), np.abs(turn - 15), text, _PURPLE)

    def draw_rim(self, ax: Axes, title: str) -> None:
        """The bare disc."""
        ax.set(xlim=(-1.2, 1.2), ylim=(-1.15, 1.15), aspect="equal")
        ax.set_title(title, fontsize=10)
        ax.set_axis_off()
        ax.add_patch(Circle((0, 0), 1, fill=False, color="0.35", linewidth=0.6))

    def _in_front(self, direction: np.ndarray) -> np.ndarray:
        return direction @ self.normal > -1e-6

    def _rule(self, ax: Axes, curve: np.ndarray, cost: np.ndarray, text: str, colour: str) -> None:
        """The front part of a curve (P, 3), with its angle written where `cost` (P,) is least."""
        if not (is_shown := self._in_front(curve)).any():
            return
        points = np.where(is_shown[:, None], self.project(curve), np.nan)
        ax.plot(*points.T, color="0.35", linewidth=0.3)
        x, y = points[np.where(is_shown, cost, np.inf).argmin()]
        out = 1.1 if math.hypot(x, y) > 0.97 else 1  # lines crowd at the rim
        if text:
            ax.text(out * x, out * y - 0.02, f"{text}°", ha="center", va="top", size=8, c=colour)
