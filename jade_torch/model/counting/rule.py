"""What the user says of the count: its limits, and the noise."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from jade_torch.model.array import Array, changed
from jade_torch.model.counting.penalty import FALSE_ALARM, FLOOR, MAX_COUNT, SPURS
from jade_torch.model.geometry import whole_number
from jade_torch.runtime import on_host

MOST_COUNTED = 32
# A fit in double precision resolves no more than this, in dB.
_WIDEST_RANGE = 80


@dataclass(frozen=True)
class Rule:
    """The arguments of `estimate` of the same names. `noise` is a power, or a covariance's rows."""

    max_sources: int = MAX_COUNT
    dynamic_range: float | None = None
    false_alarm: float = FALSE_ALARM
    noise: float | tuple[tuple[complex, ...], ...] | None = None

    @classmethod
    def of(
        cls,
        num_sensors: int,
        num_sources: int | None,
        max_sources: int | None,
        dynamic_range: float | None,
        false_alarm: float,
        noise: ArrayLike | None,
    ) -> "Rule":
        """Check a user's arguments."""
        if max_sources is dynamic_range is noise is None and false_alarm is FALSE_ALARM:
            return DEFAULT
        if max_sources is not None and num_sources is not None:
            raise ValueError("`max_sources=` limits a count: drop it, or drop `num_sources=`")
        most = MAX_COUNT if max_sources is None else whole_number(max_sources, "`max_sources=`")
        if not 1 <= most <= MOST_COUNTED:
            raise ValueError(f"`max_sources=` must be from 1 to {MOST_COUNTED}, got {most}")
        if dynamic_range is not None:
            dynamic_range = _within(dynamic_range, 0, _WIDEST_RANGE, "`dynamic_range=`, in dB,")
        false_alarm = _within(false_alarm, 1e-30, 0.5, "`false_alarm=`, a chance,")
        return cls(most, dynamic_range, false_alarm, _noise(noise, num_sensors))

    def floors(self, array: Array) -> tuple[float, float]:
        """The shares of a source's power that another needs beside it, and anywhere."""
        if self.dynamic_range is not None:
            return 0.0, 10 ** (-self.dynamic_range / 10)
        # A ghost cannot explain more than a calibration leaves. Past a tenth, the fit is poor.
        scale = min(max(array.departures.misfit, FLOOR), 0.1) / FLOOR
        return scale * FLOOR, scale * SPURS

    def without(self, live: list[int]) -> "Rule":
        """For these channels alone."""
        if not isinstance(self.noise, tuple):
            return self
        return replace(self, noise=tuple(tuple(self.noise[n][k] for k in live) for n in live))


DEFAULT = Rule()


@lru_cache(maxsize=16)
def whitened(array: Array, rule: Rule) -> tuple[Array, Rule, np.ndarray | None]:
    """An array and a rule for snapshots W·y, whose noise is white; and W (N, N) if it is needed."""
    if not isinstance(rule.noise, tuple):
        return array, rule, None
    W = np.linalg.inv(np.linalg.cholesky(rule.noise))
    coupling = W if array.coupling is None else W @ array.coupling
    return changed(array, replace(array.departures, coupling=coupling)), replace(rule, noise=1.0), W


def _within(value: object, low: float, high: float, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) <= high:
        raise ValueError(f"{name} must be a number over {low:g} and up to {high:g}, got {value!r}")
    return float(value)


def _noise(given: ArrayLike | None, N: int) -> float | tuple[tuple[complex, ...], ...] | None:
    if given is None:
        return None
    noise = np.asarray(on_host(given))
    if noise.dtype.kind not in "iufc" or noise.shape not in ((), (N,), (N, N)):
        raise ValueError(
            f"`noise=` must be a power, one for each of the {N} sensors, or a covariance of shape "
            f"({N}, {N}); got {noise.dtype} of shape {noise.shape}"
        )
    matrix = np.diag(np.atleast_1d(noise)) if noise.ndim < 2 else noise
    size = np.abs(matrix).max()
    is_hermitian = size < math.inf and np.abs(matrix - matrix.conj().T).max() <= 1e-5 * size
    if not (is_hermitian and np.linalg.eigvalsh(matrix)[0] > 1e-12 * size):
        raise ValueError(
            "`noise=` must be positive and finite, and a covariance Hermitian and of full rank: "
            "average more snapshots of the noise, or add to its diagonal"
        )
    return float(noise.real) if noise.ndim == 0 else tuple(map(tuple, (matrix + 0j).tolist()))
