"""What a figure asks of a chart, whatever the array's shape."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch
from matplotlib.axes import Axes

from jade_torch.model.directions import to_angles, to_direction
from jade_torch.model.sky_map import SkyMap
from jade_torch.model.view import View
from jade_torch.plots.dial import Dial
from jade_torch.plots.marks import Marks
from jade_torch.plots.series import Series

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
    def draw_truth(self, ax: Axes, direction: np.ndarray) -> None:
        """Unit vectors (P, 3)."""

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
