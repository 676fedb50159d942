"""The ways to estimate complex data: each snapshot, all together, each matrix, or windows."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import chain, islice
from typing import TypeVar

import numpy as np
import torch

from jade_torch.covariances.average import Average
from jade_torch.covariances.batches import Task, solve_covariances
from jade_torch.covariances.estimate import check_powers, solve_averages
from jade_torch.diagnosis.dead_channels import dead_channels, live_channels, mean_power
from jade_torch.estimation.snapshots import estimate
from jade_torch.model.array import Array
from jade_torch.model.sky_map import SkyMap, beamformer_map
from jade_torch.readers import Piece
from jade_torch.recordings.findings import Batch, Request
from jade_torch.recordings.opening import Opened
from jade_torch.recordings.staging import Staged
from jade_torch.recordings.stream import Stretch
from jade_torch.results import boundary
from jade_torch.results.sources import Outcome

# Snapshots can be combined while their wavelengths differ by less than this ratio.
NARROWBAND = 1.05
_SNAPSHOTS, MATRICES = 1024, 256  # in a batch
Summary = TypeVar("Summary")


def each_snapshot(staged: Staged, request: Request, stream: Iterator[Stretch]) -> Iterator[Batch]:
    """One estimate for each snapshot, at its own wavelength."""
    opened = staged.opened
    if opened.recording.length is None:  # what has come must stand for the rest
        first = next(stream)
        stream, preview = chain([first], stream), iter([first])
    else:
        preview = staged.stream()
    powers, array = _survey(opened, preview, mean_power, combined=False)
    dead = dead_channels(*powers)
    live = live_channels(array, dead, request.method)
    working = array.subset(live)
    task = _task(working, request)._asdict()
    seen = Average(array.num_sensors, torch.device("cpu"))
    for piece, *_ in stream:
        sky_map = lazy_map(array, seen.add(piece.samples).covariance)
        wavelengths = opened.wavelengths(piece)
        for start in range(0, len(wavelengths), _SNAPSHOTS):
            rows = slice(start, start + _SNAPSHOTS)
            y, wavelength = piece.samples[rows, live], wavelengths[rows]
            found = estimate(y, wavelength=wavelength, device=request.device, **task)
            yield Batch(replace(found, dead_channels=dead), working.sky, (), array, sky_map)


def together(opened: Opened, request: Request, stream: Iterator[Stretch]) -> Iterator[Batch]:
    """One estimate from all the snapshots."""
    empty = Average(len(opened.positions), request.device)
    average, array = _survey(opened, stream, lambda pieces: reduce(Average.add, pieces, empty))
    with boundary.computing(None, differentiable=False):
        outcomes = solve_averages(_task(array, request), [average])
    yield Batch.of(outcomes, request, array.sky, array, lazy_map(array, average.covariance))


def each_matrix(opened: Opened, request: Request, stream: Iterator[Stretch]) -> Iterator[Batch]:
    """One estimate for each covariance."""
    total = torch.zeros((len(opened.positions),) * 2, dtype=torch.complex128)
    while pieces := [stretch.piece for stretch in islice(stream, MATRICES)]:
        outcomes = _by_wavelength(opened, request, pieces, _solve_matrices)
        matrices = np.array([piece.samples for piece in pieces], complex)
        total = total + torch.from_numpy(matrices).nan_to_num().sum(0)
        array = typical_array(opened, pieces)
        yield Batch.of(outcomes, request, array.sky, array, lazy_map(array, total))


def mean_matrix(opened: Opened, request: Request, stream: Iterator[Stretch]) -> Iterator[Batch]:
    """One estimate from the mean of the covariances."""
    total, array = _survey(opened, stream, sum)
    count = opened.recording.length or 1
    mean = np.asarray(total) / count
    pooled = request._replace(num_snapshots=request.num_snapshots and request.num_snapshots * count)
    with boundary.computing(None, differentiable=False):
        outcomes = _solve_matrices(array, pooled, [mean])
    covariance = torch.tensor(mean, dtype=torch.complex128).nan_to_num()
    yield Batch.of(outcomes, request, array.sky, array, lazy_map(array, covariance))


def solve_windows(opened: Opened, request: Request, windows: Sequence[Piece]) -> list[Outcome]:
    """An outcome for each window (T, N)."""
    return _by_wavelength(opened, request, windows, _solve_rows)


def typical_array(opened: Opened, pieces: Sequence[Piece]) -> Array:
    """The array at the last wavelength to appear among these pieces."""
    *_, wavelength = _grouped(opened, pieces)
    return opened.array(wavelength)


def lazy_map(array: Array, covariance: torch.Tensor) -> Callable[[], SkyMap]:
    """The beamformer's map of a covariance (N, N), which is computed only for a plot."""
    return partial(beamformer_map, array, covariance)


def _solve_rows(array: Array, request: Request, windows: list[np.ndarray]) -> list[Outcome]:
    averages = [Average(array.num_sensors, request.device).add(rows) for rows in windows]
    return solve_averages(_task(array, request), averages)


def _solve_matrices(array: Array, request: Request, matrices: list[np.ndarray]) -> list[Outcome]:
    tensors = [check_powers(torch.tensor(R, dtype=torch.complex128)) for R in matrices]
    on_device = [R.to(request.device) for R in tensors]
    return solve_covariances(
        _task(array, request), on_device, [request.num_snapshots] * len(matrices)
    )


def _task(array: Array, request: Request) -> Task:
    return Task(array, request.num_sources, request.method, request.refine, request.weights)


def _by_wavelength(
    opened: Opened,
    request: Request,
    pieces: Sequence[Piece],
    solve: Callable[[Array, Request, list[np.ndarray]], list[Outcome]],
) -> list[Outcome]:
    """An outcome for each piece, solved with the others of its wavelength."""
    outcomes: dict[int, Outcome] = {}
    for wavelength, members in _grouped(opened, pieces).items():
        array = opened.array(wavelength)
        with boundary.computing(None, differentiable=False):
            found = solve(array, request, [pieces[index].samples for index in members])
        outcomes |= dict(zip(members, found, strict=True))
    return [outcomes[index] for index in sorted(outcomes)]


def _grouped(opened: Opened, pieces: Sequence[Piece]) -> dict[float, list[int]]:
    """The pieces' indices, by the middle of each one's wavelengths."""
    groups = defaultdict(list)
    for index, wavelengths in enumerate(map(opened.wavelengths, pieces)):
        groups[float(wavelengths.min() + wavelengths.max()) / 2].append(index)
    return groups


def _survey(
    opened: Opened,
    stream: Iterable[Stretch],
    summarise: Callable[[Iterator[np.ndarray]], Summary],
    combined: bool = True,
) -> tuple[Summary, Array]:
    """In one pass, a summary of all the samples, and the array amid their wavelengths."""
    shortest, longest = math.inf, 0.0

    def samples() -> Iterator[np.ndarray]:
        nonlocal shortest, longest
        for piece, *_ in stream:
            wavelengths = opened.wavelengths(piece)
            shortest, longest = wavelengths.min(initial=shortest), wavelengths.max(initial=longest)
            yield piece.samples

    summary = summarise(samples())
    if combined and longest > NARROWBAND * shortest:
        raise ValueError(
            f"the frequency changes by {longest / shortest - 1:.0%} within the recording, too "
            "much to combine: drop `combine=`, or split the recording"
        )
    for extreme in (shortest, longest):  # any refusal comes before the first result
        opened.array(extreme)
    return summary, opened.array((shortest + longest) / 2)
