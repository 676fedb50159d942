"""The first step: open a recording, and settle the array that made it."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jade_torch.estimation.options import check_recording_takes
from jade_torch.model.array import Array, described, with_calibration
from jade_torch.model.array_file import load_calibration
from jade_torch.model.geometry import as_positions, in_space
from jade_torch.model.imperfections import Channels, Distance
from jade_torch.model.view import Limits, View
from jade_torch.names import SPEED_OF_LIGHT
from jade_torch.solver.weights import array_of
from jade_torch.storage import PathLike
from jade_torch.toolkit.readers import Piece, Recording, open_recording
from jade_torch.toolkit.readers.coordinates import Rows, position_rows
from jade_torch.toolkit.sound.listen import channels_of

Source = Recording | PathLike | Sequence[PathLike] | ArrayLike | Iterable[ArrayLike]
Layout = Array | ArrayLike | PathLike
_IN_WAVELENGTHS = (
    "the array is in wavelengths, so the frequency does not scale it: if its lengths are metres, "
    "give its positions alone, or give it its wavelength"
)
_PIECE = 2**19  # samples, over all channels


@dataclass(frozen=True)
class Opened:
    """A recording together with the array that made it.

    Attributes:
        recording: what the file says of itself.
        pieces: reads from the start, with any frequency that was given in place of the file's.
        positions: (N, 2) or (N, 3).
        unit: of the positions, "metres" or "wavelengths".
        view: the field of view.
        array: from a wavelength to the array, calibrated if it can be.
        carrier: in Hz at the start, if it is known.
        speed: of the wave in m/s, if it was given.
        wavelength: in `unit`, of samples that have no frequency.
        channels: the measured response of a sound's microphones.
        distance: of a sound's sources, as in `Array`.
    """

    recording: Recording
    pieces: Callable[[], Iterator[Piece]]
    positions: np.ndarray
    unit: str
    view: View
    array: Callable[[float], Array]
    carrier: float | None
    speed: float | None
    wavelength: float
    channels: Channels | None = None
    distance: Distance = None

    def wavelengths(self, piece: Piece) -> np.ndarray:
        """Return the wavelength (T,) of each row of a piece, in the positions' unit."""
        if self.unit == "metres" and piece.frequency_hz is not None:
            return (self.speed or SPEED_OF_LIGHT) / piece.frequency_hz
        return np.full(len(piece.samples), self.wavelength)

    def check_takes(self, given: Mapping[str, object]) -> None:
        """Refuse each option whose value in `given` is true, if the recording has no use for it."""
        check_recording_takes(self.recording.kind, self.recording.name, given)

    @property
    def notes(self) -> tuple[str, ...]:
        """What to tell the user about the file and the array."""
        if self.unit == "metres" or self.carrier is None:
            return self.recording.notes
        return (*self.recording.notes, _IN_WAVELENGTHS)


def open_with_array(
    source: Source,
    layout: Layout | None = None,
    *,
    frequency: float | None = None,
    speed: float | None = None,
    directivity: float | None = None,
    distance: Distance = None,
    azimuth_range: ArrayLike | None = None,
    elevation_range: ArrayLike | None = None,
    calibration: PathLike | None = None,
    weights: PathLike | None = None,
    in_metres: bool = False,
    **reading: Any,
) -> Opened:
    """The geometry is what is given, or else that of the file, a calibration, or weights.

    The arguments are those of `estimate_recording`, and whether its lengths came `in_metres`.
    """
    check_wave(frequency, speed)
    known = [layout] if isinstance(layout, Array) else []
    known += [load_calibration(calibration)] if calibration else []
    calibrated = next((a for a in known[::-1] if calibration or a.imperfections.facts), None)
    if isinstance(layout, Array):
        directivity = (layout.directivity or None) if directivity is None else directivity
        distance = layout.distance if distance is None else distance
    if weights and (trained := array_of(weights)):
        known.append(trained)
        calibrated = trained if trained.imperfections.is_learned and not calibration else calibrated
    view = _view(azimuth_range, elevation_range, known)

    given, rows = _given(layout, source, reading)
    in_metres |= rows is not None and rows.has_unit
    if rows is not None and rows.channel_map and not isinstance(source, Recording):
        reading = {"channel_map": rows.channel_map} | reading
    stored = known[0].positions if known else None
    sensors = next((len(points) for points in (given, stored) if points is not None), None)
    recording = _opened(source, sensors, reading)
    positions = next((p for p in (given, recording.positions_m, stored) if p is not None), None)
    if positions is None:
        raise ValueError(
            f"{recording.name} does not say where its {recording.num_channels} sensors are: "
            "add `array=`"
        )
    carrier, pieces = _begin_reading(recording, frequency)

    unit, wavelength = "metres", 1.0
    channels = (
        _channels(calibrated, recording, positions, bool(calibration)) if calibrated else None
    )
    if recording.kind != "sound":
        in_metres |= positions is recording.positions_m
        if known and (positions is stored or (in_metres and known[0].wavelength != 1)):
            calibrated, wavelength = calibrated or known[0], known[0].wavelength
            unit = "wavelengths" if wavelength == 1 else "metres"
        elif carrier is None:
            check_unit(in_metres, speed)
            unit = "wavelengths"
    if rows is not None and unit == "metres":
        check_lengths(rows, layout)
    array = lru_cache(maxsize=64)(
        partial(_array, positions, view, calibrated, directivity, distance)
    )
    return Opened(
        recording,
        pieces,
        positions,
        unit,
        view,
        array,
        carrier,
        speed,
        wavelength,
        channels,
        distance,
    )


