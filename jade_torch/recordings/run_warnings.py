"""One warning for a whole run, in place of one for each window."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator

from jade_torch.diagnosis import doubts
from jade_torch.model.array import AmbiguityWarning, Array
from jade_torch.model.status import Status
from jade_torch.recordings.findings import Batch, Finding
from jade_torch.sound.listen import CAUSES

_ENOUGH = 16  # estimates with a source, from which an endless stream is judged


def with_warning(findings: Iterable[Finding]) -> Iterator[Finding]:
    """Pass them on, and warn if most are in doubt. Silence between sources is no cause."""
    verdicts: Counter[tuple[str, type[Warning]] | None] = Counter()
    any_empty, array = False, None
    for finding in findings:
        if isinstance(finding, Batch):
            before, array = verdicts.total(), finding.array
            for sources, _, why_poor in finding.outcomes:
                any_empty |= bool(sources.status == Status.NO_SOURCE)
                if not sources.count:
                    continue
                doubt = (_causes(array).ambiguous, AmbiguityWarning) if sources.ambiguous else None
                verdicts[(why_poor, doubts.PoorFitWarning) if sources.poor_fit else doubt] += 1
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
