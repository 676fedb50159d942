"""The constants of each step: fixed, or learned."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from jade_torch.solver.state import Scalar

NUM_CUES = 7
_HIDDEN = 16
# Learned constants stay within e^±5 of their defaults, whatever the cues.
_REACH = 5.0


class Schedule(nn.Module):
    """Positive constants for each of `steps` steps.

    Fixed, it returns its defaults. Learnable, each step multiplies them by exp(offset + f(cues)),
    where f is a small network, and the cues describe one snapshot's noise (see `Focus`). Both
    terms start at zero, so an untrained schedule equals the fixed one.
    """

    def __init__(self, defaults: Sequence[float], steps: int, learnable: bool) -> None:
        super().__init__()
        self.defaults, self.learnable = tuple(defaults), learnable
        if learnable:
            self.offset = nn.Parameter(torch.zeros(steps, len(defaults)))
            self.hidden = nn.Parameter(torch.randn(steps, NUM_CUES, _HIDDEN) / NUM_CUES**0.5)
            self.hidden_bias = nn.Parameter(torch.randn(steps, _HIDDEN) / 2)
            self.output = nn.Parameter(torch.zeros(steps, _HIDDEN, len(defaults)))

    def forward(self, step: int, cues: Tensor | None) -> tuple[Scalar, ...]:
        """One step's constants: floats, or (B, 1, 1) each for cues (B, NUM_CUES)."""
        if cues is None or not self.learnable:
            return self.defaults
        bias, hidden, offset, output = (
            parameter[step].to(cues)
            for parameter in (self.hidden_bias, self.hidden, self.offset, self.output)
        )
        # Averaging the hidden units makes them learn at the pace of the offsets.
        change = torch.addmm(offset, torch.addmm(bias, cues, hidden).tanh(), output, alpha=0.25)
        factors = change.clamp(-_REACH, _REACH).exp()[..., None, None].unbind(1)
        return tuple(value * factor for value, factor in zip(self.defaults, factors, strict=True))
