"""`calibrate_sound`: each microphone's gain, delay and polarity, checked on sounds left out."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.estimation.doubts import ignoring_doubts
from jade_torch.estimation.screening.channels import dead_channels
from jade_torch.model.array import Array, changed
from jade_torch.model.directions import great_circle
from jade_torch.model.geometry import as_positions, in_space
from jade_torch.model.imperfections import Channels, Imperfections
from jade_torch.model.response import steering
from jade_torch.model.sky.base import CPU
from jade_torch.model.view import View
from jade_torch.names import SPEED_OF_SOUND
from jade_torch.toolkit.calibration.pilots import directions_of
from jade_torch.toolkit.sound.cells import Field
from jade_torch.toolkit.sound.listen import Listener, as_sound, blocks_of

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
        """Summarise a source's cells (F, T, N) against the responses (F, N) that it should have."""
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
    """Find delays (N,) in seconds that, with a sign, best explain `phasors` (F, N) at `f` Hz."""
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


# `calibrate_sound`, and the check of its fit on sounds that were left out.

_STEADY = 0.03  # a steady cell's amplitude in the fit, beside an onset's
_FEWEST_BINS = 16


class SoundPilot(NamedTuple):
    """A sound of one source in a known direction."""

    name: str
    listener: Callable[[Channels | None], Listener]  # for one source, with these channels
    blocks: Callable[[int], Iterable[np.ndarray]]  # of so many samples (T, N), from the start
    toward: np.ndarray  # (3,)

    def bins(self) -> Bins:
        """What it shows of the gains."""
        listener = self.listener(None)
        heard, spectrum = listener.gathered(self.blocks(listener.block))
        if not heard.channel_power.any():
            raise ValueError(f"{self.name} is silent: record it again")
        if dead := dead_channels(heard.channel_power, heard.frames * spectrum.frame):
            raise ValueError(
                f"channel {dead[0]} of {self.name} is silent: mend it, or give the live channels "
                "alone with their positions"
            )
        f, array = spectrum.centres(CPU).double(), listener.array
        delays = torch.from_numpy(in_space(array.positions) / array.wavelength / listener.band[1])
        expected = steering(delays * f[:, None, None], torch.from_numpy(self.toward)[None])
        # An onset comes before its echoes, so steady cells serve only where there are none.
        weight = heard.pools.weight * heard.pools.weight.new_tensor([1, _STEADY])[:, None, None]
        field = Field.fit(tuple(map(tuple, delays.tolist())), spectrum, heard.covariance)
        weight = weight * ~field.explains(heard.covariance, heard.frames)
        cells = torch.nn.functional.normalize(heard.pools.y, dim=-1) * weight[..., None]
        both = np.hstack(tuple(cells.numpy())).astype(complex)
        bins = Bins.of(f.numpy(), both, expected[..., 0].numpy())
        if np.count_nonzero(bins.weights) < min(_FEWEST_BINS, len(f) // 4 + 1):
            raise ValueError(
                f"no wideband source stands out in {self.name}: record a few seconds of loud "
                "claps, speech or noise; for a tone, give a narrow `band=`"
            )
        return bins

    def error(self, channels: Channels | None) -> float:
        """Return the error in degrees in what the array can see, or 180 if nothing is found."""
        listener = self.listener(channels)
        found = listener.hear(self.blocks(listener.block)).batch.sources
        if not found.count:
            return 180.0
        sky, pair = listener.array.sky, (found.direction[0, 0], torch.from_numpy(self.toward))
        return float(great_circle(*(sky.unlimited.direction(sky.cosines(d)) for d in pair)))


def calibrated(pilots: Sequence[SoundPilot], bins: Sequence[Bins]) -> Array:
    """The pilots' array, with the channels that their `bins` show."""
    listener = pilots[0].listener(None)
    channels = fit_channels(bins)
    (low, high), (lowest, highest) = channels.frequencies[[0, -1]], listener.band
    if high < 2 * low and highest > 2 * lowest:
        raise ValueError(
            f"the sound spans only {low:.4g} to {high:.4g} Hz, which cannot tell a delay from a "
            "phase: record claps, speech or noise, or give the narrow `band=` that you will use"
        )
    with ignoring_doubts():
        return changed(listener.array, Imperfections(channels=channels))


def left_out_errors(
    pilots: Sequence[SoundPilot], bins: Sequence[Bins]
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the errors (P,) in degrees, uncalibrated and calibrated from other directions."""
    errors = []
    for pilot in pilots:
        is_other = (not np.allclose(other.toward, pilot.toward) for other in pilots)
        others = [one for one, other in zip(bins, is_other, strict=True) if other]
        if not others:
            return None
        errors.append((pilot.error(None), pilot.error(fit_channels(others))))
    before, after = np.transpose(errors)
    return before, after


def calibrate_sound(
    samples: ArrayLike | Tensor | Sequence[ArrayLike | Tensor],
    sample_rate: float,
    positions: ArrayLike,
    azimuth: ArrayLike,
    elevation: ArrayLike,
    *,
    speed: float = SPEED_OF_SOUND,
    band: tuple[float, float] | None = None,
) -> Array:
    """Measure each microphone's gain, delay and polarity over frequency.

    Args:
        samples: (T, N) real, a wideband sound of one far source; or P such, of any lengths.
        sample_rate, positions, speed, band: as in `estimate_sound`.
        azimuth, elevation: (P,), or one for all, in degrees.

    Returns:
        The array to give to `estimate_sound` in place of the positions, and to `save_calibration`.
    """
    points = as_positions(positions)
    sounds = [as_sound(one, len(points)) for one in _each(samples)]
    toward = directions_of(azimuth, elevation, len(sounds))
    listener = partial(Listener, points, sample_rate, 1, speed, band, View(), CPU)
    pilots = [
        SoundPilot(f"sound {k}", listener, partial(blocks_of, sound), toward[k])
        for k, sound in enumerate(sounds)
    ]
    return calibrated(pilots, [pilot.bins() for pilot in pilots])


def _each(samples: Any) -> Any:
    """One sound or several, as several."""
    is_list = isinstance(samples, list | tuple) and len(samples) > 0
    return samples if (np.ndim(samples[0]) + 1 if is_list else np.ndim(samples)) == 3 else [samples]
