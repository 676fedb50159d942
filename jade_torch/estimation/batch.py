"""What was found in a batch of rows of any kind, on its way to a `Result`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from jade_torch.batching import concatenate, take
from jade_torch.estimation.result import Result, to_result
from jade_torch.estimation.rows import flagged, numbers_of
from jade_torch.estimation.screening.faults import Fault, doubt_for
from jade_torch.model.sky.base import CPU, Sky
from jade_torch.model.sources import Sources, on_device, padded
from jade_torch.model.status import Status


class Batch(NamedTuple):
    """The sources of B rows, with the channels that each did without and its reason for doubt.

    Attributes:
        sources: as tensors, or as the search's NumPy arrays.
        left_out: (B, N), True for the channels that were found to be of no use.
        reason: (B,) strings: why a row has no estimate, or the likely cause should its fit be poor.
            It is empty where the sources explain all, or no cause has been sought.
    """

    sources: Sources
    left_out: np.ndarray
    reason: np.ndarray

    @classmethod
    def of(
        cls, sources: Sources, N: int, left_out: tuple[int, ...] = (), reason: Any = ""
    ) -> "Batch":
        """Wrap the sources of rows that did without the same of N channels."""
        B = len(sources.count)
        flags = flagged(left_out, B, N) if left_out else np.zeros((B, N), bool)
        reasons = np.empty(B, object)
        reasons[:] = reason
        return cls(sources, flags, reasons)

    @classmethod
    def in_order(cls, parts: Sequence[tuple[np.ndarray, "Batch"]]) -> "Batch":
        """Join batches that each come with the rows that they are to fill."""
        rows, batches = zip(*parts, strict=True)
        if len(batches) == 1:
            return batches[0]
        slots, device = (
            max(b.sources.weak.shape[1] for b in batches),
            batches[0].sources.weak.device,
        )
        sources = concatenate([padded(on_device(b.sources, device), slots) for b in batches])
        left_out, reason = (np.concatenate([b[n] for b in batches]) for n in (1, 2))
        return take(cls(sources, left_out, reason), np.concatenate(rows).argsort())

    @property
    def refusals(self) -> list[str]:
        """The distinct reasons for which faults of the channels left rows without an estimate."""
        if not any(self.reason):
            return []
        is_refused = np.array(self.sources.status.tolist()) == Status.TOO_FEW_SENSORS
        return [*dict.fromkeys(filter(None, self.reason[is_refused]))]

    def unless_refused(self) -> "Batch":
        """Return the batch, or raise the first of its `refusals`."""
        for reason in self.refusals:
            raise ValueError(reason)
        return self

    def doubted(self, causes: Sequence[str] | np.ndarray) -> "Batch":
        """Call the fit poor in each row that has sources and a cause (B,) that is not empty."""
        if not any(causes):
            return self
        found = (
            self.sources if torch.is_tensor(self.sources.count) else on_device(self.sources, CPU)
        )
        flags = found.poor_fit.new_tensor([*map(bool, causes)]) & (found.count > 0)
        reason = np.where(flags.tolist(), np.array(causes, object), self.reason)
        return Batch(found._replace(poor_fit=found.poor_fit | flags), self.left_out, reason)

    def with_faults(self, faults: Sequence[Fault]) -> "Batch":
        """Call the fit poor in each row that one of the `faults` of all the rows puts in doubt."""
        if not faults:
            return self
        each = zip(self.sources.count.tolist(), self.left_out, strict=True)
        return self.doubted([doubt_for(faults, *one) for one in each])

    def result(
        self,
        sky: Sky,
        like: Any,
        leading: tuple[int, ...],
        method: str,
        mask: np.ndarray | None = None,
    ) -> Result:
        """Report the rows as `to_result` does. `mask` (B, N) is the one that the user gave."""
        # A batch outlives a bad row, but a single estimate has nothing to give.
        if not leading and self.reason[0]:
            self.unless_refused()
        result = to_result(self.sources, sky, like, leading, method)
        if mask is None and not np.count_nonzero(self.left_out):
            return result
        used: Any = ~self.left_out if mask is None else mask & ~self.left_out
        used = used.reshape(*leading, used.shape[1])
        if isinstance(like, torch.Tensor):
            used = torch.from_numpy(used).to(like.device)
        return replace(result, mask=used, dead_channels=numbers_of(self.left_out.any(0)))
