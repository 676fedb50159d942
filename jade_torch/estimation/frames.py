"""What may come with each frame of data, checked: the sensors present, and the last answer."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from jade_torch.estimation.result import Result
from jade_torch.model.counting import MOST_COUNTED
from jade_torch.model.sky.base import Sky
from jade_torch.tensors import on_host


def sensors_present(y: Any, mask: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray | None:
    """Booleans of this `shape`, from `mask` and from `y` if it is a masked array; or None."""
    present = ~np.ma.getmaskarray(y) if isinstance(y, np.ma.MaskedArray) else None
    if mask is None:
        return present
    given = np.asarray(on_host(mask))
    if given.dtype != bool or given.shape[-1:] != shape[-1:] or not _fits(given.shape, shape):
        raise ValueError(
            f"mask must hold True for each sensor that is present, in booleans of shape {shape} or "
            f"({shape[-1]},); got {given.dtype} of shape {given.shape}"
        )
    return np.broadcast_to(given if present is None else given & present, shape)


def starting_directions(init: Any, leading: tuple[int, ...], sky: Sky) -> np.ndarray | None:
    """Directions (B, K, 3) for estimates of this `leading` shape; NaN where there are none."""
    if init is None:
        return None
    given = np.asarray(on_host(init.direction if isinstance(init, Result) else init))
    is_shaped = given.ndim >= 2 and given.shape[-1] == 3 and 0 < given.shape[-2] <= MOST_COUNTED
    if not (given.dtype.kind in "iuf" and is_shaped and _fits(given.shape[:-2], leading)):
        raise ValueError(
            f"init must be a Result, or unit vectors of shape (..., K, 3) with the leading shape "
            f"{leading} or none; got {given.dtype} of shape {given.shape}"
        )
    length = np.linalg.norm(given, axis=-1, keepdims=True)
    if (abs(length - 1) > 0.1).any():
        raise ValueError("init must hold unit vectors, such as a result's direction, and no angles")
    placed = sky.placed(given / length, on_host(getattr(init, "distance", None)))
    return np.broadcast_to(placed, leading + given.shape[-2:]).reshape(-1, *given.shape[-2:])


def with_gaps(y: Any, present: np.ndarray) -> Any:
    """`y`, with zeros in place of whatever the missing sensors hold."""
    if isinstance(y, torch.Tensor):
        return y.where(torch.tensor(present, device=y.device), 0)
    return np.where(present, y, 0)


def _fits(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], whole[::-1], strict=False)
    return len(shape) <= len(whole) and all(size in (1, full) for size, full in pairs)
