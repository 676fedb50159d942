"""When and how loudly a sound reaches each microphone, and what must be wrong if no source fits."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import fft

from jade_torch.estimation.screening.explanations import Phases
from jade_torch.estimation.screening.faults import Fault
from jade_torch.model.counting import FALSE_ALARM, MARGIN
from jade_torch.model.sky.base import Sky

# Shares of the agreement that a channel reaches at its own best time. A wave fails if one channel
# is under the first, and fits if all are over the second.
_FAILS, _FITS = 0.8, 0.93
# One wave must account for this share of the bins' agreement to be timed; for the second, to be
# called impossible when no simple fault explains it.
_TIMED, _ALONE = 0.5, 0.9
_WAVES = 3  # that may share the bins between them
_FINE = 16  # lags in a period of the highest frequency
_SUSPECTS, _TRIED = 8, 8  # channels to exchange, and explanations of each kind to try in full


class Bins(NamedTuple):
    """The strongest wave in some bins of a sound's transform."""

    u: np.ndarray  # (F, N) its phases, weighted by its share of each bin
    numbers: np.ndarray  # (F,) rising
    frame: int  # the transform's length
    period: float  # in samples, of the frequency at which the array's sky is measured


class _Repair(NamedTuple):
    """A change that may undo a fault."""

    order: np.ndarray  # (N,) of the channels
    delay: np.ndarray  # (N,) in samples, to take away
    fault: Fault


class _Wave(NamedTuple):
    """The strongest sound, at the times that suit each channel best, whatever the geometry."""

    phases: Phases  # with every channel upright
    leads: np.ndarray  # (N,) in wavelengths
    agreement: np.ndarray  # (N,) at those

    def repaired(self, repair: _Repair, period: float) -> "_Wave":
        u = self.phases.aligned(-repair.delay[None] / period)[..., repair.order]
        leads = (self.leads + repair.delay / period)[repair.order]
        return _Wave(self.phases._replace(u=u), leads, self.agreement[repair.order])

    def slowness(self, in_sky: bool = True) -> np.ndarray:
        """Return the slowness (1, D) of the nearest plane wave."""
        start = self.leads[None] @ np.linalg.pinv(self.phases.positions).T
        return self.phases.polished(start, in_sky)

    def fit(self, slowness: np.ndarray | None = None) -> float:
        """The least share of its agreement that any channel keeps, under a plane wave."""
        leads = self.phases.positions @ (self.slowness() if slowness is None else slowness)[0]
        return float((_agreement(self.phases, leads) / self.agreement).min())


def mistimed(bins: Bins, sky: Sky, reference: int) -> list[Fault]:
    """The faults with which one far source explains the strongest sound, if none does without.

    Each channel first gets its best sign and delay, against the `reference` and then against all
    the others. Few faults can then lead to those delays.
    """
    signs, lags = _free_timing(bins, reference)
    phases = Phases(bins.u[None], bins.numbers / bins.frame * bins.period, sky)
    upright, leads = phases._replace(u=phases.u * signs), -lags / bins.period
    wave = _Wave(upright, leads, _agreement(upright, leads))
    most = _agreement(phases._replace(u=np.abs(phases.u)), 0 * leads).sum()
    if not (wave.agreement.sum() > _TIMED * most and wave.agreement.min() > 0):
        return []
    # A narrow sound has many best delays, so the nearest plane wave may not be the best one.
    heard = wave._replace(phases=phases)
    if (
        heard.fit() > _FAILS
        or heard.fit(plain := phases.polished(phases.searched(), True)) > _FAILS
    ):
        return []
    # In a few bins, free delays fit anything. Neighbouring bins overlap by half.
    weight = phases.scale * np.abs(bins.u[:, 0]) ** 2
    residual_dof = (len(lags) - 1) / 4 * weight.sum() ** 2 / np.square(weight).sum()
    left = most - _agreement(phases, phases.positions @ plain[0]).sum()
    if left < (most - wave.agreement.sum()) * FALSE_ALARM ** (-MARGIN / residual_dof):
        return []

    flipped = tuple(np.flatnonzero(signs < 0).tolist())
    if (mended := _mended(wave, bins.period)) is None:
        is_alone = wave.agreement.sum() > _ALONE * most
        return [Fault("geometry")] * bool(is_alone and len(lags) > sky.dimensions + 1)
    found, phases_after, factor = mended
    # Two sounds can lend each other their delays. But a true fault harms every sound.
    if phases_after.explained(_WAVES, 1 / factor) <= phases.explained(_WAVES):
        return []
    return [Fault("inverted", flipped)] * bool(flipped) + found


def _mended(wave: _Wave, period: float) -> tuple[list[Fault], Phases, float] | None:
    """The simplest fault that makes `wave` a plane one, the phases without it, and the speed."""
    if wave.fit() > _FITS:
        return [], wave.phases, 1.0
    free = wave.slowness(in_sky=False)
    if wave.fit(free) > _FITS:
        factor = wave.phases.speed_factor(free)
        # Diffuse echoes are in phase at low frequencies, as an infinitely fast wave would be.
        shares = np.abs(wave.phases.u[0, :, 0])
        if not factor or (factor > 1 and np.average(shares, 0, shares**2) < _ALONE):
            return [], wave.phases, 1.0
        return [Fault("speed", value=factor)], wave.phases, factor
    repairs = [*_exchanges(wave.leads, wave.phases), *_delays(wave.leads, wave.phases, period)]
    fits = np.array([wave.repaired(repair, period).fit() for repair in repairs])
    if not (fitting := [repairs[n] for n in np.argsort(-fits) if fits[n] > _FITS]):
        return None
    first, *others = (repair.fault for repair in fitting)
    rivals = tuple(other.channels for other in others if _is_like(other, first))
    return [first._replace(rivals=rivals)], wave.repaired(fitting[0], period).phases, 1.0


