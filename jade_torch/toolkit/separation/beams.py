"""Beamformers, which pass one source as it is at the origin and suppress the others."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from jade_torch.model.array import Array
from jade_torch.model.counting.penalty import FALSE_ALARM
from jade_torch.model.departures import Channels
from jade_torch.model.directions import to_angles
from jade_torch.model.geometry import in_space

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
    """From rows (T, N), which are whole frames a `hop` apart, to the sources' signals (T, K)."""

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
        ratio = np.sqrt((1 + curvature * gap).clip(1e-6))  # as in `gains.spherical`
        late = gap / (1 + ratio) / self._speed
        waves = np.exp(-2j * np.pi * self._hertz[:, None, None] * late) / ratio
        return (
            waves if self._channels is None else waves * self._channels.at(self._hertz)[..., None]
        )


def _weights(cells: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """(F, N, K), for `cells` (F, N, L) and `waves` (F, N, K) in which diffuse sound is white."""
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
    """In which cells (F, 1, L) a wave (F, N, 1) explains too much of what the `others` leave.

    Where two sources share a frequency, a beam would learn to cancel its own with the other.
    """
    basis = np.linalg.qr(np.concatenate([others, own], 2))[0]
    explained = np.square(abs(basis.conj().swapaxes(1, 2) @ cells))
    left, freedom = level - explained.sum(1, keepdims=True), cells.shape[1] - basis.shape[2]
    by_chance = FALSE_ALARM ** (1 / max(freedom, 1))  # by the beta law
    return (left < by_chance * (left + explained[:, -1:])) & (freedom > 0)
