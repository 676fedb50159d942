"""From outcomes to results, with one warning for the run in place of one for each window."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby

from torch import Tensor

from jade_torch.batching import concatenate, map_tensors
from jade_torch.diagnosis import doubts
from jade_torch.model.array import AmbiguityWarning
from jade_torch.model.status import Status
from jade_torch.results import boundary
from jade_torch.results.result import Result
from jade_torch.results.sources import Outcome, padded

_ENOUGH = 16  # estimates with a source, from which an endless stream is judged


def results_of(
    batches: Iterable[list[Outcome]], slots: int, causes: Callable[[], doubts.Causes]
) -> Iterator[Result]:
    """A result (B,) for each batch. Silence between sources is no cause for a warning."""
    verdicts: Counter[tuple[str, type[Warning]] | None] = Counter()
    any_empty = False
    for outcomes in batches:
        before = verdicts.total()
        for sources, _, why_poor in outcomes:
            any_empty |= bool(sources.status == Status.NO_SOURCE)
            if sources.count:
                doubt = (causes().ambiguous, AmbiguityWarning) if sources.ambiguous else None
                verdicts[(why_poor, doubts.PoorFitWarning) if sources.poor_fit else doubt] += 1
        if before < _ENOUGH <= verdicts.total():
            _warn(verdicts)
        runs = groupby(
            (outcome.sources for outcome in outcomes), lambda sources: sources.direction.shape[1]
        )
        found = [map_tensors(Tensor.cpu, padded(concatenate([*run]), slots)) for _, run in runs]
        dead = tuple(sorted({channel for outcome in outcomes for channel in outcome.dead}))
        yield boundary.to_result(concatenate(found), None, (len(outcomes),), dead)
    if any_empty and not verdicts:
        warnings.warn(causes().empty, doubts.PoorFitWarning, stacklevel=2)
    elif verdicts.total() < _ENOUGH:
        _warn(verdicts)


def _warn(verdicts: Counter[tuple[str, type[Warning]] | None]) -> None:
    if verdicts.total() > 2 * verdicts[None]:
        message, category = next(doubt for doubt, _ in verdicts.most_common() if doubt)
        warnings.warn(message, category, stacklevel=3)
