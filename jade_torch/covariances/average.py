"""The covariance of snapshots that come in pieces."""

import math
from typing import Any

import torch
from torch import Tensor

from jade_torch.results import boundary


class Average:
    """The mean of y·yᴴ over the usable snapshots so far, at a scale that cannot overflow."""

    def __init__(self, num_sensors: int, device: torch.device) -> None:
        self._total = torch.zeros(num_sensors, num_sensors, dtype=torch.complex128, device=device)
        self.used, self.scale, self._any_finite = 0, 0.0, False

    def add(self, snapshots: Any) -> "Average":
        """Take in (T, N) more."""
        y = boundary.as_complex(snapshots, self._total.device).to(torch.complex128)
        parts = torch.view_as_real(y.resolve_conj()).abs()
        if not math.isfinite(parts.sum()):
            # A channel with no finite value is dead; a stray NaN costs only its own snapshot.
            live = y.isfinite().any(0)
            y = y.where(live, 0) if len(y) > 1 and live.any() else y
            y = y[y.isfinite().all(-1)]
            parts = torch.view_as_real(y.resolve_conj()).abs()
        self._any_finite |= len(y) > 0
        if used := int(parts.flatten(1).amax(-1).count_nonzero()):
            previous, self.scale = self.scale, max(self.scale, float(parts.max()))
            y = y / self.scale
            self._total = self._total * (previous / self.scale) ** 2 + y.mT @ y.conj()
            self.used += used
        return self

    @property
    def covariance(self) -> Tensor:
        """(N, N), of y/scale; NaN if no snapshot was finite."""
        return self._total / max(self.used, 1) * (1 if self._any_finite else math.nan)
