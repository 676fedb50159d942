"""Dead channels."""

import numpy as np
from numpy.typing import ArrayLike

# A live channel has at least this share of the median channel's power.
_DEAD = 0.02
# In fewer snapshots, a quiet channel may only be where the sources cancel.
_ENOUGH_SNAPSHOTS = 8


def dead_channels(channel_power: ArrayLike, num_snapshots: int) -> tuple[int, ...]:
    """The channels whose mean power (N,) over `num_snapshots` shows that they carry no signal."""
    level = np.nan_to_num(np.asarray(channel_power, float), nan=0, posinf=0)
    if num_snapshots < _ENOUGH_SNAPSHOTS or not level.any():
        return ()
    return tuple(np.flatnonzero(level < _DEAD * np.median(level[level > 0])).tolist())


def live_channels(num_sensors: int, dead: tuple[int, ...]) -> list[int]:
    """The other channels, if enough are left to find a direction."""
    live = [channel for channel in range(num_sensors) if channel not in dead]
    if len(live) < 3:
        raise ValueError(
            f"channels {', '.join(map(str, dead))} are dead, and a direction needs three live "
            "ones: check the wiring and the choice of channels"
        )
    return live
