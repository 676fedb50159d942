"""Fit the sensors' response to pilots of unknown amplitudes: coupling, patterns and cables.

The coupling is pulled toward none, and the patterns toward 1. Each pull is the noise's power over
that of the values fitted, as in MacKay's evidence rule, so an ideal array stays ideal.

Throughout, `detuning` (P,) is each pilot's 1/λ less that of the array.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jade_torch.model.array import Array, changed
from jade_torch.model.imperfections import (
    Cables,
    Pattern,
    blank_pattern,
    bumps_at,
    read_only,
    whitening,
)
from jade_torch.model.sky.base import Sky

SWEEPS, _SETTLED = 300, 2e-5
_WEAKEST_PULL, _STRONGEST_PULL = 1e-7, 1e7


class Model(NamedTuple):
    """What is fitted besides the gains."""

    coupling: bool = False
    order: int = 0  # the highest harmonic in the patterns, about; 0 for none
    delays: bool = False

    def __str__(self) -> str:
        first = "full coupling" if self.coupling else "gains"
        first += " with delays" * self.delays
        return f"{first} and patterns of order {self.order}" if self.order else first


class Response(NamedTuple):
    """What a fit found."""

    C: np.ndarray  # (N, N)
    pattern: Pattern | None = None
    cables: Cables | None = None

    def on(self, array: Array, bias: float = 0.0, misfit: float = 0.0) -> Array:
        """Give `array` this response, in place of all that was measured before."""
        known, C = array.imperfections.known, read_only(self.C.copy())
        measured = replace(known, coupling=C, pattern=self.pattern, cables=self.cables)
        return changed(array, replace(measured, bias=bias, misfit=misfit))

    def of(self, a: np.ndarray, toward: np.ndarray) -> np.ndarray:
        """The responses (P, N), less the cables, from the nominal ones toward (P, 3)."""
        if self.pattern:
            a = a * (1 + bumps_at(self.pattern, toward) @ self.pattern.weights)
        return a @ self.C.T


def misfits(y: np.ndarray, response: np.ndarray) -> np.ndarray:
    """The power (P,) that each response (P, N) leaves in a sensor of its pilot."""
    return _power(y - amplitudes(y, response) * response).mean(-1)


def fit(
    y: np.ndarray,
    a: np.ndarray,
    toward: np.ndarray,
    sky: Sky,
    model: Model,
    start: Response | None = None,
    sweeps: int = SWEEPS,
    least_pull: float = 0.0,
) -> Response:
    """Fit a `model` to pilots `y` (P, N) of nominal responses `a`, toward unit vectors (P, 3).

    It takes at most so many `sweeps` from its `start`. Pulls are in pilots' worth.
    """
    (P, N), C = y.shape, np.diag(_gains(y, a)) if start is None else start.C
    blank = blank_pattern(sky, toward, model.order)
    basis, features = _features(blank, toward) if blank else (None, np.empty((P, 0)))
    W = np.zeros((features.shape[1], N), complex)
    if start is not None and start.pattern:
        W = np.linalg.lstsq(
            features, bumps_at(start.pattern, toward) @ start.pattern.weights, rcond=None
        )[0]
    on_patterns, on_coupling, last = _Pull(least_pull), _Pull(least_pull), np.inf

    for _ in range(sweeps):
        g = 1 + features @ W
        s = amplitudes(y, (g * a) @ C.T)
        sent, residual = s * a, y - s * ((g * a) @ C.T)
        misfit = _power(residual).sum()
        spent = N * (1 + on_patterns.dimensions + on_coupling.dimensions)
        noise = misfit / max(P * (N - 1) - spent, P * (N - 1) / 10)
        if abs(last - misfit) < _SETTLED * misfit + 1e-14 * P * N:
            break
        last = misfit

        gains, step = _sensor_step(residual, sent, g, features, C, W, on_patterns)
        C, W = C * gains, (W + step) / gains
        on_patterns.update(noise, W)
        if model.coupling:
            sent = sent * (1 + features @ W)
            leaks = on_coupling.solve(
                sent.conj().T @ sent, sent.conj().T @ (y - sent * C.diagonal())
            )
            C = np.diag(C.diagonal()) + leaks.T
            on_coupling.update(noise, leaks)

    C = C * (np.sqrt(N) / np.linalg.norm(C) * np.exp(-1j * np.angle(C.trace())))
    return Response(C, blank and blank._replace(weights=basis @ W))


class _Pull:
    """A ridge on some values (R, N), and how many of each sensor's the data then decide."""

    def __init__(self, least: float) -> None:
        self.least = max(least, _WEAKEST_PULL)
        self.strength, self.dimensions = max(least, 0.1), 0.0

    def solve(self, gram: np.ndarray, right: np.ndarray) -> np.ndarray:
        inverse = np.linalg.inv(gram + self.strength * np.eye(len(gram)))
        self.dimensions = len(gram) - self.strength * float(inverse.trace().real)
        return inverse @ right

    def update(self, noise: float, values: np.ndarray) -> None:
        strength = noise * self.dimensions * values.shape[1] / (_power(values).sum() + 1e-30)
        self.strength = float(np.clip(strength, self.least, _STRONGEST_PULL))


