"""`triangulate`: where the bearings of several arrays cross, or those of one that moves."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from jade_torch.estimation.doubts import PoorFitWarning
from jade_torch.estimation.result import Result
from jade_torch.model.array import AmbiguityWarning
from jade_torch.model.geometry import in_space
from jade_torch.tensors import on_host
from jade_torch.toolkit.locating.bearings import Rays, from_compass, from_result, stacked
from jade_torch.toolkit.locating.crossing import STARTS, Crossing, cross

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AT_ONCE = 2**17  # places times bearings
MOST_BEARINGS = 100_000
_BY_HAND = 10.0  # degrees, the error of bearings of which none is known


@dataclass(frozen=True, eq=False)
class Fix:
    """Where R bearings cross, for each estimate of a leading shape (...), in NumPy.

    Attributes:
        position: (..., 3) in the origins' frame and unit; NaN where the bearings do not cross.
        covariance: (..., 3, 3), of that.
        used: (..., R) which bearings it rests on; none where there is no position.
        origins, directions: (R, 3) and (..., R, 3), the bearings in the world's frame.
        poor_fit: (...) whether it rests on poor fits, for want of enough good ones.
        ambiguous: (...) whether the other side of a line of sensors crosses as well.
    """

    position: np.ndarray
    covariance: np.ndarray
    used: np.ndarray
    origins: np.ndarray = field(repr=False)
    directions: np.ndarray = field(repr=False)
    poor_fit: Any = False
    ambiguous: Any = False

    @property
    def crossed(self) -> np.ndarray:
        """Whether (...) the bearings cross: not if parallel, parting, or as well in two places."""
        return np.asarray(self.used.any(-1))

    def plot(self, unit: str | None = None, names: Sequence[str] = ()) -> "Figure":
        """Draw the arrays and the positions with their 95% ellipses, on a plan.

        Args:
            unit: that of the origins, for the axes.
            names: one for each array.
        """
        from jade_torch.plots.plan import draw_plan

        parts = self.position, self.covariance, self.used, self.origins, self.directions
        return draw_plan(*parts, unit, names)


def triangulate(
    results: Iterable[Result] | ArrayLike,
    origins: ArrayLike,
    rotations: ArrayLike | None = None,
    *,
    bearing_error: float = 0.0,
    mounting_error: float = 0.0,
) -> Fix:
    """Find the place where R bearings cross best.

    Every source of each result competes, with both sides of a line, and one that misses the place
    of the others is left out. Weak and ambiguous ones are never used, and poor fits only for want
    of others.

    Args:
        results: of one leading shape (...), from R arrays or from one at R places; or compass
            bearings (..., R) in degrees clockwise from +y, with NaN for none.
        origins: (R, 2) or (R, 3), where each was.
        rotations: (R, 3, 3), from each array's frame to the world's. By default a result is turned
            by its own `heading` if it has one, with +y as north.
        bearing_error: in degrees, what calibration and echoes add to each error bar. It is the
            whole error of a compass bearing.
        mounting_error: in degrees, an error that all the bearings share, as those of one array do.

    >>> triangulate([30, 330], [[0, 0], [10, 0]], bearing_error=1).position.round(2)
    array([5.  , 8.66, 0.  ])
    """
    is_single = isinstance(results, Result) and not results.count.shape
    each: Any = on_host(results)
    if not isinstance(each, np.ndarray):
        each = list(each) if isinstance(each, Iterable) and not is_single else []
    if len(each) and all(isinstance(result, Result) for result in each):
        if len(shapes := {tuple(result.count.shape) for result in each}) > 1:
            raise ValueError(
                f"expected as many estimates from each array, got the shapes {sorted(shapes)}"
            )
        bearings = stacked([*map(from_result, each)])
    elif (
        not any(isinstance(one, Result) for one in each)
        and len(each)
        and np.asarray(each).dtype.kind in "iuf"
    ):
        bearings = from_compass(np.asarray(each, float))
    else:
        raise ValueError("expected a Result from each array in a list, or bearings in degrees")
    places, turns = _poses(origins, rotations, bearings.shape[-2])
    if rotations is None:
        turns = by_own_headings(bearings)
    elif np.isfinite(bearings["heading"]).any():
        warnings.warn("the rotations take the place of the results' own headings", stacklevel=2)
    mounts = np.zeros(len(places), int)
    return fix_from(bearings, places, turns, bearing_error, mounts, mounting_error)


def by_own_headings(bearings: np.ndarray) -> np.ndarray:
    """Return the rotations (..., R, 3, 3) of arrays whose `bearings` (..., R, C) have headings."""
    yaw = np.nan_to_num(90 - bearings["heading"][..., 0])
    turns = Rotation.from_euler("z", yaw.reshape(-1, 1), degrees=True).as_matrix()
    return turns.reshape(*yaw.shape, 3, 3)


def fix_from(
    bearings: np.ndarray,
    origins: np.ndarray,
    turns: np.ndarray,
    bearing_error: float,
    mounts: np.ndarray,
    mounting_error: float,
) -> Fix:
    """Cross `bearings` (..., R, C) from `origins` (R, 3), under rotations (..., R, 3, 3).

    Those with the same number in `mounts` (R,) share the `mounting_error`, and −1 shares none.
    """
    *shape, R, C = bearings.shape
    if not 2 <= R <= MOST_BEARINGS:
        raise ValueError(f"a position takes from 2 to {MOST_BEARINGS:,} bearings, got {R}")
    for name, degrees in {"bearing_error": bearing_error, "mounting_error": mounting_error}.items():
        if not 0 <= degrees <= 90:
            raise ValueError(f"`{name}=` is from 0 to 90 degrees, got {degrees}")
    bearings, centre = bearings.reshape(-1, R, C), origins.mean(0)
    lacks_error = (bearings["azimuth_std"] == 0) & np.isnan(bearings["amplitude"])
    if not bearing_error and lacks_error.any():
        warnings.warn(
            f"bearings with no error are taken to err by {_BY_HAND:g}°: give `bearing_error=`",
            stacklevel=3,
        )
        bearings["azimuth_std"][lacks_error] = _BY_HAND
    turns = np.broadcast_to(turns, (*shape, R, 3, 3)).reshape(-1, R, 3, 3)
    rays = Rays.of(bearings, turns, bearing_error)

    def crossing(rays: Rays) -> Crossing:
        size = max(_AT_ONCE // (R * C * min((2 * R * C) ** 2, STARTS)), 1)
        batches = (slice(first, first + size) for first in range(0, len(rays.toward) or 1, size))
        shared = mounts, np.radians(mounting_error)
        parts = [cross(rays.pick(batch), origins - centre, *shared) for batch in batches]
        return Crossing(*map(np.concatenate, zip(*parts, strict=True)))

    usable = rays.only(~bearings["is_doubtful"])
    heard = usable.is_heard.any(-1).sum(-1)
    good = (usable.is_heard & ~bearings["is_poor"]).any(-1).sum(-1)
    is_poor = (good < 2) | (4 * good < heard)
    found = crossing(usable.only(~bearings["is_poor"] | is_poor[:, None, None]))
    used = found.source >= 0
    is_poor &= used.any(-1)
    _warn(is_poor, found.has_mirror, ~used.any(-1) & (heard < rays.is_heard.any(-1).sum(-1)))

    toward = np.take_along_axis(rays.toward, found.source.clip(0)[..., None, None], 2)[:, :, 0]
    toward = np.where(toward.any(-1, keepdims=True), toward, np.nan)
    front = np.take_along_axis(rays.front, found.source.clip(0)[..., None, None], 2)[:, :, 0]
    is_behind = ((found.position[:, None] + centre - origins) * front).sum(-1) < 0
    toward = toward - 2 * front * (is_behind & used)[..., None]
    flat = found.position + centre, found.covariance, used, toward, is_poor, found.has_mirror
    position, covariance, used, *others = (part.reshape((*shape, *part.shape[1:])) for part in flat)
    return Fix(position, covariance, used, origins, *others)


def _warn(is_poor: np.ndarray, has_mirror: np.ndarray, lacks_bearings: np.ndarray) -> None:
    """Warn of each doubt (B,) that most of the fixes have."""
    doubts = {
        "the position rests on estimates that fit poorly: check the arrays, and give "
        "`bearing_error=` for what they may miss by": (is_poor, PoorFitWarning),
        "a line cannot tell its two sides apart, and the bearings cross as well on the side that "
        "it does not report": (has_mirror, AmbiguityWarning),
        "weak and ambiguous bearings were left out, and the rest do not cross: narrow the field of "
        "view, or combine more snapshots": (lacks_bearings, AmbiguityWarning),
    }
    for text, (flags, category) in doubts.items():
        if 2 * flags.sum() > len(flags):
            warnings.warn(text, category, stacklevel=4)


def _poses(
    origins: ArrayLike, rotations: ArrayLike | None, R: int
) -> tuple[np.ndarray, np.ndarray]:
    places = np.asarray(on_host(origins), float)
    if places.shape not in ((R, 2), (R, 3)) or not np.isfinite(places).all():
        raise ValueError(
            f"expected finite origins ({R}, 2) or ({R}, 3), got the shape {places.shape}"
        )
    turns = np.asarray([np.eye(3)] * R if rotations is None else on_host(rotations), float)
    if turns.shape != (R, 3, 3) or not np.allclose(
        turns @ turns.swapaxes(1, 2), np.eye(3), 0, 0.01
    ):
        raise ValueError(
            f"expected {R} rotation matrices, of shape ({R}, 3, 3), as scipy's Rotation.as_matrix "
            f"gives; got the shape {turns.shape}"
        )
    return in_space(places), turns