def _free_timing(bins: Bins, reference: int) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's sign (N,), of which most are positive, and its lag (N,) in samples."""
    u, N = bins.u, bins.u.shape[1]
    size = fft.next_fast_len(_FINE * int(bins.numbers[-1]), real=True)
    spectra = np.zeros((N, size // 2 + 1), np.complex64)
    others, channels = u[:, [reference]], np.arange(N)
    for _ in range(3):
        spectra[:, bins.numbers] = (u * others.conj()).T
        correlation = fft.irfft(spectra, size)
        peak = np.abs(correlation).argmax(-1)
        before, top, after = (correlation[channels, (peak + step) % size] for step in (-1, 0, 1))
        bend = before - 2 * top + after
        place = (peak + size // 2) % size - size // 2 + (before - after) / (2 * bend + (bend == 0))
        signs, lags = np.where(top < 0, -1, 1), place * bins.frame / size
        aligned = u * signs * np.exp(2j * np.pi * np.outer(bins.numbers / bins.frame, lags))
        others = aligned.sum(-1, keepdims=True) - aligned / 2  # half its own, or two would swing
    return signs * (np.sign(signs.sum()) or signs[0]), lags - lags.mean()


def _agreement(phases: Phases, leads: np.ndarray) -> np.ndarray:
    """Measure how each channel (N,) agrees with the others, once a wave's `leads` are undone.

    A bin counts by its frequency, since the low ones agree about any direction.
    """
    aligned = phases.aligned(leads[None])[0]
    return phases.scale @ (aligned * (aligned.sum(-1, keepdims=True) - aligned).conj()).real


def _off_plane(phases: Phases, values: np.ndarray) -> np.ndarray:
    """The part of `values` (..., N) that no plane wave's leads hold."""
    centred = values - values.mean(-1, keepdims=True)
    return centred - centred @ np.linalg.pinv(phases.positions).T @ phases.positions.T


def _exchanges(leads: np.ndarray, phases: Phases) -> Iterator[_Repair]:
    """The pairs whose exchange brings `leads` (N,) nearest to a plane wave's."""
    suspects = np.sort(np.argsort(-np.abs(_off_plane(phases, leads)))[:_SUSPECTS])
    pairs = list(combinations(suspects.tolist(), 2))
    orders = np.tile(np.arange(len(leads)), (len(pairs), 1))
    for order, pair in zip(orders, pairs, strict=True):
        order[[*pair]] = pair[::-1]
    for row in np.linalg.norm(_off_plane(phases, leads[orders]), axis=-1).argsort()[:_TRIED]:
        yield _Repair(orders[row], 0 * leads, Fault("swapped", pairs[row]))


def _delays(leads: np.ndarray, phases: Phases, period: float) -> Iterator[_Repair]:
    """Try delays of whole samples on the channels that may share a converter or a board."""
    n = np.arange(len(leads))
    groups = [n == k for k in n] + [n % 2 == 1] + [n // 2 == k for k in n[: len(n) // 2]]
    groups += [n >= k for k in n[2:-1:2]]
    members = np.unique(groups, axis=0)
    shapes, lags = _off_plane(phases, members.astype(float)), _off_plane(phases, -leads * period)
    samples = np.round(shapes @ lags / (np.square(shapes).sum(-1) + 1e-6))
    left = np.linalg.norm(lags - samples[:, None] * shapes, axis=-1)
    for row in left.argsort()[:_TRIED]:
        if samples[row]:
            fault = Fault("late", tuple(n[members[row]].tolist()), int(samples[row]))
            yield _Repair(n, members[row] * samples[row], fault)


def _is_like(other: Fault, first: Fault) -> bool:
    """Whether the same words describe both."""
    return len(other.channels) == len(first.channels) and other.value == first.value


# Microphones that are louder or quieter than the rest.

_UNLIKE = 4.0  # dB from the median channel; the others must lie within half of it
_BANDS = 4


def unlike_in_level(cells: np.ndarray, weight: np.ndarray) -> list[Fault]:
    """A minority of channels that differ all through the band, where the rest agree.

    A baffle shades the high frequencies alone, an echo makes notches, and a near source grades the
    levels across the array. None of those is a fault.

    Args:
        cells: (F, L, N), the L frames of F bins.
        weight: (F,) how far one wave outweighs the rest of each bin.
    """
    N, heard = cells.shape[-1], np.flatnonzero(weight > weight.max() / 4)
    if N < 3 or len(heard) < 2 * _BANDS:
        return []
    level = 10 * np.log10(np.square(np.abs(cells[heard]), dtype=float).sum(1) + 1e-300)
    level -= np.median(level, axis=1, keepdims=True)
    by_band = np.array([np.median(part, axis=0) for part in np.array_split(level, _BANDS)])
    overall = np.median(by_band, axis=0)
    unlike = (np.abs(overall) > _UNLIKE) & (by_band * np.sign(overall) > _UNLIKE / 2).all(0)
    if not 0 < unlike.sum() < N / 2 or np.abs(overall[~unlike]).max() > _UNLIKE / 2:
        return []
    return [Fault("mismatched", tuple(np.flatnonzero(unlike).tolist()))]
