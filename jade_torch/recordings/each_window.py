"""One estimate for each window, of a sound or of snapshots, with its sources linked into tracks."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from jade_torch.covariances.average import Average
from jade_torch.diagnosis.dead_channels import TooFewChannels
from jade_torch.model.array import Array
from jade_torch.model.status import Status
from jade_torch.readers import Piece
from jade_torch.recordings.findings import Batch, Finding, Request
from jade_torch.recordings.narrowband import MATRICES, NARROWBAND, lazy_map, typical_array
from jade_torch.recordings.opening import Opened
from jade_torch.recordings.stream import Stretch
from jade_torch.recordings.tracks import Tracker
from jade_torch.recordings.windows import Windows
from jade_torch.results.sources import Outcome, unusable

Solve = Callable[[Sequence[Piece]], list[Outcome]]
_MAPPED = 64  # rows of a window, or up to twice as many, that go into the beamformer's map


def each_window(
    opened: Opened,
    request: Request,
    windows: Windows,
    solve: Solve,
    microphones: Array | None,
    stream: Iterator[Stretch],
) -> Iterator[Finding]:
    """`solve` gives an outcome for each of several windows, of a sound if it has `microphones`."""
    rate, is_sound = opened.recording.sample_rate, opened.recording.kind == "sound"
    tracker, size = Tracker(rate and windows.hop / rate), 1 if is_sound else MATRICES
    seen, any_usable = Average(len(opened.positions), torch.device("cpu")), False
    for ready in windows.cut(stream):
        faults = [_fault(opened.wavelengths(piece)) for _, piece in ready]
        yield from filter(None, dict.fromkeys(faults))
        usable = [window for window, fault in zip(ready, faults, strict=True) if not fault]
        any_usable |= bool(usable)
        for first in range(0, len(usable), size):
            starts, pieces = zip(*usable[first : first + size], strict=True)
            array = microphones or typical_array(opened, pieces)
            batch = Batch.of((yield from _despite_dropouts(solve, pieces)), request, array.sky)
            if not is_sound:
                thinned = [rows[:: max(len(rows) // _MAPPED, 1)] for rows, _ in pieces]
                R = seen.add(np.vstack(thinned)).covariance
                batch = batch._replace(array=array, sky_map=lazy_map(array, R))
            start = np.array(starts)
            time = (start + windows.length / 2) / (rate or math.nan)
            track = tracker.link(batch.result, start // windows.hop)
            yield batch._replace(result=replace(batch.result, start=start, time=time, track=track))
    if not any_usable:
        raise ValueError(
            f"{opened.recording.name} holds no whole window of {windows.length} samples: "
            "shorten `window=`, or drop it"
        )


def _fault(wavelengths: np.ndarray) -> str | None:
    """Why a window whose rows have these wavelengths (T,) cannot be used, if it cannot."""
    if not len(wavelengths):
        return "windows in which the band's filter gives no sample are left out"
    if wavelengths.max() > NARROWBAND * wavelengths.min():
        return "windows in which the frequency changes by over 5% are left out"
    return None


def _despite_dropouts(solve: Solve, pieces: Sequence[Piece]) -> Generator[str, None, list[Outcome]]:
    """Return the outcomes, and yield a note for each dropout, which must not end a stream."""
    try:
        return solve(pieces)
    except TooFewChannels as fault:
        note = f"in some windows, {fault}"
    if len(pieces) == 1:
        yield note
        return [Outcome(unusable(torch.tensor([Status.ALL_ZERO]), 1))]
    outcomes = []
    for piece in pieces:
        outcomes += yield from _despite_dropouts(solve, [piece])
    return outcomes
