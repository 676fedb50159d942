"""The flags that describe an array and how to read a file, which commands take as groups."""

import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from jade_torch.cli import options as o
from jade_torch.cli.options import parse_measure, reading
from jade_torch.names import FREQUENCIES, LENGTHS, SPEED_OF_LIGHT, measured

if TYPE_CHECKING:
    import numpy as np

    from jade_torch.model.array import Array

Command = Callable[..., None]


def with_flag_groups(before: dict[str, str] | None = None) -> Callable[[Command], Command]:
    """Show typer each dataclass parameter as its fields, and give the command the dataclass.

    `before` moves flags in the help, each to just above another.
    """

    def decorate(command: Command) -> Command:
        own = inspect.signature(command).parameters
        groups = {name: own[name].annotation for name in own if is_dataclass(own[name].annotation)}
        members = {name: inspect.signature(group).parameters for name, group in groups.items()}
        flags = [flag for name in own for flag in members.get(name, {name: own[name]}).values()]
        for moved, other in (before or {}).items():
            names = [flag.name for flag in flags]
            flags.insert(names.index(other), flags.pop(names.index(moved)))

        @wraps(command)
        def run(**given: Any) -> None:
            for name, group in groups.items():
                given[name] = group(**{member: given.pop(member) for member in members[name]})
            command(**given)

        shown = [flag.replace(kind=flag.KEYWORD_ONLY) for flag in flags]
        run.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
        run.__annotations__ = {flag.name: flag.annotation for flag in shown}
        return run

    return decorate


# The flags that describe the array, for every command that takes one.


@dataclass(frozen=True)
class ArrayFlags:
    """Each field is a flag."""

    uca: Annotated[int | None, o.array(metavar="N", help="A uniform ring of N sensors.")] = None
    radius: Annotated[str | None, o.array(metavar="R", help="The ring's: 0.5, or 46mm.")] = None
    first_angle: Annotated[float, o.array(help="The azimuth of the ring's first sensor.")] = 0.0
    clockwise: Annotated[bool, o.array("--clockwise", help="The ring is numbered clockwise.")] = (
        False
    )
    ula: Annotated[
        int | None, o.array(metavar="N", help="A uniform line of N sensors, numbered along +y.")
    ] = None
    spacing: Annotated[str | None, o.array(metavar="D", help="Between the line's sensors.")] = None
    positions: Annotated[
        Path | None,
        o.array(metavar="FILE", help="x,y or x,y,z of each sensor: CSV, npy, mat, xml or cfg."),
    ] = None
    directivity: Annotated[
        float | None, o.array(metavar="B", help="Of sensors that face outward: 0.5 is a cardioid.")
    ] = None
    distance: Annotated[
        str | None,
        o.array(
            metavar="R", help="Of near sources, from the centre. A span, as 0.3,inf, measures each."
        ),
    ] = None
    frequency: o.Frequency = None
    speed: o.Speed = None
    azimuth_range: o.AzimuthRange = None
    elevation_range: o.ElevationRange = None

    def __post_init__(self) -> None:
        is_ring = self.uca is not None or self.radius is not None
        is_line = self.ula is not None or self.spacing is not None
        if is_ring + is_line + bool(self.positions) > 1:
            raise ValueError(
                "give only one array: --uca and --radius, --ula and --spacing, or --positions"
            )
        if is_line and None in (self.ula, self.spacing):
            raise ValueError("a line needs both --ula N and --spacing D")
        if is_ring and None in (self.uca, self.radius):
            raise ValueError("a ring needs both --uca N and --radius R")
        if not is_ring and (self.first_angle or self.clockwise):
            raise ValueError(
                "--first-angle and --clockwise describe a ring: drop them, or give the array as "
                "--uca and --radius"
            )

    @property
    def ranges(self) -> dict[str, Any]:
        """The field of view, as keywords of `Array`."""
        return {
            "azimuth_range": o.parse_pair(self.azimuth_range, "--azimuth-range"),
            "elevation_range": o.parse_pair(self.elevation_range, "--elevation-range"),
        }

    @property
    def keywords(self) -> dict[str, Any]:
        """The wave, the response and the view, as keywords of `estimate_recording`."""
        wave = {"frequency": self.hertz, "speed": self.speed, "in_metres": self.in_metres}
        return wave | {"directivity": self.directivity, "distance": self.span} | self.ranges

    @property
    def hertz(self) -> float | None:
        """The frequency."""
        return o.parse_measure(self.frequency, FREQUENCIES, "--frequency")

    @property
    def span(self) -> float | list[float] | None:
        """The distance, or its two ends."""
        ends = None if self.distance is None else measured(self.distance, LENGTHS, "--distance")[0]
        return ends[0] if ends and not ends[1:] else ends

    @property
    def in_metres(self) -> bool:
        """Whether any length has a unit."""
        lengths = {"--radius": self.radius, "--spacing": self.spacing, "--distance": self.distance}
        return any(measured(text, LENGTHS, flag)[1] for flag, text in lengths.items() if text)

    def layout(self) -> "np.ndarray | Path | None":
        """The ring's or the line's positions, or the file of them, if the flags give any."""
        from jade_torch.model.geometry import line_positions, ring_positions

        radius = o.parse_measure(self.radius, LENGTHS, "--radius")
        spacing = o.parse_measure(self.spacing, LENGTHS, "--spacing")
        if self.uca is not None and radius is not None:
            return ring_positions(self.uca, radius, self.first_angle, self.clockwise)
        if self.ula is not None and spacing is not None:
            return line_positions(self.ula, spacing)
        return self.positions

    def simulated_array(self, calibration: Path | None) -> "Array":
        """The array to simulate; by default the calibration's, or else the paper's ring."""
        from jade_torch.model.array import Array, described, with_calibration, with_view_of
        from jade_torch.model.array_file import load_calibration
        from jade_torch.toolkit.readers.coordinates import position_rows
        from jade_torch.toolkit.recordings.opening import check_lengths, check_unit, check_wave

        check_wave(self.hertz, self.speed)
        points, in_metres = self.layout(), self.in_metres
        if isinstance(points, Path):
            rows = position_rows(points)
            if self.hertz:
                check_lengths(rows, points)
            points, in_metres = rows.settled(points), in_metres or rows.has_unit
        if self.hertz is None:
            check_unit(in_metres, self.speed)
        wavelength = self.hertz and (self.speed or SPEED_OF_LIGHT) / self.hertz
        calibrated = load_calibration(calibration) if calibration else None
        if points is not None:
            array = Array(points, wavelength or 1.0, **self.ranges)
        elif calibrated is None:
            array = Array.uca(16, radius=1.0, **self.ranges)
        else:
            # A calibration in wavelengths holds at whatever frequency it was made.
            length = (
                wavelength if wavelength and calibrated.wavelength != 1 else calibrated.wavelength
            )
            array = Array(calibrated.positions, length, **self.ranges)
        if calibrated is not None:
            array = with_view_of(with_calibration(array, calibrated), calibrated)
        return described(array, self.directivity, self.span)


