"""Each microphone's gain, delay and polarity over frequency, from sounds of known direction."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jade_torch.model.departures import Channels

# In octaves. Microphones differ smoothly with frequency, and what echoes add does not.
_SMOOTHING, _SPACING = 0.5, 1 / 6
_CLEAREST = 100.0  # the most that a bin weighs, since echoes then set its error, and not noise
_FAINTEST = 0.003  # of the heaviest bin's weight, where the curves end
_AS_GOOD = 0.98  # of delays that fit this nearly as well as the best, the least is taken
_FOLLOWS = 0.5  # the least share of a channel's phases that its gains must explain


class Bins(NamedTuple):
    """What a sound shows of the gains, in F evenly spaced bins."""

    frequencies: np.ndarray  # (F,) in Hz
    gains: np.ndarray  # (F, N) complex, each row at any phase, with a mean power of 1
    weights: np.ndarray  # (F,)

    @classmethod
    def of(cls, frequencies: np.ndarray, cells: np.ndarray, expected: np.ndarray) -> "Bins":
        """From a source's cells (F, T, N), and the responses (F, N) that it should have."""
        _, values, waves = np.linalg.svd(cells, full_matrices=False)
        first, second = (values[:, :2] ** 2 + 1e-30).T
        gains = waves[:, 0] * expected.conj() * np.sqrt(cells.shape[-1])
        # One over the variance of the first eigenvector. A few cells always look like one wave.
        powers = np.square(np.abs(cells)).sum(-1)
        count = powers.sum(-1) ** 2 / np.square(powers).sum(-1).clip(1e-30)
        clarity = ((first - second) ** 2 / (first * second)).clip(0, _CLEAREST)
        return cls(frequencies, gains, clarity * (1 - 1 / count.clip(1)))


def fit_channels(sounds: Sequence[Bins]) -> Channels:
    """The channels that these sounds show together, about the typical one."""
    f, gains, weights = map(np.concatenate, zip(*sounds, strict=True))
    levels = np.abs(gains)
    reference = int(np.argsort(weights @ levels)[gains.shape[1] // 2])
    phasors = np.exp(1j * np.angle(gains * gains[:, [reference]].conj()))
    # Channels that are over an eighth of a frame apart no longer hold the same cells.
    longest = 1 / (8 * max(np.diff(one.frequencies).min(initial=f.max()) for one in sounds))
    delays = _delays(f, weights[:, None] * phasors, longest)
    phasors *= np.exp(2j * np.pi * np.outer(f, delays))
    phasors *= 1 if np.sign((weights @ phasors).real).sum() >= 0 else -1  # most are not inverted

    octaves = np.log2(f)
    heard = octaves[weights > _FAINTEST * weights.max()]
    low, high = heard.min(), heard.max()
    centres = np.linspace(low, high, round((high - low) / _SPACING) + 2)
    shares = np.exp(-0.5 * ((centres[:, None] - octaves) / _SMOOTHING) ** 2) * weights
    totals = shares.sum(1, keepdims=True)
    mean = shares @ phasors / totals
    _check_followed(np.average(np.abs(mean), 0, totals[:, 0]))
    kept = np.abs(mean).mean(1) >= _FOLLOWS  # elsewhere the sound held only noise
    logs = np.log(shares @ levels / totals)[kept] + 1j * np.unwrap(np.angle(mean[kept]), axis=0)
    return Channels(2 ** centres[kept], logs, delays - np.median(delays))


def _delays(f: np.ndarray, phasors: np.ndarray, longest: float) -> np.ndarray:
    """(N,) in seconds, that with a sign best explain weighted `phasors` (F, N) at `f` in Hz."""
    step = max(1 / (32 * f.max()), longest / 2048)
    most = int(longest / step)
    lags = step * np.array(sorted(range(-most, most + 1), key=abs))
    blocks = np.array_split(lags, len(lags) // 256 + 1)
    fits = np.vstack([np.abs((np.exp(2j * np.pi * np.outer(b, f)) @ phasors).real) for b in blocks])
    first = lags[(fits >= _AS_GOOD * fits.max(0)).argmax(0)]
    # Climb from there to the top of that peak.
    is_near = np.abs(lags[:, None] - first) <= 0.125 / f.max() + step
    return lags[(fits * is_near).argmax(0)]


def _check_followed(explained: np.ndarray) -> None:
    if len(strays := np.flatnonzero(explained < _FOLLOWS)):
        raise ValueError(
            f"no gain and delay make channel {strays[0]} follow the others. Check that one source "
            "stands out, that the directions are in the sounds' order and counter-clockwise, and "
            "the geometry; `jade check` finds a channel that is noise"
        )
