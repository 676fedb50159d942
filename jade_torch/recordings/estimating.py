"""The ways to estimate a stream: each snapshot, all together, each matrix, or each window."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
import torch

from jade_torch.counting.penalty import MAX_COUNT
from jade_torch.covariances.average import Average
from jade_torch.covariances.batches import Task, solve_covariances
from jade_torch.covariances.estimate import check_powers, solve_averages
from jade_torch.diagnosis import doubts
from jade_torch.diagnosis.dead_channels import (
    TooFewChannels,
    dead_channels,
    live_channels,
    mean_power,
)
from jade_torch.estimation.snapshots import estimate
from jade_torch.model.array import Array
from jade_torch.model.sky_map import SkyMap, beamformer_map
from jade_torch.model.status import Status
from jade_torch.readers import Piece
from jade_torch.recordings.opening import Setup
from jade_torch.recordings.run_warnings import results_of
from jade_torch.recordings.staging import Feed
from jade_torch.recordings.stream import Stretch, in_blocks
from jade_torch.recordings.tracks import Tracker
from jade_torch.recordings.windows import Windows
from jade_torch.results import boundary
from jade_torch.results.result import Result
from jade_torch.results.sources import Outcome, unusable
from jade_torch.sound.listen import CAUSES, Listener

# Snapshots can be combined while their wavelengths differ by less than this ratio.
_NARROWBAND = 1.05
_SNAPSHOTS, _MATRICES = 1024, 256  # in a batch
_CPU = torch.device("cpu")


@dataclass
class Job:
    """What is to be done, and what has been learned of the recording so far."""

    setup: Setup
    feed: Feed
    num_sources: int | None
    how: dict[str, Any]  # method, refine and weights
    device: torch.device
    listener: Listener | None
    array: Array | None = None  # at a typical wavelength
    sky_map: Callable[[], SkyMap | None] = lambda: None
    _seen: Average | None = None

    def each_snapshot(self) -> Iterator[Result]:
        """One estimate for each snapshot, at its own wavelength."""
        stream, survey = iter(self.feed), self.feed.preview
        if self.setup.recording.length is None:  # what has come must stand for the rest
            first = next(stream)
            stream, survey = chain([first], stream), lambda: iter([first])
        dead = dead_channels(*mean_power(self._tuning(survey(), combined=False)))
        assert self.array is not None
        live = live_channels(self.array.num_sensors, dead, self.how["method"])
        array = self.array.subset(live)
        solve = partial(estimate, array=array, num_sources=self.num_sources, device=self.device)
        for piece, *_ in stream:
            self._watch(piece.samples)
            wavelengths = self.setup.wavelengths(piece)
            for start in range(0, len(wavelengths), _SNAPSHOTS):
                rows = slice(start, start + _SNAPSHOTS)
                found = solve(piece.samples[rows, live], wavelength=wavelengths[rows], **self.how)
                yield replace(found, dead_channels=dead)

    def together(self) -> Iterator[Result]:
        """One estimate from all the snapshots, or from a whole sound."""
        if self.listener is not None:
            heard = self.listener.hear(in_blocks(self.feed, self.listener.block))
            self.sky_map = heard.sky_map
            return self._reported([[heard.outcome]])
        average = Average(len(self.setup.positions), self.device)
        for samples in self._tuning(self.feed, combined=True):
            average.add(samples)
        assert self.array is not None
        self.sky_map = partial(beamformer_map, self.array, average.covariance)
        with boundary.computing(None, differentiable=False):
            outcomes = solve_averages(self._task(self.array), [average])
        return self._reported([outcomes])

    def each_matrix(self, num_snapshots: int | None, combine: bool) -> Iterator[Result]:
        """One estimate for each covariance, or for their mean."""
        total = torch.zeros((len(self.setup.positions),) * 2, dtype=torch.complex128)

        def solve(task: Task, matrices: list[np.ndarray]) -> list[Outcome]:
            tensors = [check_powers(torch.tensor(R, dtype=total.dtype)) for R in matrices]
            self.sky_map = partial(beamformer_map, task.array, total)
            total.add_(torch.stack(tensors).nan_to_num().sum(0))
            on_device = [R.to(self.device) for R in tensors]
            return solve_covariances(task, on_device, [num_snapshots] * len(matrices))

        pieces: Iterable[Piece] = (stretch.piece for stretch in self.feed)
        if combine and (count := self.setup.recording.length or 1) > 1:
            mean = np.asarray(sum(self._tuning(self.feed, combined=True))) / count
            assert self.array is not None
            num_snapshots = num_snapshots and num_snapshots * count
            with boundary.computing(None, differentiable=False):
                return self._reported([solve(self._task(self.array), [mean])])
        return self._reported(
            self._by_wavelength(batch, solve) for batch in _batches(pieces, _MATRICES)
        )

    def each_window(self, windows: Windows) -> Iterator[Result]:
        """One estimate for each window, with its sources linked into tracks."""
        rate = self.setup.recording.sample_rate
        starts: list[int] = []  # of the batch at hand
        tracker = Tracker(rate and windows.hop / rate)

        def batches() -> Iterator[list[Outcome]]:
            for ready in windows.cut(self.feed):
                usable = (window for window in ready if self._is_usable(window[1]))
                for batch in _batches(usable, _MATRICES if self.listener is None else 1):
                    starts[:], pieces = zip(*batch, strict=True)
                    yield self._windows(list(pieces))

        for result in self._reported(batches()):
            start = np.array(starts)
            time = (start + windows.length / 2) / (rate or math.nan)
            yield replace(
                result, start=start, time=time, track=tracker.link(result, start // windows.hop)
            )
        if not starts:
            raise ValueError(
                f"{self.setup.recording.name} holds no whole window of {windows.length} samples: "
                "shorten --window, or drop it"
            )

    def _is_usable(self, window: Piece) -> bool:
        wavelengths = self.setup.wavelengths(window)
        if not len(wavelengths):
            self.feed.note("windows in which the band's filter gives no sample are left out")
        elif wavelengths.max() > _NARROWBAND * wavelengths.min():
            self.feed.note("windows in which the frequency changes by over 5% are left out")
        else:
            return True
        return False

    def _windows(self, pieces: list[Piece]) -> list[Outcome]:
        def solve(task: Task, windows: list[np.ndarray]) -> list[Outcome]:
            self._watch(np.concatenate([rows[:: max(len(rows) // 64, 1)] for rows in windows]))
            N = task.array.num_sensors
            return solve_averages(task, [Average(N, self.device).add(rows) for rows in windows])

        try:
            if self.listener is None:
                return self._by_wavelength(pieces, solve)
            return [self.listener.hear_all(piece.samples).outcome for piece in pieces]
        except TooFewChannels as fault:  # a dropout must not end a stream
            if len(pieces) > 1:
                return [outcome for piece in pieces for outcome in self._windows([piece])]
            self.feed.note(f"in some windows, {fault}")
            return [Outcome(unusable(torch.tensor([Status.ALL_ZERO]), 1))]

    def _by_wavelength(
        self, pieces: list[Piece], solve: Callable[..., list[Outcome]]
    ) -> list[Outcome]:
        """An outcome for each piece, solved with the others of its wavelength."""
        groups = defaultdict(list)
        outcomes: dict[int, Outcome] = {}
        for index, piece in enumerate(pieces):
            wavelengths = self.setup.wavelengths(piece)
            groups[float(wavelengths.min() + wavelengths.max()) / 2].append(index)
        for wavelength, members in groups.items():
            self.array = self.setup.array(wavelength)
            with boundary.computing(None, differentiable=False):
                found = solve(self._task(self.array), [pieces[index].samples for index in members])
            outcomes |= dict(zip(members, found, strict=True))
        return [outcomes[index] for index in sorted(outcomes)]

    def _tuning(self, stream: Iterable[Stretch], combined: bool) -> Iterator[np.ndarray]:
        """Pass on a stream's samples, and then tune the array to the middle of its wavelengths."""
        shortest, longest = math.inf, 0.0
        for piece, *_ in stream:
            wavelengths = self.setup.wavelengths(piece)
            shortest, longest = wavelengths.min(initial=shortest), wavelengths.max(initial=longest)
            yield piece.samples
        if combined and longest > _NARROWBAND * shortest:
            raise ValueError(
                f"the frequency changes by {longest / shortest - 1:.0%} within the recording, too "
                "much to combine: drop --combine, or split the recording"
            )
        for extreme in (shortest, longest):  # any refusal comes before the first result
            self.setup.array(extreme)
        self.array = self.setup.array((shortest + longest) / 2)

    def _watch(self, samples: np.ndarray) -> None:
        """Keep what the beamformer's map needs."""
        seen, array = self._seen or Average(samples.shape[1], _CPU), self.array
        assert array is not None
        self._seen, self.sky_map = seen.add(samples), lambda: beamformer_map(array, seen.covariance)

    def _task(self, array: Array) -> Task:
        return Task(array, self.num_sources, **self.how)

    def _reported(self, batches: Iterable[list[Outcome]]) -> Iterator[Result]:
        def causes() -> doubts.Causes:
            return CAUSES if self.array is None else doubts.causes_for(self.array)

        return results_of(batches, self.num_sources or MAX_COUNT, causes)


def _batches(items: Iterable[Any], size: int) -> Iterator[list[Any]]:
    stream = iter(items)
    while batch := list(islice(stream, size)):
        yield batch
