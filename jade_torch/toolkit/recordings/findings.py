"""What is asked of a recording, and what estimating it passes on to the report."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jade_torch.batching import take
from jade_torch.estimation.batch import Batch
from jade_torch.estimation.request import Options
from jade_torch.estimation.result import Result
from jade_torch.estimation.rows import Noise, Rows
from jade_torch.estimation.screening.faults import Fault
from jade_torch.model.array import Array
from jade_torch.model.beams import SkyMap
from jade_torch.model.sky.base import Sky
from jade_torch.model.sources import padded
from jade_torch.names import WIDEBAND
from jade_torch.toolkit.recordings.opening import Opened
from jade_torch.toolkit.recordings.timing import Timing


class Plan(NamedTuple):
    """The arguments of `estimate_recording` that say what to find, and how."""

    options: Options
    noise: Noise | None  # of one row
    combine: bool
    num_snapshots: int | None
    timing: Timing

    def rows(self, count: int) -> Rows:
        """Return so many rows with the noise that was stated, and with no values yet."""
        return Rows(None, noise=take(self.noise, np.zeros(count, int)))


class Ready(NamedTuple):
    """Estimates that are ready together, and what was known of the recording by then."""

    result: Result  # (B,)
    sky: Sky  # in which it is reported
    batch: Batch  # behind the result
    array: Array | None = None  # at a typical wavelength; a sound has none
    sky_map: Callable[[], SkyMap | None] = lambda: None  # of all the samples so far
    offset: float = 0.0  # the rms over the channels of their means so far, if enough have come
    faults: tuple[Fault, ...] = ()  # of the samples behind these estimates
    diagnose: Callable[[], str] | None = None  # for single snapshots, which give no reasons

    @classmethod
    def of(
        cls,
        batch: Batch,
        options: Options,
        sky: Sky,
        array: Array | None = None,
        sky_map: Callable[[], SkyMap | None] = lambda: None,
    ) -> "Ready":
        """Report the scenes of a `batch`, with slots that stay the same throughout a stream."""
        found = padded(batch.sources, options.num_sources or options.rule.max_sources)
        method = WIDEBAND if array is None else options.name
        result = batch._replace(sources=found).result(sky, None, (len(found.count),), method)
        return cls(result, sky, batch, array, sky_map)


Finding = Ready | str  # estimates, or a note for the user


class Estimated(NamedTuple):
    """A recording whose findings come as it is read."""

    opened: Opened
    findings: Iterator[Finding]
    advice: tuple[str, ...]  # notes that are known before the first finding
    sound_band: tuple[float, float] | None  # in Hz, as it was given or chosen
