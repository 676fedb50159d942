"""One warning for a whole run, in place of one for each window."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from jade_torch.estimation import doubts
from jade_torch.model.array import AmbiguityWarning, Array
from jade_torch.model.status import Status
from jade_torch.toolkit.recordings.findings import Batch, Finding
from jade_torch.toolkit.sound.listen import CAUSES

_ENOUGH = 16  # estimates with a source, from which an endless stream is judged


def with_warning(findings: Iterable[Finding]) -> Iterator[Finding]:
    """Pass them on, and warn if most are in doubt. Silence between sources is no cause."""
    verdicts: Counter[tuple[str, type[Warning]] | None] = Counter()
    any_empty, array = False, None
    for finding in findings:
        if isinstance(finding, Batch) and finding.outcomes is not None:
            before, array, result = verdicts.total(), finding.array, finding.result
            any_empty |= bool((result.status == Status.NO_SOURCE).any())
            rival = _causes(array).ambiguous, AmbiguityWarning
            for row in np.flatnonzero(result.count):
                poor = finding.outcomes.why_poor[row], doubts.PoorFitWarning
                verdicts[
                    poor if result.poor_fit[row] else rival if result.ambiguous[row] else None
                ] += 1
            if before < _ENOUGH <= verdicts.total():
                _warn(verdicts)
        yield finding
    if any_empty and not verdicts:
        warnings.warn(_causes(array).empty, doubts.PoorFitWarning, stacklevel=2)
    elif verdicts.total() < _ENOUGH:
        _warn(verdicts)


def _causes(array: Array | None) -> doubts.Causes:
    return CAUSES if array is None else doubts.causes_for(array)


def _warn(verdicts: Counter[tuple[str, type[Warning]] | None]) -> None:
    if verdicts.total() > 2 * verdicts[None]:
        message, category = next(doubt for doubt, _ in verdicts.most_common() if doubt)
        warnings.warn(message, category, stacklevel=3)