def check_wave(frequency: float | None, speed: float | None) -> None:
    """Refuse a frequency or a speed that no wave has."""
    for name, value in (("frequency", frequency), ("speed", speed)):
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"`{name}=` must be positive and finite, got {value}")


def check_unit(in_metres: bool, speed: float | None) -> None:
    """Without a frequency, lengths must be in wavelengths."""
    if in_metres:
        raise ValueError("the positions are lengths, and not in wavelengths: add `frequency=HZ`")
    if speed is not None:
        raise ValueError("`speed=` needs a frequency: add `frequency=HZ`")


def check_lengths(rows: Rows, path: object) -> None:
    """Refuse positions in wavelengths, where a frequency calls for lengths."""
    if rows.units.in_wavelengths:
        raise ValueError(
            f"{path} gives positions in wavelengths, but with a frequency or a sound they must be "
            "lengths: give them in metres"
        )


def _begin_reading(
    recording: Recording, frequency: float | None
) -> tuple[float | None, Callable[[], Iterator[Piece]]]:
    """The carrier in Hz, which the first piece shows, and a way to read that piece and the rest."""
    size = max(_PIECE // recording.num_channels, 1024)
    rest = recording.pieces(size)
    if (first := next(rest, None)) is None:
        raise ValueError(f"{recording.name} holds no samples: record it again")
    begun = [chain([first], rest)]  # the first pass goes on from here: a pipe cannot start again

    def pieces() -> Iterator[Piece]:
        for samples, hertz in begun.pop() if begun else recording.pieces(size):
            rows = 1 if recording.kind == "covariance" else len(samples)
            yield Piece(samples, np.full(rows, frequency) if frequency else hertz)

    stated = None if first.frequency_hz is None else float(first.frequency_hz[0])
    return frequency or stated, pieces


def _array(
    positions: np.ndarray,
    view: View,
    calibrated: Array | None,
    directivity: float | None,
    distance: Distance,
    wavelength: float,
) -> Array:
    array = Array(positions, wavelength, azimuth_range=view.azimuth, elevation_range=view.elevation)
    array = array if calibrated is None else with_calibration(array, calibrated)
    return described(array, directivity, distance)


def _channels(
    calibrated: Array, recording: Recording, positions: np.ndarray, is_file: bool
) -> Channels | None:
    """A sound's measured channels. A calibration for the other kind of samples is refused."""
    measured = calibrated.imperfections
    if recording.kind != "sound":
        if measured.channels and not replace(measured, channels=None).is_calibrated:
            raise ValueError(
                f"the calibration is for sound, not for the {recording.kind} in {recording.name}: "
                "drop it, or calibrate with such samples"
            )
        return None
    if not (is_file or measured.channels):
        return None
    channels = channels_of(calibrated)
    ours, theirs = (in_space(p - p.mean(0)) for p in (positions, calibrated.positions))
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, 0, 0.1 * np.abs(theirs).max()):
        raise ValueError(
            "the calibration is for microphones in other places: drop the geometry, which it "
            "holds, or calibrate again"
        )
    return channels


def _view(azimuth: ArrayLike | None, elevation: ArrayLike | None, known: list[Array]) -> View:
    """Each range as it is given, or else that of the first known array that has one."""
    given = View.of(azimuth, elevation)
    views = [given, *(array.sky.view for array in known)]
    return View(
        given.azimuth if azimuth is not None else _first(view.azimuth for view in views),
        given.elevation if elevation is not None else _first(view.elevation for view in views),
    )


def _first(ranges: Iterable[Limits | None]) -> Limits | None:
    return next(filter(None, ranges), None)


def _given(
    layout: Layout | None, source: Source, reading: dict[str, Any]
) -> tuple[np.ndarray | None, Rows | None]:
    """The positions, and all that their file says, if they come from one."""
    if layout is None or isinstance(layout, Array):
        return None if layout is None else layout.positions, None
    if not isinstance(layout, str | os.PathLike):
        return as_positions(layout), None
    rows = position_rows(layout)
    return rows.settled(layout, partial(_fits, source, reading)), rows


def _fits(source: Source, reading: dict[str, Any], sensors: int) -> bool:
    names = source if isinstance(source, list | tuple) else [source]
    is_piped = any(isinstance(name, str | os.PathLike) and str(name) == "-" for name in names)
    if is_piped or isinstance(source, Iterator):
        return False  # a stream cannot be tried twice
    try:
        _opened(source, sensors, reading)
    except ValueError:
        return False
    return True


def _opened(source: Source, sensors: int | None, reading: dict[str, Any]) -> Recording:
    if not isinstance(source, Recording):
        return open_recording(source, sensors=sensors, **reading)
    if reading:
        raise ValueError(f"the recording is open already: give `{min(reading)}=` to open_recording")
    if sensors not in (None, source.num_channels):
        raise ValueError(
            f"{source.name} has {source.num_channels} channels for {sensors} sensors: check the "
            "array, or give `channels=` to open_recording"
        )
    return source
