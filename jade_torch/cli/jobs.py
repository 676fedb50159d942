"""The three ways in which `jade estimate` treats a recording."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from jade_torch.cli.capture import Capture
from jade_torch.cli.options import note
from jade_torch.estimation.channels import dead_channels, live_channels, mean_power
from jade_torch.estimation.covariance import estimate_covariance, estimate_pieces, sample_covariance
from jade_torch.estimation.result import Result
from jade_torch.estimation.snapshots import estimate
from jade_torch.estimation.sound import listen
from jade_torch.model.array import Array, view_of
from jade_torch.model.sky_map import SkyMap, beamformer_map
from jade_torch.model.view import View
from jade_torch.progress import progress_bar

# Snapshots can be combined while their wavelengths differ by less than this ratio.
_NARROWBAND = 1.05
_LONG = 100_000


@dataclass(frozen=True)
class Job:
    """Results to come, and what is known before they do."""

    results: Iterable[Result]
    length: int  # how many estimates they hold
    dead: tuple[int, ...]
    description: str
    background: Callable[[], SkyMap]  # computed only if there is a plot
    view: View


def each_snapshot(capture: Capture, num_sources: int | None, options: dict[str, Any]) -> Job:
    """One estimate for each snapshot, at its own wavelength."""
    length, (array, _) = capture.recording.length, _tuned_array(capture)
    description = _describe(array, capture.unit)
    dead = dead_channels(mean_power(samples for samples, _ in capture.pieces()), length)
    live = live_channels(array.num_sensors, dead, options["method"])
    array = array.subset(live)
    if length > _LONG:
        note(f"note: estimating each of {length:,} snapshots; for one scene, add --combine")

    def results() -> Iterator[Result]:
        with progress_bar("estimating", length) as advance:
            for samples, wavelength in capture.pieces():
                yield estimate(
                    samples[:, live], array, num_sources, wavelength=wavelength, **options
                )
                advance(len(samples))

    def background() -> SkyMap:
        pieces = (samples[:, live] for samples, _ in capture.pieces())
        return beamformer_map(array, sample_covariance(pieces, len(live), torch.device("cpu"))[0])

    return Job(results(), length, dead, description, background, view_of(array))


def one_scene(
    capture: Capture, num_sources: int | None, num_snapshots: int | None, options: dict[str, Any]
) -> Job:
    """One estimate, from a covariance or from all the snapshots together."""
    array, spread = _tuned_array(capture)
    if spread > _NARROWBAND:
        raise ValueError(
            f"the frequency changes by {spread - 1:.0%} within the recording, too much to "
            "combine: drop --combine, or split the recording"
        )
    if capture.recording.kind == "covariance":
        matrix = next(capture.pieces())[0]
        result = estimate_covariance(
            matrix, array, num_sources, num_snapshots=num_snapshots, **options
        )
        if num_snapshots is None and num_sources is None:
            note("note: to count faint sources, give --num-snapshots; or give --sources K")
        R = torch.tensor(matrix, dtype=torch.complex128).nan_to_num()
    else:
        with progress_bar("combining", capture.recording.length) as advance:

            def pieces() -> Iterator[np.ndarray]:
                for samples, _ in capture.pieces(2**13):
                    yield samples
                    advance(len(samples))

            result, R = estimate_pieces(pieces(), None, array, num_sources, **options)
    background = partial(beamformer_map, array, R)
    return Job(
        [result],
        1,
        result.dead_channels,
        _describe(array, capture.unit),
        background,
        view_of(array),
    )


def sound(
    capture: Capture,
    num_sources: int | None,
    speed: float,
    band: tuple[float, float] | None,
    device: torch.device,
) -> Job:
    """One estimate for a whole sound."""
    recording = capture.recording
    assert recording.sample_rate is not None
    with progress_bar("listening", 2 * recording.length, recording.length > 2**20) as advance:

        def read(size: int) -> Iterator[np.ndarray]:
            for piece in recording.pieces(size):
                yield piece.samples
                advance(len(piece.samples))

        rate, positions, view = recording.sample_rate, capture.positions, View.of(**capture.ranges)
        heard = listen(
            read, recording.length, rate, positions, num_sources, speed, band, view, device
        )
    result = heard.result(None)
    low, high = heard.band
    description = f"{len(positions)} sensors, lengths in metres; {low:.0f} to {high:.0f} Hz"
    background = partial(SkyMap, heard.votes.density(), "density of the cells' directions")
    return Job([result], 1, heard.dead_channels, description, background, view)


def _tuned_array(capture: Capture) -> tuple[Array, float]:
    """The array in the middle of the recording's wavelengths, and the longest over the shortest."""
    shortest, longest = math.inf, 0.0
    for _, wavelength in capture.pieces(2**13):
        shortest, longest = min(shortest, wavelength.min()), max(longest, wavelength.max())
    for extreme in (shortest, longest):  # any refusal comes before the first line of output
        capture.array(extreme)
    return capture.array((shortest + longest) / 2), longest / shortest


def _describe(array: Array, unit: str) -> str:
    text = f"{array.num_sensors} sensors, lengths in {unit}; radius "
    text += f"{array.radius * array.wavelength:.4g} m, or " * (unit == "metres")
    text += f"{array.radius:.3g} wavelengths" + "; calibrated" * (array.coupling is not None)
    return text + f"; {view_of(array)}" * (not view_of(array).is_whole)
