"""IQ samples too wide for one wavelength: each sub-band is turned to the response at one.

This is the coherent signal-subspace method, with unitary focusing. The noise stays white and the
sub-bands add up to one covariance, so a faint wide signal is found as well as a narrow one.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch

from jade_torch.batching import alike, take
from jade_torch.estimation.batch import Batch
from jade_torch.estimation.driver import solve
from jade_torch.estimation.request import Options
from jade_torch.estimation.rows import Rows
from jade_torch.estimation.screening.receivers import smear
from jade_torch.estimation.short_time import short_time
from jade_torch.model.array import Array
from jade_torch.model.counting import FLOOR
from jade_torch.model.manifold import manifold_of
from jade_torch.model.sky.base import CPU
from jade_torch.tensors import on_host

_PASSES = 3  # each leaves an error of the last one's, times the relative bandwidth
_RUNG = 0.02  # between the frequencies that are focused on, for an array of unit radius
_SLOPES = 0.05  # their weight beside the responses, which come first where not both can be turned
_CLEARLY = 0.1  # a fall in the logarithm of a determinant
_AT_THE_FOLD = 0.02  # the weight of a sub-band whose frequency is in doubt
_HEADROOM = 1e3  # by which samples may pass their scale, and be squared in single precision
_FEWEST, _MOST, _ENTRIES = 32, 256, 2**22  # sub-bands, and the entries of their covariances


def is_wide(array: Array, spread: float) -> bool:
    """Whether a signal over `spread` times the carrier could leave a tenth of a ghost."""
    return smear(array, spread) > FLOOR / 10


def sub_band_count(array: Array, spread: float, rows: int | None) -> int:
    """Choose so many sub-bands that a frame far outlasts a wave's crossing, if `rows` allow."""
    wanted = min(max(256 * array.radius * spread, _FEWEST), _MOST)
    allowed = min(wanted, _ENTRIES / array.num_sensors**2, (rows or math.inf) / 8)
    return 2 ** int(math.log2(max(allowed, 2)))


