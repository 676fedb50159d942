"""The covariance of snapshots that come in pieces."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from jade_torch.estimation.covariances.motion import Thinned
from jade_torch.runtime import on_host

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
        """(N, N), of y/scale; NaN if no snapshot was finite."""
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
    """Each one's `covariance`, (B, N, N) in complex128 on the CPU."""
    counts = np.array([max(a.used, 1) if a._any_finite else math.nan for a in averages])
    mean = np.array([average._total for average in averages]) / counts[:, None, None]
    real, imaginary = (
        mean[:, ::2, ::2] + mean[:, 1::2, 1::2],
        mean[:, 1::2, ::2] - mean[:, ::2, 1::2],
    )
    return torch.from_numpy(real + 1j * imaginary)


def _parts(y: Any) -> Any:
    """(T, 2N) in float64. A real product of these takes half the time of the complex one."""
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
