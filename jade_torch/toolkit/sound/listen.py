"""`estimate_sound`, and the listener that it shares with recordings."""

import math
import warnings
from collections.abc import Iterable
from functools import lru_cache, partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.batching import reuse_freed_memory
from jade_torch.estimation import doubts
from jade_torch.estimation.batch import Batch
from jade_torch.estimation.result import Device, Result, as_numbers, working_device
from jade_torch.estimation.screening.channels import dead_channels, live_channels
from jade_torch.estimation.screening.detector import FaultDetector
from jade_torch.model.array import AmbiguityWarning, Array, check_num_sources
from jade_torch.model.beams import SkyMap, scattered_map
from jade_torch.model.counting import MAX_COUNT
from jade_torch.model.geometry import as_positions
from jade_torch.model.imperfections import Channels, Distance, Imperfections, span_of
from jade_torch.model.normalise import check_snapshots
from jade_torch.model.sky.base import Sky
from jade_torch.model.sources import no_sources, unusable
from jade_torch.model.status import Status
from jade_torch.model.view import View
from jade_torch.names import SPEED_OF_SOUND, WIDEBAND
from jade_torch.tensors import full_precision, on_host
from jade_torch.toolkit.sound.cells import (
    SHORTEST_FRAME,
    Delays,
    Heard,
    Spectrum,
    default_band,
    gather,
)
from jade_torch.toolkit.sound.evidence import Evidence
from jade_torch.toolkit.sound.locate import locate, outsiders, reported, swapped_channels
from jade_torch.toolkit.sound.peaks import Peak, explained

_BLOCK = 2**19  # samples, over all channels, that are analysed together
# Sources fit poorly when they have under this much evidence, or their b is under this share of
# what the bins' coherence promises. Over the last b, no exchange of channels could do better.
_LEAST_EVIDENCE, _LEAST_FIT, _CLEAN = 0.2, 0.7, 0.93
CAUSES = doubts.Causes(
    "no source was found. The sound may be diffuse noise or lie outside the band, the geometry may "
    "be wrong, as with swapped channels, or the sources may be near: try `distance=0.3,inf`",
    "another direction fits about as well: it is one more source, or an alias of a sound too "
    "narrow and high for these sensors. Ask for more sources, or set a field of view",
)
_SWAPPED = "the sound fits much better with channels {} and {} exchanged: are they swapped?"
_DIFFUSE = "the sound is mostly echo or noise, and its directions are in doubt"


class Listening(NamedTuple):
    """What a stretch of sound held."""

    batch: Batch  # of one
    evidence: Evidence | None = None

    def sky_map(self) -> SkyMap | None:
        """The evidence for one source in each direction."""
        if self.evidence is None:
            return None
        total = self.evidence.table.weight.mean(0) @ self.evidence.table.evidence
        return scattered_map(
            self.evidence.sky, self.evidence.grid.cpu(), total.cpu(), "evidence for one source"
        )


