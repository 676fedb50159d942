"""A recording together with the array that made it."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jade_torch.model.array import Array, with_calibration
from jade_torch.model.array_file import load_calibration
from jade_torch.model.geometry import as_positions
from jade_torch.model.view import Limits, View
from jade_torch.names import SPEED_OF_LIGHT
from jade_torch.readers import Piece, Recording, open_recording
from jade_torch.readers.geometry import position_rows
from jade_torch.solver.weights import load_weights
from jade_torch.storage import PathLike

Source = Recording | PathLike | Sequence[PathLike]
Layout = Array | ArrayLike | PathLike
_PIECE = 2**19  # samples, over all channels


class Setup:
    """Settles a recording's geometry: what is given first, then the file, a calibration, weights.

    The arguments are those of `estimate_recording`.

    Attributes:
        recording: the samples.
        positions: (N, 2) or (N, 3).
        unit: of the positions, "metres" or "wavelengths".
        carrier: in Hz at the start, if it is known.
        view: the field of view.
        array: from a wavelength to the array, calibrated if it can be.
    """

    def __init__(
        self,
        source: Source,
        layout: Layout | None,
        *,
        frequency: float | None = None,
        speed: float | None = None,
        azimuth_range: ArrayLike | None = None,
        elevation_range: ArrayLike | None = None,
        calibration: PathLike | None = None,
        weights: PathLike | None = None,
        **reading: Any,
    ) -> None:
        check_wave(frequency, speed)
        self._frequency, self.speed = frequency, speed
        known = [layout] if isinstance(layout, Array) else []
        known += [load_calibration(calibration)] if calibration else []
        self._calibrated = next((a for a in known if calibration or a.coupling is not None), None)
        known += [load_weights(weights).array] if weights else []
        views = [View.of(azimuth_range, elevation_range), *(array.sky.view for array in known)]
        self.view = View(
            views[0].azimuth if azimuth_range is not None else _first(v.azimuth for v in views),
            views[0].elevation
            if elevation_range is not None
            else _first(v.elevation for v in views),
        )

        given, in_metres = _given(layout, source, reading)
        stored = known[0].positions if known else None
        sensors = next((len(points) for points in (given, stored) if points is not None), None)
        self.recording = recording = _opened(source, sensors, reading)
        positions = next((p for p in (given, recording.positions_m, stored) if p is not None), None)
        if positions is None:
            raise ValueError(
                f"{recording.name} does not say where its {recording.num_channels} sensors are: "
                "add --uca N --radius R, or --positions FILE"
            )
        self.positions, self.unit, self._wavelength = positions, "metres", 1.0
        self.array = lru_cache(maxsize=64)(self._array)

        # The first piece shows whether there is a frequency, and is then kept for the first pass.
        self._size = max(_PIECE // recording.num_channels, 1024)
        pieces = recording.pieces(self._size)
        if (first := next(pieces, None)) is None:
            raise ValueError(f"{recording.name} holds no samples: record it again")
        self._first_pass: Iterator[Piece] | None = chain([first], pieces)
        stated = None if first.frequency_hz is None else float(first.frequency_hz[0])
        self.carrier = frequency or stated
        if recording.kind == "sound":
            return
        in_metres |= positions is recording.positions_m
        if known and (positions is stored or (in_metres and known[0].wavelength != 1)):
            self._calibrated = self._calibrated or known[0]
            self._wavelength = known[0].wavelength
            self.unit = "wavelengths" if self._wavelength == 1 else "metres"
        elif self.carrier is None:
            check_unit(in_metres, speed)
            self.unit = "wavelengths"

    def pieces(self) -> Iterator[Piece]:
        """From the start, with the frequency that was given in place of the file's."""
        pieces, self._first_pass = self._first_pass or self.recording.pieces(self._size), None
        for samples, hertz in pieces:
            rows = 1 if self.recording.kind == "covariance" else len(samples)
            yield Piece(samples, np.full(rows, self._frequency) if self._frequency else hertz)

    def wavelengths(self, piece: Piece) -> np.ndarray:
        """(T,) in the positions' unit."""
        if self.unit == "metres" and piece.frequency_hz is not None:
            return (self.speed or SPEED_OF_LIGHT) / piece.frequency_hz
        return np.full(len(piece.samples), self._wavelength)

    def _array(self, wavelength: float) -> Array:
        array = Array(
            self.positions,
            wavelength,
            azimuth_range=self.view.azimuth,
            elevation_range=self.view.elevation,
        )
        return array if self._calibrated is None else with_calibration(array, self._calibrated)


def check_wave(frequency: float | None, speed: float | None) -> None:
    """Refuse a frequency or a speed that no wave has."""
    for flag, value in (("--frequency", frequency), ("--speed", speed)):
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{flag} must be positive and finite, got {value}")


def check_unit(in_metres: bool, speed: float | None) -> None:
    """Without a frequency, lengths must be in wavelengths."""
    if in_metres:
        raise ValueError("the positions are lengths, and not in wavelengths: add --frequency HZ")
    if speed is not None:
        raise ValueError("--speed needs a frequency: add --frequency HZ")


def _first(ranges: Iterable[Limits | None]) -> Limits | None:
    return next(filter(None, ranges), None)


def _given(
    layout: Layout | None, source: Source, reading: dict[str, Any]
) -> tuple[np.ndarray | None, bool]:
    """The positions, and whether their file says that they are in metres."""
    if layout is None or isinstance(layout, Array):
        return None if layout is None else layout.positions, False
    if not isinstance(layout, str | os.PathLike):
        return as_positions(layout), False
    rows = position_rows(layout)
    return rows.settled(layout, partial(_fits, source, reading)), rows.has_unit


def _fits(source: Source, reading: dict[str, Any], sensors: int) -> bool:
    if "-" in (source, *(map(str, source) if isinstance(source, list | tuple) else ())):
        return False  # standard input cannot be tried twice
    try:
        _opened(source, sensors, reading)
    except ValueError:
        return False
    return True


def _opened(source: Source, sensors: int | None, reading: dict[str, Any]) -> Recording:
    if not isinstance(source, Recording):
        return open_recording(source, sensors=sensors, **reading)
    if reading:
        raise ValueError(f"the recording is open already: give {min(reading)} to open_recording")
    if sensors not in (None, source.num_channels):
        raise ValueError(
            f"{source.name} has {source.num_channels} channels for {sensors} sensors: check the "
            "array, or choose channels in open_recording"
        )
    return source
