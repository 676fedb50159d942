"""The constants of each step, fixed or learned, and how many steps K sources need.

Weights depend on every number here, so to change one is to change their version.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from jade_torch.model.linalg import Scalar
from jade_torch.model.sky.base import Sky
from jade_torch.tensors import constant

# The typical size of each of the features that `Focus` gives, which centres its logarithm.
FOCUS_FEATURES = (2.0, 0.4, 4.0, 2.0, 5.0, 0.05, 1.0)
_HIDDEN = 16
# Learned constants stay within e^±5 of their defaults, whatever the features.
_REACH = 5.0


class Schedule(nn.Module):
    """Positive constants for each of `steps` steps.

    Fixed, it returns its defaults. Learnable, each step multiplies them by exp(offset + f(x)),
    where f is a small network, and the features x describe a snapshot's noise. Both terms start at
    zero, so an untrained schedule equals the fixed one. If the steps come in a `period`, only
    so many `periods` have parameters, and later ones repeat the last: few scenes need them, too few
    to train their own.
    """

    def __init__(
        self,
        defaults: Sequence[float],
        steps: int,
        learnable: bool,
        typical: Sequence[float] = FOCUS_FEATURES,
        period: int | None = None,
        periods: int = 6,
    ) -> None:
        super().__init__()
        self.defaults, self.typical = tuple(defaults), tuple(typical)
        self.steps, self.learnable, self.period, self.periods = steps, learnable, period, periods
        if learnable:
            steps = steps if period is None else min(steps, periods * period)
            hidden = torch.randn(steps, len(typical), _HIDDEN) / math.sqrt(len(typical))
            self.hidden = nn.Parameter(hidden)
            self.hidden_bias = nn.Parameter(torch.randn(steps, _HIDDEN) / 2)
            self.output = nn.Parameter(torch.zeros(steps, _HIDDEN, len(defaults)))
            self.offset = nn.Parameter(torch.zeros(steps, len(defaults)))
            self.requires_grad_(steps > 0)  # DDP would wait for the gradients of empty ones

    @property
    def is_trained(self) -> bool:
        """Whether any constant has left its default."""
        moved = (self.offset, self.output) if self.learnable else ()
        return any(not parameter.is_meta and bool(parameter.any()) for parameter in moved)

    def extra_repr(self) -> str:
        return f"steps={self.steps}"

    def forward(
        self,
        step: int,
        features: Tensor | None,
        own: Tensor | None = None,
        defaults: tuple[float, ...] | None = None,
    ) -> tuple[Scalar, ...]:
        """One step's constants: floats, or (B, 1, 1) each for positive features (B, C).

        A row may bring offsets of its `own` (B, constants), which add to the step's. A call may
        bring other `defaults`.
        """
        if features is None or not self.learnable:
            return defaults or self.defaults
        if self.period is not None:
            step = min(step // self.period, self.periods - 1) * self.period + step % self.period
        inputs = (features / constant(self.typical, features)).clamp_min(1e-4).log()
        hidden = torch.addmm(
            self.hidden_bias[step].to(inputs), inputs, self.hidden[step].to(inputs)
        )
        offset, output = self.offset[step].to(features), self.output[step].to(features)
        offset = offset if own is None else offset + own
        # Averaging the hidden units makes them learn at the pace of the offsets.
        change = torch.addmm(offset, hidden.tanh(), output, alpha=_HIDDEN**-0.5)
        values = change.clamp(-_REACH, _REACH).exp() * constant(defaults or self.defaults, features)
        return values[..., None, None].unbind(1)


# How much K sources ask of an array, which sets the depth of a solver that has starts.

# The typical size of each value of `array_features`.
ARRAY_FEATURES = (16.0, 30.0, 1.5)
# Beyond these, a larger or a sparser array gives the features of the largest that training sees.
_MOST_SENSORS, _MOST_POINTS_EACH = 48, 120.0
_MOST_STARTS = 24


def crowding(sky: Sky, num_sources: int) -> float:
    """The responses and slopes of K sources over the sensors: 3K/N, or 2K/N for a line."""
    return (1 + sky.num_angles) * num_sources / len(sky.sensors)


def starts_needed(sky: Sky, num_sources: int) -> int:
    """Choose Focus's starts: 1, 1, 5, 12, 23 and 24 for 1 to 6 sources on the paper's ring."""
    if num_sources == 1:
        return 1
    least = num_sources if num_sources > 2 else 1
    return min(max(round(28 * crowding(sky, num_sources) ** 3), least), _MOST_STARTS)


def rounds_needed(sky: Sky, num_sources: int) -> int:
    """Choose the rounds: 3, 3, 5, 6, 12 and 20 for 1 to 6 sources on the paper's ring."""
    # A solid's virtual array has short sides, so each of its rounds gains less.
    least = (3 if num_sources < 3 else 5) + 3 * (sky.dimensions > sky.num_angles)
    return max(round(14 * crowding(sky, num_sources) ** 3), least)


def array_features(sky: Sky) -> tuple[float, float, float]:
    """Describe an array to a `Schedule`: its sensors, grid points for each, and dimensions."""
    N = len(sky.sensors)
    return min(N, _MOST_SENSORS), min(sky.grid_size / N, _MOST_POINTS_EACH), sky.dimensions
