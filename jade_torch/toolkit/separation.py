"""Each source's own signal, from beams that follow the estimates."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.estimation.result import Result, as_numbers
from jade_torch.estimation.rows import numbers_of
from jade_torch.model.array import Array, check_array
from jade_torch.model.counting import FALSE_ALARM
from jade_torch.model.directions import to_angles
from jade_torch.model.geometry import as_positions, in_space, positive
from jade_torch.model.imperfections import Channels
from jade_torch.model.normalise import check_snapshots
from jade_torch.names import SPEED_OF_SOUND
from jade_torch.tensors import Values, on_host
from jade_torch.toolkit.sound.listen import as_sound, blocks_of, channels_of

_FRAME = 0.064  # seconds
# Microphones differ, so their own noise is taken to be at least this share of the diffuse sound.
_LOAD = 0.03
_PRIOR = 4.0  # cells, which the model of the interference is worth beside those that were heard


class Aim(NamedTuple):
    """Where the sources are, from one sample of a recording on."""

    start: int
    toward: np.ndarray  # (K, 3) unit vectors
    distance: np.ndarray | None  # (K,)
    columns: list[int | None]  # what each is wanted as, if it is not only to be suppressed
    dead: tuple[int, ...]


class Beams(Protocol):
    """A function from rows (T, N), in whole frames a `hop` apart, to the signals (T, K)."""

    frame: int
    hop: int

    def __call__(self, samples: np.ndarray, aim: Aim) -> np.ndarray: ...


class NarrowBeams:
    """Least squares on the steering vectors, which puts a null on every other source."""

    frame = hop = 1

    def __init__(self, array: Array) -> None:
        self.array = array

    def __call__(self, samples: np.ndarray, aim: Aim) -> np.ndarray:
        A = np.delete(self.array.steering(*to_angles(aim.toward), aim.distance), aim.dead, 1)
        return np.delete(samples, aim.dead, 1) @ np.linalg.pinv(A, 1e-6)


class SoundBeams:
    """MVDR in each bin, against what is heard in the cells that are not the source's own.

    That learns the others' echoes too, and does not cancel a source whose direction is a little
    off. Where there is little to learn from, the other directions and a diffuse field stand in.
    """

    def __init__(
        self,
        positions: np.ndarray,
        rate: float,
        speed: float,
        channels: Channels | None,
        distance: float | None,
    ) -> None:
        self._positions, self._speed, self._channels = in_space(positions), speed, channels
        self._distance = distance or math.inf  # of sources that have none of their own
        self._apart = np.linalg.norm(self._positions[:, None] - self._positions, axis=-1)
        crossing = float(self._apart.max()) / speed
        self.frame = 2 ** max(round(math.log2(max(_FRAME, 8 * crossing) * rate)), 5)
        self.hop, self._hertz = self.frame // 2, np.fft.rfftfreq(self.frame, 1 / rate)
        self._window = np.sin(np.pi * (np.arange(self.frame) + 0.5) / self.frame)

    def __call__(self, samples: np.ndarray, aim: Aim) -> np.ndarray:
        live = np.delete(np.arange(len(self._positions)), aim.dead)
        frames = np.lib.stride_tricks.sliding_window_view(samples[:, live], self.frame, 0)
        cells = np.fft.rfft(frames[:: self.hop] * self._window).transpose(2, 1, 0)  # (F, N, L)
        waves, apart = self._waves(aim)[:, live], self._apart[np.ix_(live, live)]
        field = np.sinc(2 * self._hertz[:, None, None] * apart / self._speed)
        field += _LOAD * np.eye(len(live))
        # In the field's own white, a cell's direction counts and its level does not.
        whitener = np.linalg.inv(np.linalg.cholesky(field))
        cells, waves = whitener @ cells, whitener @ waves
        beams = np.fft.irfft(_weights(cells, waves).conj().swapaxes(1, 2) @ cells, axis=0)
        first, second = np.split((beams.T * self._window).swapaxes(1, 2), 2, 1)
        overlapped = np.pad(first, [(0, 1), (0, 0), (0, 0)]) + np.pad(
            second, [(1, 0), (0, 0), (0, 0)]
        )
        return overlapped.reshape(-1, len(aim.toward))

    def _waves(self, aim: Aim) -> np.ndarray:
        """The steering vectors (F, N, K), about the centroid."""
        offsets = self._positions - self._positions.mean(0)
        curvature = 1 / (self._distance if aim.distance is None else aim.distance)
        gap = curvature * np.square(offsets).sum(1, keepdims=True) - 2 * offsets @ aim.toward.T
        ratio = np.sqrt((1 + curvature * gap).clip(1e-6))  # as in `response.spherical`
        late = gap / (1 + ratio) / self._speed
        waves = np.exp(-2j * np.pi * self._hertz[:, None, None] * late) / ratio
        return (
            waves if self._channels is None else waves * self._channels.at(self._hertz)[..., None]
        )


def _weights(cells: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Return MVDR weights (F, N, K), for whitened `cells` (F, N, L) and `waves` (F, N, K)."""
    N, K = waves.shape[1:]
    units = waves / np.linalg.norm(waves, axis=1, keepdims=True)
    level = np.square(abs(cells)).sum(1, keepdims=True)
    level += 1e-12 * level.mean() + 1e-300
    fit = np.square(abs(units.conj().swapaxes(1, 2) @ cells)) / level
    owner = np.where(fit.max(1) > 1 / N, fit.argmax(1), K)[:, None]  # or else the field
    weights = []
    for k in range(K):
        others = np.delete(units, k, 2)
        away = (owner != k) & ~_is_present(units[..., k, None], others, cells, level)
        heard = (cells * away / level.mean(-1, keepdims=True)) @ cells.conj().swapaxes(1, 2)
        model = others @ others.conj().swapaxes(1, 2) + _LOAD * np.eye(N)
        solved = np.linalg.solve(heard + _PRIOR * model, waves[..., k, None])[..., 0]
        weights.append(solved / (waves[..., k].conj() * solved).sum(1, keepdims=True))
    return np.stack(weights, -1)


