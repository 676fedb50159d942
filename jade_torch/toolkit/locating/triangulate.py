"""`triangulate`, and what it returns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jade_torch.estimation.result import Result
from jade_torch.model.geometry import in_space
from jade_torch.runtime import on_host
from jade_torch.toolkit.locating.bearings import Angles, Bearings
from jade_torch.toolkit.locating.crossing import STARTS, cross

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AT_ONCE = 2**17  # places times bearings
MOST_BEARINGS = 100_000


@dataclass(frozen=True, eq=False)
class Fix:
    """Where R bearings cross, for each estimate of a leading shape (...), in NumPy.

    Attributes:
        position: (..., 3) in the origins' frame and unit; NaN where the bearings do not cross.
        covariance: (..., 3, 3), of that.
        used: (..., R) which bearings it rests on; none where there is no position.
        origins, directions: (R, 3) and (..., R, 3), the bearings in the world's frame.
    """

    position: np.ndarray
    covariance: np.ndarray
    used: np.ndarray
    origins: np.ndarray = field(repr=False)
    directions: np.ndarray = field(repr=False)

    @property
    def crossed(self) -> np.ndarray:
        """(...) False where the bearings are parallel, part, or cross as well in two places."""
        return np.asarray(self.used.any(-1))

    def plot(self) -> "Figure":
        """The arrays and the positions with their 95% ellipses, on a plan."""
        from jade_torch.plots.plan import draw_plan

        return draw_plan(**vars(self))


def triangulate(
    results: Iterable[Result],
    origins: ArrayLike,
    rotations: ArrayLike | None = None,
    *,
    bearing_error: float = 0.0,
) -> Fix:
    """Cross the bearings of the strongest source in each of R results.

    Each is weighed by its covariance, and one that misses the place of the others is left out, as
    an echo's. A line of sensors gives a cone, and only its reported side counts.

    Args:
        results: of one leading shape (...), from R arrays or from one at R places.
        origins: (R, 2) or (R, 3), where each was.
        rotations: (R, 3, 3), from each array's frame to the world's. By default the two are one.
        bearing_error: in degrees, what mounting, calibration and echoes add to each error bar.

    >>> import jade_torch as jt
    >>> array = jt.Array.uca(8, radius=0.5)
    >>> results = [jt.estimate(array.steering(azimuth, 45), array) for azimuth in (60, 120)]
    >>> triangulate(results, [[0, 0], [10, 0]]).position.round(2)
    array([ 5.  ,  8.66, 10.  ])
    """
    is_single = isinstance(results, Result) and not results.count.shape
    each = list(results) if isinstance(results, Iterable) and not is_single else []
    if not each or not all(isinstance(result, Result) for result in each):
        raise ValueError("expected a Result from each array, in a list")
    return fix_from([*map(Angles.strongest_of, each)], origins, rotations, bearing_error)


def fix_from(
    angles: Sequence[Angles], origins: ArrayLike, rotations: ArrayLike | None, bearing_error: float
) -> Fix:
    """`triangulate`, from what it reads of the results."""
    R, shapes = len(angles), {np.shape(each.azimuth) for each in angles}
    if not 2 <= R <= MOST_BEARINGS:
        raise ValueError(f"a position takes from 2 to {MOST_BEARINGS:,} bearings, got {R}")
    if len(shapes) > 1:
        raise ValueError(
            f"expected as many estimates from each array, got the shapes {sorted(shapes)}"
        )
    if not 0 <= bearing_error <= 90:
        raise ValueError(f"`bearing_error=` is from 0 to 90 degrees, got {bearing_error}")
    places, turns = _poses(origins, rotations, R)
    shape, centre = shapes.pop(), places.mean(0)
    toward, weights = zip(*(each.bearings(bearing_error) for each in angles), strict=True)
    own = np.stack(toward, -2).reshape(-1, R, 3), np.stack(weights, -3).reshape(-1, R, 2, 3)
    world = Bearings(*own).turned(turns)
    size = max(_AT_ONCE // (R * min(R * R, STARTS)), 1)
    batches = (slice(first, first + size) for first in range(0, len(world.toward) or 1, size))
    crossings = [cross(Bearings(*(part[b] for part in world)), places - centre) for b in batches]
    flat = *map(np.concatenate, zip(*crossings, strict=True)), world.toward
    position, covariance, used, directions = (part.reshape(shape + part.shape[1:]) for part in flat)
    return Fix(position + centre, covariance, used, places, directions)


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