# The flags that say how to read a file, for every command that reads one.

_MOST_CHANNELS = 4096


@dataclass(frozen=True)
class SampleFlags:
    """The flags for reading snapshots and sound, each also a keyword of `open_recording`."""

    input_format: Annotated[
        str | None,
        reading(help="npy, npz, mat, hdf5, pt, csv, wav, flac, sound, sigmf, kraken or raw."),
    ] = None
    variable: Annotated[str | None, reading(help="The variable that holds the data.")] = None
    channels: Annotated[
        str | None,
        reading(metavar="LIST", help="Channels to use, from 0, in order: 1-4 or 0,2,1,3."),
    ] = None
    num_channels: Annotated[
        int | None, reading(help="In the file, if --channels leaves some out.")
    ] = None
    sensor_axis: Annotated[
        str | None, reading(metavar="AXIS", help="rows, columns, an axis from 0, or two as in 0,1.")
    ] = None
    iq: Annotated[
        Literal["pairs", "blocks"] | None,
        reading(help="Real columns are I,Q pairs, or all the I and then all the Q."),
    ] = None
    conjugate: Annotated[
        bool, reading("--conjugate", help="The data has the opposite phase sign.")
    ] = False
    sample_type: Annotated[
        str | None,
        reading(metavar="TYPE", help="Of raw samples: cf32_le, ci16_le, cu8, ri16_le, …"),
    ] = None
    sample_rate: Annotated[
        str | None,
        reading(
            metavar="HZ", help="Where the file has none. Real samples with a rate are a sound."
        ),
    ] = None

    @property
    def keywords(self) -> dict[str, Any]:
        """The flags as keyword arguments of `open_recording`."""
        keywords = asdict(self) | {"channels": _parse_channels(self.channels)}
        keywords["sample_rate"] = parse_measure(self.sample_rate, FREQUENCIES, "--sample-rate")
        keywords["file_format"] = keywords.pop("input_format")
        return keywords


@dataclass(frozen=True)
class RecordingFlags(SampleFlags):
    """The flags for reading any recording, a covariance included."""

    covariance: Annotated[
        bool, reading("--covariance", help="The data is a covariance, or a stack of them.")
    ] = False


def _parse_channels(text: str | None) -> list[int] | None:
    """Channel numbers and inclusive ranges, which may run downward: "0,4-2" is 0, 4, 3, 2."""
    if text is None:
        return None
    channels: list[int] = []
    for part in text.split(","):
        ends = [end.strip() for end in part.split("-")]
        if len(ends) > 2 or not all(e.isdecimal() and int(e) < _MOST_CHANNELS for e in ends):
            raise ValueError(f"--channels takes numbers from 0, as in 1-4 or 0,2,1,3; got {text!r}")
        first, last = int(ends[0]), int(ends[-1])
        step = 1 if last >= first else -1
        channels += range(first, last + step, step)
    return channels