def _is_present(
    own: np.ndarray, others: np.ndarray, cells: np.ndarray, level: np.ndarray
) -> np.ndarray:
    """Find the cells (F, 1, L) where a wave (F, N, 1) explains much of what the `others` leave.

    Where two sources share a frequency, a beam would learn to cancel its own with the other.
    """
    basis = np.linalg.qr(np.concatenate([others, own], 2))[0]
    explained = np.square(abs(basis.conj().swapaxes(1, 2) @ cells))
    left, residual_dof = level - explained.sum(1, keepdims=True), cells.shape[1] - basis.shape[2]
    by_chance = FALSE_ALARM ** (1 / max(residual_dof, 1))  # by the beta law
    return (left < by_chance * (left + explained[:, -1:])) & (residual_dof > 0)


# Beams that follow a series of estimates through a stream of samples, in bounded memory.

_AT_ONCE = 2**19  # samples, over all channels
_FRAMES = 128  # of a sound, whose beams are learned together


def aim_of(result: Result, start: int = 0, by: str | None = None) -> Aim:
    """Aim at one estimate's sources, or at the strongest of each "signal" or "track"."""
    K = int(result.count)
    numbers = range(1, K + 1) if by is None else on_host(getattr(result, by))[:K].tolist()
    columns = [n - 1 if numbers.index(n) == k else None for k, n in enumerate(numbers)]
    toward = np.array(on_host(result.direction)[:K], float)
    distance = None if result.distance is None else np.array(on_host(result.distance)[:K], float)
    unused = () if result.mask is None else numbers_of(~on_host(result.mask))
    return Aim(start, toward, distance, columns, tuple({*result.dead_channels, *unused}))


