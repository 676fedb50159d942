"""What the user says about a file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from jade_torch.toolkit.readers.errors import Refusal

IqLayout = Literal["pairs", "blocks"]
SensorAxis = str | int | Sequence[int]


@dataclass(frozen=True)
class Layout:
    """The fields are those of `open_recording`."""

    sensors: int | None = None
    channels: Sequence[int] | None = None
    variable: str | None = None
    sensor_axis: SensorAxis | None = None
    iq: IqLayout | None = None
    covariance: bool = False
    sample_rate: float | None = None
    sample_type: str | None = None
    num_channels: int | None = None

    def __post_init__(self) -> None:
        if self.iq not in (None, *get_args(IqLayout)):
            raise Refusal(f"`iq=` cannot be {self.iq!r}; give pairs or blocks")
        if self.channels is not None and len(set(self.channels)) < max(len(self.channels), 2):
            raise Refusal("`channels=` is too short or has a repeat; name two or more, once each")
        if self.sample_rate is not None and not 0 < self.sample_rate < math.inf:
            raise Refusal(f"`sample_rate=` cannot be {self.sample_rate}; give a positive one in Hz")
        if self.num_channels is not None and not 0 < self.num_channels <= 4096:
            raise Refusal(f"`num_channels=` cannot be {self.num_channels}; give 1 to 4096")

    def axes(self, shape: tuple[int, ...]) -> tuple[int, ...] | None:
        """The axes of an array that `sensor_axis` names, if it is given."""
        named = self.sensor_axis
        if named is None:
            return None
        if named == "rows" and len(shape) > 2:
            raise Refusal(f"has {len(shape)} axes; give `sensor_axis=` as a number, from 0")
        try:
            text = {"rows": "0", "columns": "-1"}.get(str(named), str(named))
            axes = [range(len(shape))[int(n)] for n in text.strip("()[],").split(",")]
        except (ValueError, IndexError):
            axes = []
        if not 0 < len(set(axes)) == len(axes):
            raise Refusal(
                f"`sensor_axis=` cannot be {named!r}; give rows or columns, or axes from 0 to "
                f"{len(shape) - 1} as in 1 or 0,1"
            )
        return tuple(axes)
