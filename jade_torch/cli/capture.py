"""A recording together with the array that made it."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jade_torch.cli.geometry import Geometry, with_calibration
from jade_torch.cli.options import note
from jade_torch.model.array import Array
from jade_torch.model.array_file import load_calibration
from jade_torch.readers import open_recording
from jade_torch.solver.weights import load_weights


class Capture:
    """Opens `files`, and settles their geometry: flags first, the file, a calibration, weights.

    Attributes:
        recording: the samples.
        positions: (N, 2) or (N, 3).
        unit: of the positions, "metres" or "wavelengths".
        ranges: the field of view, as keywords of `Array`.
    """

    def __init__(
        self,
        files: Sequence[Path],
        geometry: Geometry,
        calibration: Path | None = None,
        weights: Path | None = None,
        **reading: Any,
    ) -> None:
        self._geometry = geometry
        self._calibrated = load_calibration(calibration) if calibration else None
        given, trained = geometry.points(), load_weights(weights).array if weights else None
        remembered = self._calibrated or trained
        self.ranges = {
            name: limits or getattr(self._calibrated, name, None) or getattr(trained, name, None)
            for name, limits in geometry.ranges.items()
        }
        stored = None if remembered is None else remembered.positions
        sensors = next((len(points) for points in (given, stored) if points is not None), None)
        self.recording = open_recording(files, sensors=sensors, **reading)
        for text in self.recording.notes:
            note(f"note: {text}")

        in_file = self.recording.positions_m
        positions = next((p for p in (given, in_file, stored) if p is not None), None)
        if positions is None:
            raise ValueError(
                f"{files[0]} does not say where its {self.recording.num_channels} sensors are: "
                "add --uca N --radius R, or --positions CSV"
            )
        self.positions, self.unit, self._fixed_wavelength = positions, "metres", None
        if self.recording.kind == "sound":
            return
        if remembered is not None and positions is stored:
            self._calibrated, self._fixed_wavelength = remembered, remembered.wavelength
            self.unit = "wavelengths" if self._fixed_wavelength == 1 else "metres"
        elif geometry.wavelength(next(self.recording.pieces(1)).frequency_hz) is None:
            if positions is in_file:
                raise ValueError(f"{files[0]} gives positions in metres: add --frequency HZ")
            self.unit = "wavelengths"

    def pieces(self, size: int = 1024) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Snapshots (T, N), or a covariance, with their wavelengths in the positions' unit."""
        for samples, frequency_hz in self.recording.pieces(size):
            known = self._geometry.wavelength(frequency_hz) if self.unit == "metres" else None
            wavelength = (self._fixed_wavelength or 1.0) if known is None else known
            yield samples, np.broadcast_to(wavelength, len(samples))

    def array(self, wavelength: float) -> Array:
        """The array at one wavelength, calibrated if it can be."""
        array = Array(self.positions, wavelength, **self.ranges)
        return array if self._calibrated is None else with_calibration(array, self._calibrated)
