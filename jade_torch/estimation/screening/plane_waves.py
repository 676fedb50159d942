"""One plane wave of any speed, fitted to the phases of B scenes at F frequencies."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.model.linalg import power
from jade_torch.model.sky.base import CPU, Sky
from jade_torch.model.steering import steering

_TOLERATED = 1.04  # the factor by which the weather changes the speed of sound
_STEPS = 4
_MOST_PHASES = 2**22  # that a search computes


class Phases(NamedTuple):
    """A wave's *slowness* (D,) is its direction's cosines, times the given speed over its own.

    Attributes:
        u: (B, F, N) complex: what the sensors hold, each weighted by its trust.
        scale: (F,) each frequency, over the one at which the `sky` is measured.
        sky: of the array.
    """

    u: np.ndarray
    scale: np.ndarray
    sky: Sky

    @property
    def positions(self) -> np.ndarray:
        """(N, D) in wavelengths."""
        return self.sky.positions[:, : self.sky.dimensions]

    def aligned(self, leads: np.ndarray) -> np.ndarray:
        """`u` (B, F, N), less the phases of a wave that is early by `leads` (B, N) wavelengths."""
        return self.u * np.exp(-2j * np.pi * self.scale[:, None] * leads[:, None])

    def searched(self, factors: ArrayLike = 1.0) -> np.ndarray:
        """The best slownesses (B, D) among the sky's points, times each of these `factors`."""
        tried, beams = self._beams(factors)
        return tried[beams.sum(1).argmax(-1)].double().numpy()

    def explained(self, waves: int, factor: float = 1.0) -> float:
        """The power that a few waves explain in the first scene, if each bin takes its best."""
        beams = self._beams(factor)[1][0]
        taken = torch.zeros_like(beams[:, :1])
        for _ in range(waves):
            taken = taken.maximum(beams[:, beams.maximum(taken).sum(0).argmax(), None])
        return float(taken.sum())

    def polished(self, slowness: np.ndarray, in_sky: bool) -> np.ndarray:
        """Gauss-Newton steps from `slowness` (B, D), which keep the given speed if `in_sky`."""
        rate, inverse = 2 * np.pi * self.scale[:, None], np.linalg.pinv(self.positions)
        slowness = self._in_sky(slowness) if in_sky else slowness
        for _ in range(_STEPS):
            aligned = self.aligned(slowness @ self.positions.T)
            turned = aligned * aligned.sum(-1, keepdims=True).conj()
            stiffness = (rate**2 * np.abs(turned)).sum(1).mean(-1, keepdims=True)
            slowness = slowness + (rate * turned.imag).sum(1) / (stiffness + 1e-30) @ inverse.T
            slowness = self._in_sky(slowness) if in_sky else slowness
        return slowness

    def speed_factor(self, slowness: np.ndarray) -> float | None:
        """The true speed over the given one that slownesses (B, D) call for, if it is far from 1.

        To a flat array or a line, a fast wave is only one from higher up.
        """
        lengths = np.linalg.norm(slowness, axis=-1)
        is_solid = self.sky.dimensions == 3
        length = float(np.quantile(lengths, 0.5 if is_solid else 0.8))
        is_far = length > _TOLERATED or (is_solid and length < 1 / _TOLERATED)
        return 1 / max(length, 1e-3) if is_far else None

    def _beams(self, factors: ArrayLike) -> tuple[Tensor, Tensor]:
        """Slownesses (G, D), and the power (B, F', G) toward each in as many bins as is cheap."""
        (_, F, N), sky, factors = self.u.shape, self.sky.unlimited, np.atleast_1d(factors)
        points = sky.grid(min(sky.grid_size, _MOST_PHASES // (N * len(factors))), CPU).numpy()
        tried = torch.tensor(np.concatenate([points * f for f in factors]), dtype=torch.float32)
        u, positions = torch.tensor(self.u, dtype=torch.complex64), tried.new_tensor(self.positions)
        bins = range(0, F, math.ceil(F * N * len(tried) / _MOST_PHASES))
        beams = [u[:, f].conj() @ steering(positions * self.scale[f], tried) for f in bins]
        return tried, power(torch.stack(beams, 1))

    def _in_sky(self, slowness: np.ndarray) -> np.ndarray:
        return self.sky.unlimited.clip(torch.from_numpy(slowness)).numpy()