def _sensor_step(
    residual: np.ndarray,
    sent: np.ndarray,
    g: np.ndarray,
    features: np.ndarray,
    C: np.ndarray,
    W: np.ndarray,
    pull: _Pull,
) -> tuple[np.ndarray, np.ndarray]:
    """Factors (N,) on the gains, and a step (R, N) of the patterns' weights.

    Each sensor solves its own least squares. That is exact without coupling; with it, the best
    multiple of the step is taken.
    """
    scale = _power(C).sum(0) + 1e-12
    ascent, weight = (residual @ C.conj()) * sent.conj(), _power(sent).mean(-1)
    growth = (ascent * g.conj()).sum(0) / (scale * _power(sent * g).sum(0))
    ascent -= scale * _power(sent) * g * growth
    step = pull.solve(
        (features.T * weight) @ features, features.T @ ascent / scale - pull.strength * W
    )
    change = (sent * (g * growth + features @ step)) @ C.T
    slope = np.vdot(change, residual).real - pull.strength * np.vdot(step * scale, W).real
    curvature = _power(change).sum() + pull.strength * (scale * _power(step)).sum()
    length = slope / (curvature + 1e-30)
    return 1 + length * growth, length * (step + growth * W)


def _features(pattern: Pattern, toward: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sums (J + 1, R) of the bumps that average to 0 over the pilots, and their values (P, R).

    The gains then hold each pattern's mean, and are what it fades to.
    """
    bumps, sums = bumps_at(pattern, toward), whitening(pattern)
    basis = np.vstack([sums, -(bumps[:, :-1] @ sums).mean(0) / bumps[:, -1].mean()])
    return basis, bumps @ basis


def _gains(y: np.ndarray, a: np.ndarray) -> np.ndarray:
    """Fit gains: without its nominal phases, each pilot is their vector times its amplitude."""
    aligned = y * a.conj()
    return np.linalg.eigh(aligned.T @ aligned.conj())[1][:, -1] * np.sqrt(y.shape[1])


def amplitudes(y: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Fit the amplitude (P, 1) of each response (P, N) in its pilot."""
    return ((response.conj() * y).sum(-1) / (_power(response).sum(-1) + 1e-30))[:, None]


def _power(z: np.ndarray) -> np.ndarray:
    return z.real**2 + z.imag**2


# Each channel's delay, as a length, from pilots at several wavelengths.

_FINE = 16  # lengths that are tried within the least one that the band resolves
_LONGEST = 128  # times that least one
_OFF_GRID = 0.002  # the share of a peak that it may lose between two such lengths
_SEARCHED = 1024  # pilots


def searched_lengths(y: np.ndarray, a: np.ndarray, detuning: np.ndarray) -> np.ndarray:
    """The lengths (N,) that best align pilots (P, N) with their nominal responses `a`.

    Evenly spaced frequencies leave aliases, and of lengths that do about as well the least wins.
    """
    rows = np.random.default_rng(0).permutation(len(y))[:_SEARCHED]
    aligned, distinct = (y * a.conj())[rows], np.unique(detuning)
    products = aligned * aligned[:, [np.median(np.abs(aligned), axis=0).argmax()]].conj()
    span = np.ptp(distinct)
    most = round(_FINE * min(span / np.diff(distinct).min() / 2, _LONGEST))
    tried = np.arange(-most, most + 1) / (_FINE * span)
    heights = np.abs(np.exp(2j * np.pi * np.outer(tried, detuning[rows])) @ products)
    whole, around = np.abs(products).sum(0), np.pad(heights, [(1, 1), (0, 0)])
    is_peak = heights >= np.maximum(around[:-2], around[2:])
    is_peak &= whole - heights <= 2 * (whole - heights.max(0)) + _OFF_GRID * whole
    # Where frequency explains little, twice the least shortfall would admit any peak.
    is_peak &= heights >= 0.9 * heights.max(0)
    lengths = tried[np.where(is_peak, np.abs(tried)[:, None], np.inf).argmin(0)]
    return lengths - lengths.mean()


def length_step(y: np.ndarray, fitted: np.ndarray, detuning: np.ndarray) -> np.ndarray:
    """What (N,) the lengths lack, by the slope of the phases that a fit (P, N) leaves of `y`."""
    weight = np.square(np.abs(fitted)) + 1e-30
    lever = detuning[:, None] - detuning @ weight / weight.sum(0)
    step = -(lever * (y * fitted.conj()).imag).sum(0) / (2 * np.pi * (lever**2 * weight).sum(0))
    return step - step.mean()
