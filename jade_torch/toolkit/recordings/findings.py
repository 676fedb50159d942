"""What is asked of a recording, and what estimating it passes on to the report."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch

from jade_torch.estimation import boundary
from jade_torch.estimation.methods import name_of
from jade_torch.estimation.result import Result
from jade_torch.estimation.screening.faults import Fault
from jade_torch.model.array import Array
from jade_torch.model.counting.rule import DEFAULT, Rule
from jade_torch.model.sky.base import Sky
from jade_torch.model.sky_map import SkyMap
from jade_torch.model.sources import Outcomes, padded
from jade_torch.names import WIDEBAND
from jade_torch.solver.ialm import Solver
from jade_torch.storage import PathLike
from jade_torch.toolkit.recordings.headings import Headings
from jade_torch.toolkit.recordings.opening import Opened


class Request(NamedTuple):
    """The arguments of `estimate_recording` that say what to find, and how."""

    num_sources: int | None
    combine: bool
    num_snapshots: int | None
    method: str | Solver
    refine: bool
    weights: PathLike | None
    device: torch.device
    rule: Rule = DEFAULT
    headings: Headings | None = None


class Batch(NamedTuple):
    """Estimates that are ready together, and what was known of the recording by then."""

    result: Result  # (B,)
    sky: Sky  # in which it is reported
    outcomes: Outcomes | None  # behind the result; None if `estimate` has given its own warnings
    array: Array | None = None  # at a typical wavelength; a sound has none
    sky_map: Callable[[], SkyMap | None] = lambda: None  # of all the samples so far
    offset: float = 0.0  # the rms over the channels of their means so far, if enough have come
    faults: tuple[Fault, ...] = ()  # of the samples behind these estimates

    @classmethod
    def of(
        cls,
        outcomes: Outcomes,
        request: Request,
        sky: Sky,
        array: Array | None = None,
        sky_map: Callable[[], SkyMap | None] = lambda: None,
    ) -> "Batch":
        """With a row of the result for each outcome."""
        slots = request.num_sources or request.rule.max_sources
        found = padded(outcomes.sources, slots)
        dead = tuple(sorted(set().union(*outcomes.dead)))
        method = WIDEBAND if array is None else name_of(request.method)
        result = boundary.to_result(found, sky, None, (len(found.count),), method, dead)
        return cls(result, sky, outcomes, array, sky_map)


Finding = Batch | str  # estimates, or a note for the user


class Estimated(NamedTuple):
    """A recording whose findings come as it is read."""

    opened: Opened
    findings: Iterator[Finding]
    advice: tuple[str, ...]  # notes that are known before the first finding
    sound_band: tuple[float, float] | None  # in Hz, as it was given or chosen
