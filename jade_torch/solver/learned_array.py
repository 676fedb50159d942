"""The array's response as parameters, through which gradients pass."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from jade_torch.model.array import Array, changed
from jade_torch.model.bound import unseen_bias
from jade_torch.model.imperfections import blank_pattern, read_only, whitening
from jade_torch.model.linalg import power
from jade_torch.model.manifold import GAIN_GRID, Dictionary, Manifold
from jade_torch.model.response import Displaced, Measured
from jade_torch.model.sky.base import CPU

_ORDER = 2  # of the patterns, unless a calibration has set it
# Units of these parameters. Adam steps all alike, so gains and patterns are tried first.
_LEAK, _OFFSET = 0.3, 0.05


class LearnedArray(nn.Module):
    """What is added to the response of `array`. Every parameter starts at zero.

    Attributes:
        gains: (N, 2) each sensor's log amplitude and phase.
        leaks: (N, N, 2) the coupling off the diagonal.
        patterns: (R, N, 2) the weights of smooth functions of direction.
        offsets: (N, D) from each sensor's stated place, within the array's span.
        is_blind: whether it last learned without directions, so that error bars must allow a bias.
    """

    is_blind: Tensor

    def __init__(self, array: Array) -> None:
        super().__init__()
        if array.imperfections.unheard:  # the learned patterns stand in for what these leak
            array = changed(array, replace(array.imperfections, unheard=None))
        sky, N = array.sky, array.num_sensors
        pattern = array.imperfections.pattern
        if pattern is None:
            pattern = blank_pattern(sky, sky.direction(sky.grid(GAIN_GRID, CPU)).numpy(), _ORDER)
            assert pattern is not None
            pattern = pattern._replace(weights=np.zeros((len(pattern.centres) + 1, N), complex))
        self.array, self._pattern = array, pattern
        self._sums = np.pad(whitening(pattern), ((0, 1), (0, 0)))
        self.gains = nn.Parameter(torch.zeros(N, 2))
        self.leaks = nn.Parameter(torch.zeros(N, N, 2))
        self.patterns = nn.Parameter(torch.zeros(self._sums.shape[1], N, 2))
        self.offsets = nn.Parameter(torch.zeros(N, sky.dimensions))
        self.register_buffer("is_blind", torch.tensor(array.imperfections.bias > 0))

    def forward(self, dtype: torch.dtype, device: torch.device) -> Manifold:
        """The response as it is now, for one complex dtype and device."""
        return _Live(self, dtype, device)

    def values(self, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
        """The coupling (N, N), pattern's weights (J + 1, N) and offsets (N, 3) in wavelengths."""
        array, N = self.array, self.array.num_sensors
        gains, leaks, patterns = (
            torch.view_as_complex(part.to(device, torch.float64))
            for part in (self.gains, self.leaks, self.patterns)
        )
        C = gains.exp().diag() + _LEAK * leaks * (1 - torch.eye(N, device=device))
        C = C if array.coupling is None else C.new_tensor(array.coupling) @ C
        weights = C.new_tensor(self._pattern.weights) + C.new_tensor(self._sums) @ patterns
        offsets = _OFFSET * self.offsets.to(device, torch.float64)
        offsets = offsets @ offsets.new_tensor(array.sky.frame[: array.sky.dimensions])
        if array.imperfections.offsets is not None:
            offsets = offsets + offsets.new_tensor(array.imperfections.offsets / array.wavelength)
        return C, weights, offsets

    @torch.no_grad()
    def fixed(self) -> Array:
        """The array that has been learned so far."""
        C, weights, offsets = (part.numpy() for part in self.values(CPU))
        imperfections = replace(
            self.array.imperfections,
            coupling=read_only(C),
            pattern=self._pattern._replace(weights=weights),
            offsets=offsets * self.array.wavelength,
        )
        array, sky = changed(self.array, imperfections), self.array.sky
        bias = unseen_bias(array, sky.direction(sky.grid(GAIN_GRID, CPU))) if self.is_blind else 0.0
        return changed(array, replace(imperfections, bias=bias))


class _Live(Manifold):
    """A manifold of one forward pass, which keeps its graph."""

    def __init__(self, source: LearnedArray, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(source.array, dtype, device)
        self._source, array, like = source, source.array, self.positions
        C, weights, offsets = source.values(device)
        frame = self.sky.frame[: like.shape[1]]
        self.gains = [
            *array.imperfections.known.gains(self.sky.sensors, array.wavelength, frame, like),
            Displaced(offsets.to(like) @ like.new_tensor(frame.T)),
            Measured(source._pattern.bumps(frame, like), weights.to(dtype)),
        ]
        self._coupling = C.to(dtype)
        mean_power = power(self.response(self.sky.grid(GAIN_GRID, device).to(like))).mean()
        self._coupling = self._coupling * mean_power.rsqrt()

    def _in(self, dtype: torch.dtype) -> Manifold:
        return _Live(self._source, dtype, self.device)

    @cached_property
    def grid(self) -> Dictionary:
        points = self.sky.grid(self.sky.grid_size, self.device).to(self.positions)
        return Dictionary.shared(points, self.response(points).mT.contiguous())

    @cached_property
    def grid_norms(self) -> Tensor:
        return power(self.grid.atoms).sum(0)
