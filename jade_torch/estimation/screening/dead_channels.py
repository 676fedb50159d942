"""Dead channels."""

import warnings
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from jade_torch.model.array import AmbiguityWarning, Array
from jade_torch.model.geometry import places
from jade_torch.model.sky.shape import sky_of
from jade_torch.model.view import View

# A live channel has at least this share of the median channel's power.
_DEAD = 0.02
# In fewer snapshots, a quiet channel may only be where the sources cancel.
_ENOUGH_SNAPSHOTS = 8


class TooFewChannels(ValueError):
    """Dead channels leave no array."""


def mean_power(pieces: Iterable[np.ndarray]) -> tuple[np.ndarray, int]:
    """Each channel's mean power (N,) over pieces (T, N), with gaps as zeros; and how many rows."""
    total, count = 0.0, 0
    for piece in pieces:
        total += np.square(np.nan_to_num(np.abs(piece), nan=0, posinf=0), dtype=float).sum(0)
        count += len(piece)
    return np.asarray(total) / max(count, 1), count


def dead_channels(channel_power: ArrayLike, num_snapshots: int) -> tuple[int, ...]:
    """The channels whose mean power (N,) over `num_snapshots` shows that they carry no signal."""
    dead = are_dead(np.asarray(channel_power, float)[None], np.array([num_snapshots]))
    return tuple(np.flatnonzero(dead).tolist())


def are_dead(channel_power: np.ndarray, num_snapshots: np.ndarray) -> np.ndarray:
    """The same test (B, N), on powers (B, N) that are means over so many snapshots (B,)."""
    level = np.nan_to_num(channel_power, nan=0, posinf=0)
    falling, live = -np.sort(-level), (level > 0).sum(-1, keepdims=True)
    median = np.take_along_axis(falling, np.hstack([(live - 1) // 2, live // 2]), -1).mean(-1)
    return (level < _DEAD * median[:, None]) & (num_snapshots >= _ENOUGH_SNAPSHOTS)[:, None]


def live_channels(array: Array, dead: tuple[int, ...], method: object = "ml") -> list[int]:
    """The other channels, if `method` can find with them all that the whole array does."""
    live = [channel for channel in range(array.num_sensors) if channel not in dead]
    found = f"dead channels ({', '.join(map(str, dead))})"
    if dead and _dimensions(array.sky.sensors[live]) < _dimensions(array.sky.sensors):
        raise TooFewChannels(
            f"{found} leave too few to tell apart the directions that this array does: check the "
            "wiring and the channels, or give the live channels alone with their positions"
        )
    if dead and (not isinstance(method, str) or method in ("unrolled", "rb-music", "esprit")):
        raise ValueError(f"{found} break the array that this method needs: use the method 'ml'")
    return live


@lru_cache(maxsize=64)
def can_spare(array: Array, channels: tuple[int, ...], method: object = "ml") -> bool:
    """Whether `live_channels` allows these to be left out."""
    try:
        live_channels(array, channels, method)
    except ValueError:
        return False
    return True


def working_array(array: Array, live: list[int]) -> Array | None:
    """The array of the `live` channels, if they still see what all of them do."""
    if not (others := tuple(n for n in range(array.num_sensors) if n not in live)):
        return array
    if not can_spare(array, others):
        return None
    with warnings.catch_warnings(action="ignore", category=AmbiguityWarning):
        return array.subset(live)


def _dimensions(sensors: np.ndarray) -> int:
    """Of the sky of sensors (N, 3), where one that is nearly a line's counts as a line's."""
    if len(places(sensors)) < 2:
        return 0
    sky = sky_of(sensors - sensors.mean(0), View())
    return sky.far.dimensions if sky.axis is None else 1
