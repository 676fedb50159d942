"""Which chart suits an array, or a result that comes without one."""

import math

import numpy as np

from jade_torch.model.sky.base import Sky
from jade_torch.model.sky.line import PLUMB
from jade_torch.plots.charts.base import Chart
from jade_torch.plots.charts.disc import Disc
from jade_torch.plots.charts.front import Front
from jade_torch.plots.charts.spectrum import Spectrum
from jade_torch.plots.charts.sphere import Sphere
from jade_torch.plots.dial import Dial
from jade_torch.plots.marks import Marks

_UP = np.array([0.0, 0.0, 1.0])


def chart_for(sky: Sky | None, marks: Marks, truth: np.ndarray | None, dial: Dial) -> Chart:
    """By the array's shape; without a `sky`, one that holds the marks and the `truth` (P, 3)."""
    if sky is None:
        return _holding(marks, truth, dial)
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
