"""Why results are in doubt, and the warning that a call or a stream gives when most are."""

import math
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jade_torch.estimation.batch import Batch
from jade_torch.estimation.result import Result, as_complex
from jade_torch.estimation.rows import Rows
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
from jade_torch.tensors import is_traced, library_of, on_host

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
_NOISE = (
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
_FIRST_BLOCK, _LONGEST_BLOCK = 16, 256  # estimates, by which a stream is judged
_AGREEING, _LONGEST_PAUSE = 6, 1024  # calls in a loop
_SAMPLE = 32  # snapshots that a diagnosis looks at


class PoorFitWarning(UserWarning):
    """Most snapshots fit the model poorly, so their directions are in doubt."""


class Causes(NamedTuple):
    """What to say of results without a source, and of ambiguous ones."""

    empty: str
    ambiguous: str


@lru_cache(maxsize=64)
def causes_for(array: Array) -> Causes:
    """Return what to say of empty and of ambiguous results from this array's narrowband data."""
    if array.sky.is_two_sided:
        return Causes(_NO_SOURCE, MIRRORED)
    aliases = _ALIASES.format("set a" if array.sky.is_whole else "narrow the")
    return Causes(_NO_SOURCE, aliases if array.sky.lobes.are_grating else _UNDECIDED)


def of_covariance(count: int, rank: int, were_counted: bool) -> str:
    """Say why `count` sources may fit a covariance poorly that has `rank` clear eigenvalues."""
    return _more_sources(were_counted) if count < rank else GEOMETRY if rank else _NOISE


def _more_sources(were_counted: bool) -> str:
    return _UNCOUNTED if were_counted else _MORE_SOURCES


@contextmanager
def ignoring_doubts() -> Iterator[None]:
    """Silence both warnings, for callers that expect doubts or report them their own way."""
    with warnings.catch_warnings():
        for category in (PoorFitWarning, AmbiguityWarning):
            warnings.simplefilter("ignore", category)
        yield


class Tally:
    """Counts the estimates that are in doubt, and warns of the commonest reason if most are.

    A stream is judged as it goes, in blocks that grow, so that a chance run of doubts counts for
    less and less. No reason is given twice.

    Args:
        doubts_silence: whether an estimate without a source counts as one in doubt. Between a
            talker's words it does not, and only a stream that is silent throughout is warned of.
    """

    def __init__(self, doubts_silence: bool = True) -> None:
        self._doubts_silence, self._block = doubts_silence, _FIRST_BLOCK
        self._verdicts: Counter[tuple[type[Warning], str] | None] = Counter()
        self._diagnose: Callable[[], str] = lambda: _NOISE
        self._given: set[tuple[type[Warning], str]] = set()
        self._silence, self._has_judged = "", False

    def add(self, batch: Batch, causes: Causes, diagnose: Callable[[], str] | None = None) -> None:
        """Count a batch. `diagnose` finds the reason for its poor fits, where it gives none."""
        found = batch.sources
        parts = found.count, found.status, found.poor_fit, found.ambiguous
        count, status, is_poor, is_ambiguous = map(on_host, parts)
        is_poor, empty = is_poor & (count > 0), int((status == Status.NO_SOURCE).sum())
        rivalled = int((is_ambiguous & ~is_poor & (count > 0)).sum())
        self._verdicts.update((PoorFitWarning, reason) for reason in batch.reason[is_poor])
        self._verdicts[PoorFitWarning, causes.empty] += empty * self._doubts_silence
        self._verdicts[AmbiguityWarning, causes.ambiguous] += rivalled
        self._verdicts[None] += int((count > 0).sum() - is_poor.sum()) - rivalled
        self._silence = causes.empty if empty else self._silence
        if diagnose is not None and not all(batch.reason[is_poor]):
            self._diagnose = diagnose

    def judge(self, is_last: bool = False) -> None:
        """Warn if a whole block has been counted, or all there is, and most of it is in doubt."""
        verdicts, total = +self._verdicts, self._verdicts.total()
        if is_last and not (total or self._has_judged) and self._silence:
            verdicts[PoorFitWarning, self._silence] = total = 1
        if total < (_FIRST_BLOCK * self._has_judged if is_last else self._block):
            return
        self._verdicts.clear()
        self._has_judged, self._block = True, min(2 * self._block, _LONGEST_BLOCK)
        doubted = [doubt for doubt, _ in verdicts.most_common() if doubt]
        poor = [doubt for doubt in doubted if doubt[0] is PoorFitWarning]
        if 2 * verdicts[None] >= total:
            return
        is_poor = 2 * sum(verdicts[doubt] for doubt in poor) > total
        category, reason = doubt = (poor if is_poor else doubted)[0]
        # A diagnosis takes many times longer than the estimate.
        if doubt not in self._given and not _is_ignored(category):
            self._given.add(doubt)
            warnings.warn(reason or self._diagnose(), category, stacklevel=4)


def warn(
    result: Result,
    batch: Batch,
    array: Array,
    causes: Causes | None = None,
    diagnose: Callable[[], str] | None = None,
) -> Result:
    """Judge the `result` of one call. One on a GPU or in `torch.func` has only its flags."""
    if isinstance(result.count, Tensor) and (not result.count.is_cpu or is_traced()):
        return result
    is_doubted = batch.sources.poor_fit | batch.sources.ambiguous
    if library_of(is_doubted).count_nonzero(is_doubted):
        caller, tally = sys._getframe(2), Tally()
        line = _diagnoses_at(caller.f_code, caller.f_lineno, array)
        tally.add(batch, causes or causes_for(array), diagnose and partial(line.cause, diagnose))
        tally.judge(is_last=True)
    return result


class _Diagnoses:
    """Those of one line of a program. Once many in a row agree, a loop there makes ever fewer."""

    def __init__(self) -> None:
        self._last, self._calls = "", 0

    def cause(self, diagnose: Callable[[], str]) -> str:
        """Return what `diagnose` finds, or the cause that has held for long."""
        self._calls += 1
        pause = min(1 << self._calls.bit_length() - 1, _LONGEST_PAUSE)
        if self._calls <= _AGREEING or self._calls % pause == 0:
            last, self._last = self._last, diagnose()
            self._calls = self._calls if self._last == last else 1
        return self._last


@lru_cache(maxsize=256)
def _diagnoses_at(code: object, line: int, array: Array) -> _Diagnoses:
    return _Diagnoses()


def _is_ignored(category: type[Warning]) -> bool:
    """Whether the filters drop a warning of this kind, whatever it says and wherever it is."""
    for action, message, kind, module, line in warnings.filters:
        if issubclass(category, kind) and (action != "ignore" or not (message or module or line)):
            return action == "ignore"
    return False


@torch.inference_mode()
def of_snapshots(array: Array, given: Rows, batch: Batch, were_counted: bool) -> str:
    """Say why single snapshots fit poorly, from what some of them leave unexplained."""
    count, poor, toward = map(
        on_host, (batch.sources.count, batch.sources.poor_fit, batch.sources.direction)
    )
    K = int(np.bincount(count[poor & (count > 0)]).argmax())
    rows, cpu = np.flatnonzero(poor & (count == K))[:_SAMPLE], torch.device("cpu")
    direction, y = torch.from_numpy(toward[rows, :K]), given.values[rows]
    is_coloured = given.noise is not None and any(given.noise.colours)
    if y.ndim > 2 or is_coloured or (given.mask is not None and not given.mask[rows].all()):
        return _NOISE  # the trials below take single snapshots of the whole array, in white noise
    if array.imperfections.span:  # and they take sources for far
        return _UNEXPLAINED
    if (live := np.flatnonzero(~batch.left_out[rows].any(0)).tolist()) != [*range(y.shape[1])]:
        array, y = array.subset(live), y[:, live]
    if given.wavelength is not None:  # the phases depend on frequency·cosines
        direction = (
            direction * torch.from_numpy(array.wavelength / given.wavelength[rows])[:, None, None]
        )
    manifold, N = manifold_of(array, torch.complex128, cpu), array.num_sensors
    Y = normalise(as_complex(on_host(y), cpu).to(manifold.dtype)).y[..., None]
    fit = fit_at(manifold, Y, array.sky.cosines(direction.double().nan_to_num()))

    fitted = manifold.response(fit.points) @ fit.amplitude
    by_channel = power(Y - fitted).sum((0, 2))
    worst = by_channel.topk(2)
    if N >= 8 and worst.values.sum() > (0.5 + 2 / N) * by_channel.sum():
        return _CHANNELS.format(*sorted(live[n] for n in worst.indices.tolist()))
    # Errors of the channels leave patterns that ghosts partly fit. Where they would explain the
    # misfit, another cure must leave hardly more than they do.
    left = _left_by_channels(Y[..., 0].numpy(), fitted[..., 0].numpy())
    allowed = math.inf if left is None else max(4 * left, 0.1 * float(fit.misfit.sum()))
    if array.distance is None and (nearest := _if_near(array, Y, K, allowed)):
        return _NEAR.format(f"{nearest:.2g}")
    # Equal sources may pass only together.
    wider = fit
    for more in range(K + 1, min(K + 3, N // 3) + 1):
        observed = Observation(Y, starts=wider.points[:, None])
        wider = fit_at(manifold, Y, locate(array, observed, more, Effort.LOCAL).points)
        gain = (fit.misfit / wider.misfit).log().median()
        if gain > penalty(array, more) - penalty(array, K) and wider.misfit.sum() < allowed:
            return _more_sources(were_counted)
    return _NOISE if left is None else _UNCALIBRATED


def _if_near(array: Array, Y: Tensor, K: int, allowed: float) -> float | None:
    """Return where a span should begin, if K sources in it leave far less than far ones do."""

    def misfit(of: Array) -> Tensor:
        points = locate(of, Observation(Y), K, Effort.LOCAL).points
        return fit_at(manifold_of(of, Y.dtype, Y.device), Y, points).misfit

    nearest = 1.2 * array.radius * array.wavelength
    with suppress(ValueError), ignoring_doubts():  # some arrays are too large for a span
        near = described(array, None, (nearest, math.inf))
        if K <= near.max_sources:
            gain = (misfit(array) / (left := misfit(near))).log().median()
            is_cured = gain > max(penalty(array, 1), math.log(2)) and left.sum() < allowed
            return nearest if is_cured else None
    return None


def _left_by_channels(y: np.ndarray, fitted: np.ndarray) -> float | None:
    """Return the noise that remains if errors of the channels explain a misfit (B, N), or None.

    They do if it lies in the phases alone, or in one factor for each channel.
    """
    (B, N), left = y.shape, np.square(np.abs(y - fitted)).sum()
    # Noise puts half of its power into the moduli, or a fifth where it drowns the source.
    if B * (N - 1) >= 7 and (in_moduli := N * np.abs(y).var(-1).sum()) < 0.05 * left:
        return float(2 * in_moduli)
    gains = (y * fitted.conj()).sum(0) / (np.square(np.abs(fitted)).sum(0) + 1e-30)
    rest = float(np.square(np.abs(y - gains * fitted)).sum())
    return rest if B >= 4 and rest < 0.3 * left else None
