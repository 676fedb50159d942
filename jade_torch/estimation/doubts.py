"""Warnings for results that are mostly in doubt, each with the cause that its case suggests."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.estimation.result import Result, as_complex
from jade_torch.model.array import AmbiguityWarning, Array, described
from jade_torch.model.counting import penalty
from jade_torch.model.likelihood import fit_at
from jade_torch.model.linalg import power
from jade_torch.model.manifold import manifold_of
from jade_torch.model.normalise import normalise
from jade_torch.model.sources import Observation
from jade_torch.model.status import Status
from jade_torch.search.ml import locate
from jade_torch.search.records import Effort
from jade_torch.tensors import on_host

_POOR = "the sources found leave much of the signal unexplained"
_MORE_SOURCES = f"{_POOR}, and another would explain it: ask for more, or let them be counted"
_UNCOUNTED = (
    f"{_POOR}, and more sources would explain it, but they cannot be counted: give "
    "`num_sources=` if you know it, or use more sensors or snapshots"
)
GEOMETRY = (
    f"{_POOR}, though it stands well above the noise: the array is not as described. Look for "
    "swapped channels, a wrong radius or frequency, or sensors in need of calibration. If the "
    "sources are near, give `distance=`"
)
_NEAR = (
    f"{_POOR}, and curved waves would explain it: the sources are near, so add `distance={{}},inf`"
)
NOISE = (
    f"{_POOR}, and it looks like noise or diffuse echoes: the SNR is under 10 dB. If the signal "
    "is known to be strong, check the geometry and the calibration"
)
_UNCALIBRATED = (
    f"{_POOR}, and it is no noise: the channels differ in phase or gain, so calibrate the "
    "array, or check its geometry"
)
_UNEXPLAINED = f"{_POOR}: look for noise, more sources, a wrong geometry, or one outside the span"
_CHANNELS = f"{_POOR}, most of it in channels {{}} and {{}}: are they swapped, or uncalibrated?"
_NO_SOURCE = (
    "no source was found. The cause may be noise alone, more sources than one snapshot can count, "
    "a wrong geometry, such as swapped channels, an array in need of calibration, or sources so "
    "near that they need `distance=`"
)
_ALIASES = (
    "other directions fit as well, because the sensors are far apart: {} field of view with "
    "`azimuth_range=` and `elevation_range=`"
)
MIRRORED = (
    "the array cannot tell its two sides apart, and the field of view holds both: narrow "
    "`azimuth_range=` or `elevation_range=` to one side"
)
_UNDECIDED = (
    "other directions fit about as well: the data cannot decide on this many sources. Ask for "
    "fewer, combine more snapshots, or widen a field of view that a source may lie beyond"
)
_SAMPLE = 32  # snapshots that a diagnosis looks at


class PoorFitWarning(UserWarning):
    """Most snapshots fit the model poorly, so their directions are in doubt."""


class Causes(NamedTuple):
    """What to say of results without a source, and of ambiguous ones."""

    empty: str
    ambiguous: str


@lru_cache(maxsize=64)
def causes_for(array: Array) -> Causes:
    """Those of narrowband data."""
    if array.sky.is_two_sided:
        return Causes(_NO_SOURCE, MIRRORED)
    aliases = _ALIASES.format("set a" if array.sky.is_whole else "narrow the")
    return Causes(_NO_SOURCE, aliases if array.sky.lobes.are_grating else _UNDECIDED)


def more_sources(were_counted: bool) -> str:
    """Why a fit with too few sources is poor, without advice that has been taken already."""
    return _UNCOUNTED if were_counted else _MORE_SOURCES


@contextmanager
def ignoring_doubts() -> Iterator[None]:
    """For callers that expect doubtful results, or report them their own way."""
    with warnings.catch_warnings():
        for category in (PoorFitWarning, AmbiguityWarning):
            warnings.simplefilter("ignore", category)
        yield


def warn(result: Result, causes: Causes, why_poor: Callable[[Result], str]) -> Result:
    """Warn if most estimates are in doubt. Results on a GPU are left alone, to spare a wait."""
    if isinstance(result.count, Tensor) and result.count.device.type != "cpu":
        return result
    if not (result.poor_fit | result.ambiguous).any():
        return result
    empty = (result.status == Status.NO_SOURCE).sum()
    half = ((result.count > 0).sum() + empty) / 2
    if result.poor_fit.sum() > half:
        if _is_ignored(PoorFitWarning):  # its cause takes many times longer than the estimate
            return result
        cause = causes.empty if 2 * empty > result.poor_fit.sum() else why_poor(result)
        warnings.warn(cause, PoorFitWarning, stacklevel=3)
    elif result.ambiguous.sum() > half:
        warnings.warn(causes.ambiguous, AmbiguityWarning, stacklevel=3)
    return result


def _is_ignored(category: type[Warning]) -> bool:
    """Whether the filters drop a warning of this kind, whatever it says and wherever it is."""
    for action, message, kind, module, line in warnings.filters:
        if issubclass(category, kind) and (action != "ignore" or not (message or module or line)):
            return action == "ignore"
    return False


@torch.inference_mode()
def of_snapshots(
    array: Array, y: Any, wavelength: ArrayLike | None, were_counted: bool, result: Result
) -> str:
    """Why the snapshots `y` (B, N) fit poorly, from what some of them leave unexplained."""
    count, poor = np.ravel(result.count.tolist()), np.ravel(result.poor_fit.tolist())
    K = int(np.bincount(count[poor & (count > 0)]).argmax())
    rows, cpu = np.flatnonzero(poor & (count == K))[:_SAMPLE], torch.device("cpu")
    direction = torch.from_numpy(on_host(result.direction)).reshape(len(count), -1, 3)[rows, :K]
    if array.imperfections.span:  # the trials below take sources for far
        return _UNEXPLAINED
    if wavelength is not None:  # the phases depend on frequency·cosines
        own = np.broadcast_to(wavelength, result.count.shape).ravel()[rows]
        direction = direction * torch.from_numpy(array.wavelength / own)[:, None, None]
    manifold, N = manifold_of(array, torch.complex128, cpu), array.num_sensors
    Y = normalise(as_complex(on_host(y[rows]), cpu).to(manifold.dtype)).y[..., None]
    fit = fit_at(manifold, Y, array.sky.cosines(direction.double().nan_to_num()))

    fitted = manifold.response(fit.points) @ fit.amplitude
    by_channel = power(Y - fitted).sum((0, 2))
    worst = by_channel.topk(2)
    if N >= 8 and worst.values.sum() > (0.5 + 2 / N) * by_channel.sum():
        return _CHANNELS.format(*sorted(worst.indices.tolist()))
    if array.distance is None and (nearest := _if_near(array, Y, K)):
        return _NEAR.format(f"{nearest:.2g}")
    # Equal sources may pass only together.
    wider = fit
    for more in range(K + 1, min(K + 3, N // 3) + 1):
        observed = Observation(Y, starts=wider.points[:, None])
        wider = fit_at(manifold, Y, locate(array, observed, more, Effort.LOCAL).points)
        if (fit.misfit / wider.misfit).log().median() > penalty(array, more) - penalty(array, K):
            return more_sources(were_counted)
    return _UNCALIBRATED if _is_systematic(Y[..., 0].numpy(), fitted[..., 0].numpy()) else NOISE


def _if_near(array: Array, Y: Tensor, K: int) -> float | None:
    """Where a span should begin, if K sources in it leave far less of `Y` than far ones do."""

    def misfit(of: Array) -> Tensor:
        points = locate(of, Observation(Y), K, Effort.LOCAL).points
        return fit_at(manifold_of(of, Y.dtype, Y.device), Y, points).misfit

    nearest = 1.2 * array.radius * array.wavelength
    with suppress(ValueError), ignoring_doubts():  # some arrays are too large for a span
        near = described(array, None, (nearest, math.inf))
        if K <= near.max_sources:
            gain = (misfit(array) / misfit(near)).log().median()
            return nearest if gain > max(penalty(array, 1), math.log(2)) else None
    return None


def _is_systematic(y: np.ndarray, fitted: np.ndarray) -> bool:
    """Whether a fit (B, N) leaves what noise would not: phases alone, or one factor a channel."""
    (B, N), left = y.shape, np.square(np.abs(y - fitted)).sum()
    # Noise puts half of its power into the moduli, or a fifth where it drowns the source.
    if B * (N - 1) >= 7 and N * np.abs(y).var(-1).sum() < 0.05 * left:
        return True
    gains = (y * fitted.conj()).sum(0) / (np.square(np.abs(fitted)).sum(0) + 1e-30)
    return B >= 4 and bool(np.square(np.abs(y - gains * fitted)).sum() < 0.3 * left)