class SubBands:
    """The covariances (M, N, N) of the sub-bands of samples that come in pieces, at any scale.

    Args:
        offsets: (M,) of the bins of a transform, from the middle frequency, as shares of it.
        num_sensors: N.
    """

    def __init__(self, offsets: np.ndarray, num_sensors: int) -> None:
        self.ratios = (1 + offsets).clip(0.01)
        self.covariances = np.zeros((len(offsets), num_sensors, num_sensors), complex)
        self._rest, self._scale = np.zeros((0, num_sensors), np.complex64), 0.0

    @property
    def middle(self) -> float:
        """The frequency about which the signal lies, as a ratio like the others."""
        weight = np.square(np.abs(self.covariances)).sum((1, 2))
        return float(np.average(self.ratios, weights=weight)) if weight.any() else 1.0

    def add(self, samples: np.ndarray) -> None:
        """Take in the next (T, N)."""
        M = len(self.ratios)
        samples = np.nan_to_num(samples, nan=0, posinf=0, neginf=0)
        if (peak := float(np.abs(samples).max(initial=0))) > _HEADROOM * self._scale:
            self.covariances *= (self._scale / peak) ** 2
            self._rest, self._scale = self._rest * (self._scale / peak), peak
        rows = np.vstack([self._rest, (samples / (self._scale or 1)).astype(np.complex64)])
        count = max(len(rows) // (M // 2) - 1, 0)
        if count:
            # Sine windows that overlap by half give every sample the same weight.
            window = np.sin(np.pi * (np.arange(M, dtype=np.float32) + 0.5) / M)
            spectra = short_time(torch.from_numpy(rows).T, torch.from_numpy(window))
            cells = np.ascontiguousarray(spectra.numpy().swapaxes(1, 2))
            self.covariances += cells @ cells.conj().swapaxes(1, 2)
        self._rest = rows[count * (M // 2) :].copy()


def solve_sub_bands(options: Options, array: Array, rows: Rows, bands: Sequence[SubBands]) -> Batch:
    """Solve covariances again and again, as their `bands` are focused on the sources found."""
    parts, step = [], _RUNG / max(array.sky.radius, 0.5)
    for rung, index in alike(round(math.log(each.middle) / step) for each in bands):
        ratio = min(math.exp(rung * step), 1 / array.sky.oversize)
        tuned, some = _tuned(array, ratio), take(rows, index)
        plain = [(R, bands[row]) for R, row in zip(on_host(some.values), index, strict=True)]
        R = np.array([_central(*each, ratio, tuned) for each in plain])
        found = solve(options, tuned, some._replace(values=some.values.new_tensor(R)))
        for _ in range(_PASSES):
            alone = (take(found, np.array([n])) for n in range(len(index)))
            R = np.array([_refocused(*each, ratio, tuned, next(alone)) for each in plain])
            found = solve(options, tuned, some._replace(values=some.values.new_tensor(R)))
        parts.append((index, found))
    return Batch.in_order(parts)


@lru_cache(maxsize=64)
def _tuned(array: Array, ratio: float) -> Array:
    return array if ratio == 1 else array.with_wavelength(array.wavelength / ratio)


def _central(plain: np.ndarray, bands: SubBands, ratio: float, array: Array) -> np.ndarray:
    """A first covariance (N, N), which favours the sub-bands that smear by less than a beam."""
    if not bands.covariances.any():
        return plain
    weight = 1 / (1 + np.square((bands.ratios / ratio - 1) / array.sky.beamwidth))
    R = np.tensordot(weight, bands.covariances, 1)
    return R * (plain.trace() / R.trace()).real


def _refocused(
    plain: np.ndarray, bands: SubBands, ratio: float, array: Array, batch: Batch
) -> np.ndarray:
    """The covariance (N, N) at the `array`'s frequency, given the sources of a `batch` of one."""
    found, (left_out,), _ = batch
    if not (found.count and bands.covariances.any()):
        return plain
    live = np.flatnonzero(~left_out).tolist()
    R, direction = bands.covariances[:, live][..., live], found.direction[0].cpu()
    tried = [
        _focused(R, bands.ratios / ratio, array, direction[:K], live)
        for K in range(int(found.count), 0, -1)
    ]
    # Focusing on a ghost of the smear would keep it alive, so fewer sources may do better.
    volumes = np.array([*map(_volume, tried)])
    best = tried[np.argmax(volumes < volumes.min() + _CLEARLY)]
    whole, among = np.zeros_like(plain), np.ix_(live, live)
    whole[among] = best * (plain[among].trace() / best.trace()).real
    return whole


def _focused(
    R: np.ndarray, ratios: np.ndarray, array: Array, direction: torch.Tensor, live: list[int]
) -> np.ndarray:
    """Σ T·R·Tᴴ over the sub-bands, where T takes the responses to `direction` (K, 3) home."""
    sky, N = array.sky, array.num_sensors
    manifold, points = (
        manifold_of(array, torch.complex128, CPU),
        sky.cosines(direction.nan_to_num()),
    )
    detuned = torch.from_numpy(ratios)[:, None, None] * manifold.positions
    turn = (sky.waves(detuned, points) / sky.waves(manifold.positions, points)).numpy()
    coupling = np.eye(N) if (mixing := array.imperfections.mixing) is None else mixing
    # The slopes go home too. Left behind, they would hold each source where it was thought to be.
    slopes = _SLOPES * manifold.positions.numpy()[:, : sky.far.dimensions] / sky.radius
    factors = np.c_[np.ones(len(slopes)), slopes][..., None]
    bare = manifold.uncoupled(points).numpy()[:, None] * factors / manifold.gain
    away = (coupling @ (turn[:, :, None] * bare).reshape(len(R), len(bare), -1))[:, live]
    if cables := array.imperfections.cables:
        away *= cables.at(array.wavelength / ratios)[:, live, None]
    home = np.broadcast_to((coupling @ bare.reshape(len(bare), -1))[live], away.shape)

    # T is the identity outside the span of both sets of responses, and else the nearest rotation.
    Q = np.linalg.qr(np.concatenate([home, away], -1))[0]
    eye = np.eye(Q.shape[-1])
    U, _, V = np.linalg.svd(_adjoint(Q) @ home @ _adjoint(away) @ Q + 1e-6 * eye)
    change = Q @ (U @ V - eye)
    R = R + change @ (_adjoint(Q) @ R)
    # The lowest and the highest frequencies are neighbours in a transform, and leak together.
    weight, order = np.ones(len(R)), ratios.argsort()
    weight[order[[0, 1, -1]] if len(R) > 4 else []] = _AT_THE_FOLD
    return np.tensordot(weight, R + R @ Q @ _adjoint(change), 1)


def _volume(R: np.ndarray) -> float:
    """Least where the power lies in the fewest dimensions, down to what could be counted."""
    return float(np.linalg.slogdet(R + FLOOR * R.trace().real / len(R) * np.eye(len(R)))[1])


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)
