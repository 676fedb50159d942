"""`calibrate_sound`, and the check of its fit on sounds that were left out."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.estimation.doubts import ignoring_doubts
from jade_torch.estimation.screening.dead_channels import dead_channels
from jade_torch.model.array import Array, changed
from jade_torch.model.departures import Channels, Departures
from jade_torch.model.directions import great_circle
from jade_torch.model.geometry import as_positions, in_space
from jade_torch.model.sky.base import CPU
from jade_torch.model.steering import steering
from jade_torch.model.view import View
from jade_torch.names import SPEED_OF_SOUND
from jade_torch.toolkit.calibration.microphones import Bins, fit_channels
from jade_torch.toolkit.calibration.pilots import directions_of
from jade_torch.toolkit.sound.field import Field
from jade_torch.toolkit.sound.listen import Listener, as_sound, blocks_of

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
        """In degrees, of what the array can see of the direction; 180 if nothing is found."""
        listener = self.listener(channels)
        found = listener.hear(self.blocks(listener.block)).outcome.sources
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
        return changed(listener.array, Departures(channels=channels))


def left_out_errors(
    pilots: Sequence[SoundPilot], bins: Sequence[Bins]
) -> tuple[np.ndarray, np.ndarray] | None:
    """(P,) in degrees, without a calibration and with one from the other directions, if any."""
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