class Listener:
    """Finds the sources of stretches of sound from one array. See `estimate_sound`."""

    def __init__(
        self,
        positions: np.ndarray,
        sample_rate: float,
        num_sources: int | None,
        speed: float,
        band: tuple[float, float] | None,
        view: View,
        device: torch.device,
        channels: Channels | None = None,
        distance: Distance = None,
    ) -> None:
        if not (0 < sample_rate < math.inf and 0 < speed < math.inf):
            raise ValueError(
                f"the sample rate and speed must be positive, got {sample_rate}, {speed}"
            )
        self.band = low, high = band or default_band(positions, sample_rate, speed)
        if not 0 <= low < high <= sample_rate / 2:
            raise ValueError(f"the band must rise within 0 to {sample_rate / 2:g} Hz, got {band}")
        with warnings.catch_warnings(action="ignore", category=AmbiguityWarning):
            self.array = Array(
                positions, speed / high, azimuth_range=view.azimuth, elevation_range=view.elevation
            )
        self.array.imperfections = Imperfections(channels=channels, span=_span(distance, positions))
        if num_sources is not None:
            check_num_sources(num_sources, self.array, MAX_COUNT)
        self._rate, self._K, self._device = sample_rate, num_sources, device
        self._chose_band = band is None
        self.detector = FaultDetector.of_sound(self.array, sample_rate, self.band)
        longest = Spectrum.covering(self.band, sample_rate, 2**40, self.array).frame
        self.block = max(_BLOCK // len(positions), 16 * longest, min(128 * longest, _BLOCK))

    def hear_all(self, samples: np.ndarray) -> Listening:
        """One estimate from `samples` (T, N)."""
        return self.hear(blocks_of(samples, self.block))

    @torch.inference_mode()
    @full_precision()
    def gathered(self, blocks: Iterable[np.ndarray]) -> tuple[Heard, Spectrum]:
        """The cells of `blocks` (T, N), all but the last at least `self.block` long."""
        reuse_freed_memory()
        stream = iter(blocks)
        first = next(stream, np.empty(0))
        if len(first) <= SHORTEST_FRAME:
            raise ValueError(f"the sound has {len(first)} samples; give more than {SHORTEST_FRAME}")
        spectrum = Spectrum.covering(self.band, self._rate, len(first), self.array)
        _, delays = _live(self.array, (), self.band[1])
        channels = self.array.imperfections.channels
        return gather(chain([first], stream), spectrum, delays, channels, self._device), spectrum

    @torch.inference_mode()
    @full_precision()
    def hear(self, blocks: Iterable[np.ndarray]) -> Listening:
        """One estimate from `blocks`, as in `gathered`."""
        heard, spectrum = self.gathered(self.detector.screened(blocks))
        slots, N = self._K or MAX_COUNT, self.array.num_sensors
        if not heard.channel_power.any():
            return Listening(Batch.of(unusable(torch.tensor([Status.ALL_ZERO]), slots), N))

        dead = dead_channels(heard.channel_power, heard.frames * spectrum.frame)
        live = live_channels(self.array, dead)
        heard = heard.of(live) if dead else heard
        if self._chose_band and heard.band_power.sum() < 1e-3 * heard.channel_power.mean():
            warnings.warn(
                "almost none of the sound lies in the band, {:.3g} to {:.4g} Hz: give the band "
                "that it lies in, and check that the positions are in metres".format(*self.band),
                doubts.PoorFitWarning,
                stacklevel=2,
            )
        sky, delays = _live(self.array, dead, self.band[1])
        size = max(round(1.3 * self.array.sky.grid_size), 400)
        toward = partial(Evidence, heard, delays, spectrum, size=size)
        known = [] if sky.is_whole else outsiders(toward(sky.unlimited), sky)
        evidence = toward(sky)
        found = locate(evidence, self._K or 0, known)
        if not found:
            return Listening(Batch.of(no_sources(1, slots, torch.device("cpu")), N, dead), evidence)
        why_poor = _why_poor(evidence, [source.peak for source in found] + known, live)
        sources = reported(found, slots, heard, delays, sky)
        poor_fit = sources.poor_fit & bool(why_poor)
        return Listening(Batch.of(sources._replace(poor_fit=poor_fit), N, dead, why_poor), evidence)


def estimate_sound(
    samples: ArrayLike | Tensor,
    sample_rate: float,
    positions: ArrayLike | Array,
    num_sources: int | None = None,
    *,
    speed: float = SPEED_OF_SOUND,
    band: tuple[float, float] | None = None,
    azimuth_range: ArrayLike | None = None,
    elevation_range: ArrayLike | None = None,
    device: Device | None = None,
    distance: Distance = None,
) -> Result:
    """Find the sources of a multichannel sound. Dead channels are left out.

    Args:
        samples: (T, N) real.
        sample_rate: in Hz.
        positions: (N, 2) or (N, 3), in metres; or the array from `calibrate_sound`.
        num_sources: K, up to 8 on any array, or None to count them.
        speed: of the wave, in m/s.
        band: the frequencies to use, in Hz. By default they follow from the sensors' spacing.
        azimuth_range, elevation_range: the field of view, as in `Array`.
        device: where to compute.
        distance: of near sources, or a span in which to find each one's own, in metres.

    Returns:
        One estimate, of leading shape (). Amplitudes are rms values within the band.
    """
    values = as_numbers(samples, "the samples")
    channels = None
    if isinstance(positions, Array):
        channels = channels_of(positions)
        azimuth_range = positions.azimuth_range if azimuth_range is None else azimuth_range
        elevation_range = positions.elevation_range if elevation_range is None else elevation_range
        distance = positions.distance if distance is None else distance
        positions = positions.positions
    points = as_positions(positions)
    sound = as_sound(values, len(points))
    view, device = View.of(azimuth_range, elevation_range), working_device(values, device)
    listener = Listener(
        points, sample_rate, num_sources, speed, band, view, device, channels, distance
    )
    batch = listener.hear_all(sound).batch.with_faults(listener.detector.collect())
    result = batch.result(listener.array.sky, values, (), WIDEBAND)
    return doubts.warn(result, batch, listener.array, CAUSES)


def blocks_of(samples: np.ndarray, size: int) -> Iterable[np.ndarray]:
    """`samples` (T, N), so many rows at a time."""
    return (samples[at : at + size] for at in range(0, len(samples), size))


def as_sound(samples: ArrayLike | Tensor, num_sensors: int) -> np.ndarray:
    """`samples` on the host, if they are real and (T, N)."""
    sound = on_host(as_numbers(samples, "the samples"))
    check_snapshots(sound.shape, num_sensors)
    if sound.ndim != 2 or np.iscomplexobj(sound):
        raise ValueError(f"expected real samples (T, N), got {sound.dtype} of shape {sound.shape}")
    return sound


def channels_of(array: Array) -> Channels | None:
    """What was measured of its microphones. A response to snapshots holds at one frequency."""
    if array.imperfections.channels is None and (
        array.directivity or array.imperfections.is_calibrated
    ):
        raise ValueError(
            f"the response of {array} is for snapshots, not for sound: calibrate with a sound, or "
            "give the positions alone"
        )
    return array.imperfections.channels


def _span(distance: Distance, positions: np.ndarray) -> tuple[float, float] | None:
    """One distance for all the sources is a span of no width."""
    radius = float(np.linalg.norm(positions - positions.mean(0), axis=1).max())
    if distance is None or np.ndim(distance):
        return None if distance is None else span_of(distance, radius)
    return None if distance == math.inf else (span_of([distance, math.inf], radius)[0],) * 2


@lru_cache(maxsize=8)
def _live(array: Array, dead: tuple[int, ...], hertz: float) -> tuple[Sky, Delays]:
    """The sky and the delays of the live sensors of an array that is tuned to `hertz`."""
    with warnings.catch_warnings(action="ignore", category=AmbiguityWarning):
        sky = array.subset(live_channels(array, dead)).sky
    return sky, tuple(map(tuple, (sky.positions / hertz).tolist()))


def _why_poor(evidence: Evidence, peaks: list[Peak], live: list[int]) -> str:
    """Say why the peaks fit the sound poorly, or return "" if they fit well."""
    weight, trust = evidence.cells.weight, peaks[0].trust
    best = evidence.fit(torch.stack([peak.point for peak in peaks])).amax(-1)
    fit, promised, total = (
        (weight * part).sum((1, 2))
        for part in (best, evidence.coherence, explained(evidence, peaks))
    )
    if fit.max() < _CLEAN and (pair := swapped_channels(evidence, peaks[0])):
        return _SWAPPED.format(*(live[channel] for channel in pair))
    if trust @ fit < _LEAST_FIT * (trust @ promised):
        return doubts.GEOMETRY
    return _DIFFUSE if trust @ total < _LEAST_EVIDENCE else ""
