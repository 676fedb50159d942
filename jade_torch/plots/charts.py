"""The chart that suits each shape of array: a disc, a front, a sphere or a spectrum."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.patches import Circle, Ellipse, Wedge

from jade_torch.model.beams import SkyMap
from jade_torch.model.directions import into_ball, lifted, to_angles, to_direction
from jade_torch.model.sky.base import Sky, named
from jade_torch.model.sky.line import PLUMB, line_frame
from jade_torch.model.view import View
from jade_torch.names import RADIUS_95
from jade_torch.plots.marks import Dial, Marks, Series

BAR_95 = 1.96  # standard deviations that enclose 95% of a Gaussian
TRUTH_LOOK: dict[str, Any] = {"color": "#D55E00", "label": "truth"}
VIEW_LOOK: dict[str, Any] = {"color": "#009E73", "linewidth": 1.8, "label": "field of view"}


class Chart(ABC):
    """Places directions on a pair of axes."""

    size: ClassVar[tuple[float, float]] = 6.6, 5.8  # of a figure that holds it alone, in inches
    errors: ClassVar[str] = "bars"  # what `draw_errors` draws

    def __init__(self, dial: Dial) -> None:
        self.dial = dial

    @abstractmethod
    def places(self, marks: Marks) -> np.ndarray:
        """Where (T, K, 2) the marks go."""

    @abstractmethod
    def series(self, marks: Marks) -> list[Series]:
        """The angles to draw against time."""

    @abstractmethod
    def draw_frame(self, ax: Axes) -> None:
        """The scales and the title."""

    @abstractmethod
    def draw_map(self, ax: Axes, background: SkyMap) -> None:
        """The power from each direction, if there is any."""

    @abstractmethod
    def draw_view(self, ax: Axes, view: View) -> None:
        """The edges of a view that has some."""

    @abstractmethod
    def draw_truth(self, ax: Axes, direction: np.ndarray, **look: Any) -> None:
        """Mark unit vectors (P, 3) as the truth, unless they are given another `look`."""

    @abstractmethod
    def draw_errors(self, ax: Axes, marks: Marks, chosen: np.ndarray, **look: Any) -> None:
        """The 95% errors of the `chosen` (T, K) marks."""


def levels_of(background: SkyMap, direction: np.ndarray) -> np.ndarray | None:
    """The map toward unit vectors (..., 3), in dB from its peak (...); None if it is blank."""
    power = background.toward(torch.from_numpy(direction)).numpy()
    if not np.nan_to_num(power).max() > 0:
        return None
    return 10 * np.log10(np.maximum(power / power.max(), 1e-12))


def toward(azimuth: np.ndarray | float, elevation: np.ndarray | float) -> np.ndarray:
    """`to_direction` in NumPy, for angles that broadcast."""
    angles = np.array(np.broadcast_arrays(azimuth, elevation), float)
    return to_direction(*torch.from_numpy(angles)).numpy()


def azimuth_and_elevation(direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`to_angles` in NumPy."""
    azimuth, elevation = to_angles(torch.tensor(direction))
    return azimuth.numpy(), elevation.numpy()


# What the charts of two angles share.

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

    def draw_truth(self, ax: Axes, direction: np.ndarray, **look: Any) -> None:
        square: dict[str, Any] = {"markersize": 15, "markerfacecolor": "none", "mew": 1.6}
        ax.plot(*self.project(direction).T, "s", **square, **TRUTH_LOOK | look)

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


# The half of the sky that a flat array faces, seen from in front of the array.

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


# The sky of a level array, seen from above.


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
            width, height = 2 * RADIUS_95 * np.sqrt(variances.clip(0, 1))
            angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0])) + self._turn
            ax.add_patch(Ellipse(centre, width, height, angle=angle, fill=False, **look))

    @property
    def _turn(self) -> float:
        """The angle from the page's right to +x, in degrees counter-clockwise."""
        return 0 if self.dial.heading is None else 90 - self.dial.heading


# The whole sphere, as elevation against azimuth.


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


# Power against the one angle that a line of sensors measures.

_SPECTRUM_RANGE_DB = 40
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
        level = 20 * np.log10(share.clip(10 ** (-_SPECTRUM_RANGE_DB / 20)))
        return np.stack([self._broadside(marks), level], -1)

    def series(self, marks: Marks) -> list[Series]:
        bearings = [Series.around(marks, self.dial)] * (self.dial.heading is not None)
        return [*bearings, Series("broadside angle", self._broadside(marks), (-90, 90))]

    def draw_frame(self, ax: Axes) -> None:
        end = "the last sensor" if self._axis is None else named(self._axis)
        ax.set(xlim=(-92, 92), xticks=range(-90, 91, 30), ylim=(-_SPECTRUM_RANGE_DB - 1, 3))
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

    def draw_truth(self, ax: Axes, direction: np.ndarray, **look: Any) -> None:
        self._draw_verticals(ax, direction, linestyle="--", linewidth=1, **TRUTH_LOOK | look)

    def draw_errors(self, ax: Axes, marks: Marks, chosen: np.ndarray, **look: Any) -> None:
        angle, level = self.places(marks)[chosen].T
        bar = BAR_95 * marks.broadside_std[chosen]
        ax.hlines(level, angle - bar, angle + bar, **look)
        ax.vlines(angle, -_SPECTRUM_RANGE_DB - 1, level, color=look["color"], linewidth=0.7)

    def _broadside(self, marks: Marks) -> np.ndarray:
        return marks.broadside if self._axis is None else self._angle(marks.direction)

    def _angle(self, direction: np.ndarray) -> np.ndarray:
        assert self._axis is not None
        return np.degrees(np.arcsin((direction @ self._axis).clip(-1, 1)))

    def _draw_verticals(self, ax: Axes, direction: np.ndarray, **look: Any) -> None:
        ax.vlines(self._angle(direction), 0, 1, transform=ax.get_xaxis_transform(), **look)


# Which chart suits an array, or a result that comes without one.

_UP = np.array([0.0, 0.0, 1.0])


def chart_for(sky: Sky | None, marks: Marks, truth: np.ndarray | None, dial: Dial) -> Chart:
    """Choose a chart by the `sky`, or without one, to hold the marks and the `truth` (P, 3)."""
    return _holding(marks, truth, dial) if sky is None else chart_of(sky, dial)


def chart_of(sky: Sky, dial: Dial) -> Chart:
    """Choose the chart that suits an array's shape."""
    if sky.axis is not None:
        return Spectrum(sky.axis, dial)
    if sky.dimensions == 3:
        return Sphere(dial)
    normal = sky.frame[2]
    if abs(normal[2]) > math.cos(PLUMB):
        return Disc(np.sign(normal[2]) * _UP, sky.is_two_sided, dial)
    return Front(normal, sky.is_two_sided, dial)


def _holding(marks: Marks, truth: np.ndarray | None, dial: Dial) -> Chart:
    if np.isfinite(marks.broadside).any():  # a truth has no broadside angle without the axis
        return Spectrum(None, dial) if truth is None else Sphere(dial)
    is_below = (marks.elevation < 0).any() or (truth is not None and (truth[:, 2] < 0).any())
    return Sphere(dial) if is_below else Disc(_UP, False, dial)
