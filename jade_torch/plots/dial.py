"""How a figure reads out azimuths."""

from typing import NamedTuple, TypeVar

import numpy as np

Angles = TypeVar("Angles", float, np.ndarray)


class Dial(NamedTuple):
    """Azimuths, or compass bearings if `heading` gives that of +x. All are in degrees."""

    heading: float | None = None
    signed: bool = False  # whether azimuths run from −180; bearings never do

    @property
    def name(self) -> str:
        """Of what it reads."""
        return "azimuth" if self.heading is None else "compass bearing"

    @property
    def middle(self) -> float:
        """Of the range of its readings."""
        return 0.0 if self.signed and self.heading is None else 180.0

    def read(self, azimuth: np.ndarray, middle: float | None = None) -> np.ndarray:
        """The readings (...) of azimuths (...), within half a turn of `middle`."""
        reading = azimuth if self.heading is None else self.heading - azimuth
        return _about(reading, self.middle if middle is None else middle)

    def azimuth(self, reading: np.ndarray) -> np.ndarray:
        """Undo `read`, but for whole turns."""
        return reading if self.heading is None else self.heading - reading

    def text(self, reading: float) -> str:
        """A reading as a tick's label, brought into the dial's range."""
        shown = reading if abs(reading - self.middle) <= 180 else _about(reading, self.middle)
        return f"{shown:zg}".replace("-", "\N{MINUS SIGN}")


def _about(angle: Angles, middle: float) -> Angles:
    return (angle - middle + 180) % 360 + middle - 180
