"""The covariance of snapshots that come in pieces, and the sources in it that moved."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from jade_torch.batching import alike
from jade_torch.estimation.batch import Batch
from jade_torch.estimation.rows import Rows, numbers_of
from jade_torch.model.array import Array
from jade_torch.model.manifold import manifold_of
from jade_torch.model.sky.base import CPU
from jade_torch.tensors import on_host

# A source that moved within a window.
#
# Its covariance is that of independent sources along its way. But for a short while it is one wave,
# which their beams share in real proportions.

_STAGES, _FEWEST = 8, 8  # of a window; and the fewest snapshots in each
_WAY = 1.5  # beamwidths, at most, between neighbouring places on a way
_AT_ONCE = 64  # windows
_KEPT = 128  # snapshots: at least so many, if there are, and under twice as many
_SHARED, _TURNED = 0.5, 0.1  # of the beams' power, in phase; and of that, at most, in quadrature
_SILENT = 0.05  # of a source's mean power, which may be another's that leaks into its beam


class Thinned:
    """Evenly spaced snapshots, in order, of any number that come in pieces."""

    def __init__(self) -> None:
        self._pieces: list[np.ndarray] = []
        self._seen, self._stride = 0, 1

    def __len__(self) -> int:
        return -(-self._seen // self._stride)

    def add(self, snapshots: np.ndarray | torch.Tensor) -> None:
        """Take in the next (T, N)."""
        first, self._seen, stride = self._seen, self._seen + len(snapshots), self._stride
        while self._seen >= 2 * _KEPT * self._stride:
            self._stride *= 2
        if self._pieces and self._stride > stride:
            self._pieces = [self.rows[:: self._stride // stride]]
        if len(chosen := snapshots[-first % self._stride :: self._stride]):
            self._pieces.append(np.array(on_host(chosen)))

    @property
    def rows(self) -> np.ndarray:
        """The snapshots (T, N) that have been kept, or an empty array."""
        return np.concatenate(self._pieces) if self._pieces else np.empty(0)


def with_motion(batch: Batch, thinned: Sequence[Thinned], array: Array, given: Rows) -> Batch:
    """Give the sources along the way of one that moved the same number of signal."""
    found, sky = batch.sources, array.sky
    if not (found.signal > 1).any():
        return batch
    absent = batch.left_out if given.mask is None else batch.left_out | ~given.mask
    own = np.full(len(absent), array.wavelength) if given.wavelength is None else given.wavelength
    signal, counts = on_host(found.signal).copy(), found.count.tolist()
    points = sky.cosines(found.direction.detach().cpu())
    are_near = (sky.distances(points, points) < _WAY * sky.beamwidth).numpy()
    may_join = are_near & (signal[:, None] != signal[..., None]) & ~on_host(found.weak)[:, None]
    may_join &= may_join.swapaxes(1, 2)
    suspects = np.flatnonzero(may_join.any((1, 2))).tolist()
    kinds = (
        (counts[n], numbers_of(absent[n]), len(thinned[n]), own[n], n // _AT_ONCE) for n in suspects
    )
    for (K, dead, T, wavelength, _), members in alike(kinds):
        if T >= _STAGES * _FEWEST and array.num_sensors - len(dead) > K:
            rows = np.array(suspects)[members]
            tuned = array if given.wavelength is None else array.with_wavelength(wavelength)
            manifold = manifold_of(tuned, torch.cdouble, CPU)
            A = np.delete(manifold.response(points[rows, :K].nan_to_num()).numpy(), dead, 1)
            y = np.delete(np.array([thinned[n].rows for n in rows], complex), dead, 2)
            are_one = _go_together(A, y) & may_join[rows, :K, :K]
            signal[rows, :K] = _renumbered(signal[rows, :K], are_one)
    return batch._replace(sources=found._replace(signal=found.signal.new_tensor(signal)))


def _go_together(A: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which pairs (B, K, K) of sources A (B, N, K) are one wave in each stage of y (B, T, N)."""
    (B, N, K), n = A.shape, y.shape[1] // _STAGES
    y = np.where(np.isfinite(y).all(-1, keepdims=True), y, 0)[:, : _STAGES * n]
    y = (y / np.abs(y).max((1, 2), keepdims=True).clip(1e-300)).swapaxes(1, 2)
    beams = np.linalg.pinv(A)
    S = beams @ y
    noise = np.square(np.abs(y - A @ S)).mean((1, 2)) * N / (N - K)
    shared_noise = (noise[:, None, None] * beams @ beams.conj().swapaxes(1, 2))[:, None]
    S = S.reshape(B, K, _STAGES, n).swapaxes(1, 2)
    P = S @ S.conj().swapaxes(2, 3) / n - shared_noise
    # Of sources that take turns, one is always silent, and what its beam then holds is no evidence.
    own, scatter = (M.diagonal(axis1=2, axis2=3).real for M in (P, shared_noise / n**0.5))
    own = np.maximum(own, np.maximum(scatter, _SILENT * own.mean(1, keepdims=True)))
    in_phase, across = np.square(P.real).sum(1), np.square(P.imag).sum(1)
    return (in_phase > _SHARED * own.swapaxes(1, 2) @ own) & (across < _TURNED * in_phase)