class Follower:
    """Reads `blocks` (T, N) as far as it has been told where the sources are.

    It calls `add` with a column, a first row, and the samples (T,) to add to it from there.
    """

    def __init__(
        self,
        blocks: Iterator[np.ndarray],
        beams: Beams,
        add: Callable[[int, int, np.ndarray], None],
    ) -> None:
        self._blocks, self.beams, self._add = blocks, beams, add
        self._held = np.nan_to_num(next(blocks), posinf=0, neginf=0)
        self.length, overlap = len(self._held), beams.frame - beams.hop
        self._held, self._at = np.pad(self._held, [(overlap, 0), (0, 0)]), -overlap
        self._aim: Aim | None = None
        self._found: Aim | None = None

    def turn_to(self, aim: Aim) -> None:
        """Work up to its start, and go on with it. The first holds from the beginning."""
        if self._aim is not None:
            self._advance(aim.start)
        self._aim, self._found = _bridged(aim, self._found), aim

    def finish(self) -> None:
        """Work to the end, which `length` then gives."""
        self._advance(math.inf)

    def _advance(self, stop: float) -> None:
        (frame, hop), N = (self.beams.frame, self.beams.hop), self._held.shape[1]
        size = _FRAMES * hop if frame > 1 else _AT_ONCE // N
        while self._at < stop:
            # A last stretch that is short would have too little to learn from.
            while len(self._held) < 2 * size and (block := next(self._blocks, None)) is not None:
                self._held = np.vstack([self._held, np.nan_to_num(block, posinf=0, neginf=0)])
                self.length += len(block)
            if (left := min(stop - self._at, len(self._held))) <= 0:
                return
            rows = math.ceil((left if left < 2 * size else size) / hop) * hop
            if self._aim is not None and self._aim.columns:
                self._work(self._aim, rows + frame - hop)
            self._held, self._at = self._held[rows:], self._at + rows

    def _work(self, aim: Aim, rows: int) -> None:
        samples = self._held[:rows]
        signals = self.beams(np.pad(samples, [(0, rows - len(samples)), (0, 0)]), aim)
        first = max(self._at, 0)
        for column, signal in zip(aim.columns, signals.T, strict=True):
            if column is not None:
                self._add(column, first, signal[first - self._at : len(samples)])


def _bridged(aim: Aim, before: Aim | None) -> Aim:
    """Add the tracks that only the estimate `before` had: a sound outlasts its last window."""
    if before is None:
        return aim
    lost = [k for k, column in enumerate(before.columns) if column not in (None, *aim.columns)]
    if aim.distance is not None and before.distance is not None:
        aim = aim._replace(distance=np.r_[aim.distance, before.distance[lost]])
    columns = aim.columns + [before.columns[k] for k in lost]
    return aim._replace(toward=np.r_[aim.toward, before.toward[lost]], columns=columns)


# `separate` and `separate_sound`.

Estimates = Result | Iterable[Result]
_LARGEST = 2**27  # bytes, of columns that are far more than the sensors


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
    rows = on_host(as_numbers(y, "the snapshots"))
    check_snapshots(rows.shape, check_array(array).num_sensors)
    if rows.ndim > 2:
        raise ValueError(f"expected snapshots (T, N) of one scene, got the shape {rows.shape}")
    is_masked = np.atleast_2d(np.ma.getmaskarray(y if np.ma.isMA(y) else rows))
    masked = numbers_of(is_masked.any(0))
    if not is_masked[:, masked].all():
        raise ValueError("the mask must leave out the same sensors in all the snapshots")
    return _separated(np.atleast_2d(rows), NarrowBeams(array), result, np.complex64, y, masked)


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
            positions.imperfections.distance,
            positions.positions,
        )
    points, rate = as_positions(positions), positive(sample_rate, "the sample rate")
    beams = SoundBeams(points, rate, positive(speed, "the speed"), channels, distance)
    return _separated(as_sound(samples, len(points)), beams, result, np.float32, samples)


def _separated(
    rows: np.ndarray,
    beams: Beams,
    result: Estimates,
    least: Any,
    like: Any,
    masked: tuple[int, ...] = (),
) -> Values:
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
    N, by = rows.shape[1], "track" if results[1:] else None
    if any(each.mask is not None and len(each.mask) != N for each in results):
        raise ValueError(f"the result is that of another array than these {N} sensors")
    if len({each.band for each in results}) > 1:
        raise ValueError(
            "the results are those of several bands, whose beams differ: separate each band's own, "
            "or give `signals=` to estimate_recording"
        )
    aims = [aim_of(each, int(each.start) if by else 0, by) for each in results]
    aims = [aim._replace(dead=tuple({*aim.dead, *masked})) for aim in aims]
    K = max((1 + c for aim in aims for c in aim.columns if c is not None), default=0)
    dtype = np.result_type(rows.dtype, least)
    if K > 2 * N and (size := len(rows) * K * dtype.itemsize) > _LARGEST:
        raise ValueError(
            f"a column for each of {K} tracks would take {size / 1e6:,.0f} MB: give `signals=` to "
            "estimate_recording, which writes them to files, or estimate a shorter stretch"
        )
    signals = np.zeros((len(rows), K), dtype)

    def add(column: int, first: int, values: np.ndarray) -> None:
        signals[first : first + len(values), column] += values

    if signals.size:
        follower = Follower(iter(blocks_of(rows, 2**15)), beams, add)
        for aim in aims:
            follower.turn_to(aim)
        follower.finish()
    return torch.as_tensor(signals, device=like.device) if isinstance(like, Tensor) else signals
