"""`separate` and `separate_sound`."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.estimation import boundary
from jade_torch.estimation.result import Result
from jade_torch.model.array import Array
from jade_torch.model.geometry import as_positions, positive
from jade_torch.model.normalise import check_snapshots
from jade_torch.names import SPEED_OF_SOUND
from jade_torch.runtime import on_host
from jade_torch.toolkit.separation.beams import Beams, NarrowBeams, SoundBeams
from jade_torch.toolkit.separation.following import Follower, aim_of
from jade_torch.toolkit.sound.listen import as_sound, blocks_of, channels_of
from jade_torch.values import Values

Estimates = Result | Iterable[Result]


def separate(y: ArrayLike | Tensor, array: Array, result: Estimates) -> Values:
    """Each source's own signal, as at the origin, with a null on each of the others.

    Args:
        y: (T, N) complex snapshots, as NumPy or torch. No gradient passes.
        array: the sensors.
        result: one estimate; or those of windows on `y`, from `estimate_recording`.

    Returns:
        (T, K) complex: a column for each source that was found, in the result's order. For windows,
        column n − 1 is track n, and is 0 where that track is not heard.

    >>> import jade_torch as jt
    >>> array = Array.uca(8, radius=0.5)
    >>> y = np.array([[2, 1j], [2j, -1], [-2, -1]]) @ array.steering([40, 130], 20)
    >>> abs(separate(y, array, jt.estimate(y, array, 2, combine=True))).round(3)[0]
    array([2., 1.])
    """
    if not isinstance(array, Array):
        raise ValueError(f"expected a jade_torch.Array, got {type(array).__name__}")
    rows = on_host(boundary.as_numbers(y, "the snapshots"))
    check_snapshots(rows.shape, array.num_sensors)
    if rows.ndim > 2:
        raise ValueError(f"expected snapshots (T, N) of one scene, got the shape {rows.shape}")
    return _separated(np.atleast_2d(rows), NarrowBeams(array), result, np.complex64, y)


def separate_sound(
    samples: ArrayLike | Tensor,
    sample_rate: float,
    positions: ArrayLike | Array,
    result: Estimates,
    *,
    speed: float = SPEED_OF_SOUND,
) -> Values:
    """Each source's own sound, as at the microphones' centre, with the others suppressed.

    Args:
        samples, sample_rate, positions, speed: as in `estimate_sound`.
        result: one estimate; or those of windows on the `samples`, from `estimate_recording`.

    Returns:
        (T, K) real, with the columns of `separate`.
    """
    channels, distance = None, None
    if isinstance(positions, Array):
        channels, distance, positions = (
            channels_of(positions),
            positions.departures.distance,
            positions.positions,
        )
    points, rate = as_positions(positions), positive(sample_rate, "the sample rate")
    beams = SoundBeams(points, rate, positive(speed, "the speed"), channels, distance)
    return _separated(as_sound(samples, len(points)), beams, result, np.float32, samples)


def _separated(rows: np.ndarray, beams: Beams, result: Estimates, least: Any, like: Any) -> Values:
    is_one = isinstance(result, Result) and not result.count.shape
    results: list[Any] = (
        [result] if is_one else list(result) if isinstance(result, Iterable) else [None]
    )
    if not all(isinstance(each, Result) and not each.count.shape for each in results) or (
        results[1:] and any(each.start is None or each.track is None for each in results)
    ):
        raise ValueError(
            "expected the Result of one estimate, as `combine=True` gives, or those of windows "
            "from estimate_recording"
        )
    by = "track" if results[1:] else None
    aims = [aim_of(each, int(each.start) if by else 0, by) for each in results]
    K = max((1 + c for aim in aims for c in aim.columns if c is not None), default=0)
    signals = np.zeros((len(rows), K), np.result_type(rows.dtype, least))

    def add(column: int, first: int, values: np.ndarray) -> None:
        signals[first : first + len(values), column] += values

    if signals.size:
        follower = Follower(iter(blocks_of(rows, 2**15)), beams, add)
        for aim in aims:
            follower.turn_to(aim)
        follower.finish()
    return torch.as_tensor(signals, device=like.device) if isinstance(like, Tensor) else signals