def _renumbered(signal: np.ndarray, are_one: np.ndarray) -> np.ndarray:
    """Numbers (B, K) from 1, shared by sources that a chain of such pairs (B, K, K) joins."""
    K = signal.shape[1]
    joined = are_one | (signal[:, None] == signal[..., None])
    first = np.linalg.matrix_power(joined, K).argmax(-1)
    return np.take_along_axis((first == np.arange(K)).cumsum(-1), first, -1)


# The covariance of snapshots that come in pieces.

_ROWS = 8192  # that are widened to double precision at once, and so stay in the cache
_SAFE = 1e200  # sums of squares within this factor of 1 need no scale


class Average:
    """The mean of y·yᴴ over the usable snapshots so far, at a scale that cannot overflow.

    Products are taken where the snapshots are, and only their small sum is kept, on the host.
    """

    def __init__(self, num_sensors: int) -> None:
        self._total = np.zeros((2 * num_sensors,) * 2)  # of the real and imaginary parts, in turn
        self.used, self.scale, self._any_finite = 0, 0.0, False
        self.thinned = Thinned()

    def add(self, snapshots: Any) -> "Average":
        """Take in (T, N) more, as NumPy or torch."""
        self.thinned.add(snapshots)
        for start in range(0, len(snapshots), _ROWS):
            parts, scale = _parts(snapshots[start : start + _ROWS]), 1.0
            with np.errstate(all="ignore"):
                total = on_host(parts.T @ parts)
                is_plain = 1 / _SAFE < total.trace() < _SAFE
            if not is_plain:
                parts, scale = _tamed(on_host(parts))
                total = parts.T @ parts
            self._any_finite |= len(parts) > 0
            has_gaps = np.count_nonzero(on_host(parts[:, 0])) < len(parts)
            silent = int((~parts[parts[:, 0] == 0].any(1)).sum()) if has_gaps else 0
            self._join(total, len(parts) - silent, scale)
        return self

    def merge(self, other: "Average") -> "Average":
        """Take in all that `other` has."""
        self._any_finite |= other._any_finite
        self._join(other._total, other.used, other.scale)
        return self

    @property
    def covariance(self) -> Tensor:
        """The covariance (N, N) of y/scale; NaN if no snapshot was finite."""
        return covariances_of([self])[0]

    def _join(self, total: np.ndarray, used: int, scale: float) -> None:
        if not used:
            return
        if self.used and scale != self.scale:
            larger = max(self.scale, scale)
            self._total *= (self.scale / larger) ** 2
            total, scale = total * (scale / larger) ** 2, larger
        self._total += total
        self.used, self.scale = self.used + used, scale


def covariances_of(averages: Sequence[Average]) -> Tensor:
    """Stack the averages' covariances, (B, N, N) in complex128 on the CPU."""
    counts = np.array([max(a.used, 1) if a._any_finite else math.nan for a in averages])
    mean = np.array([average._total for average in averages]) / counts[:, None, None]
    real, imaginary = (
        mean[:, ::2, ::2] + mean[:, 1::2, 1::2],
        mean[:, 1::2, ::2] - mean[:, ::2, 1::2],
    )
    return torch.from_numpy(real + 1j * imaginary)


def _parts(y: Any) -> Any:
    """Split snapshots into real parts (T, 2N), whose product takes half the complex time."""
    if isinstance(y, Tensor):
        return torch.view_as_real(y.detach().to(torch.complex128).resolve_conj()).flatten(1)
    y = np.ascontiguousarray(y, None if y.dtype == np.complex64 else complex)
    return y.view(y.real.dtype).astype(float, copy=False)


def _tamed(parts: np.ndarray) -> tuple[np.ndarray, float]:
    """The finite rows of (T, 2N), over their largest value; and that value."""
    # A channel with no finite value is dead; a stray NaN costs only its own snapshot.
    live = np.isfinite(parts).reshape(len(parts), -1, 2).all(-1).any(0)
    if len(parts) > 1 and live.any():
        parts = np.where(live.repeat(2), parts, 0)
    parts = parts[np.isfinite(parts).all(-1)]
    scale = float(np.abs(parts).max(initial=0))
    return parts / (scale or 1), scale
