"""Options that several subcommands share."""

import math
import sys
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from jade_torch.names import METHODS

# Each makes an option in its own section of the help.
array, reading, signal, solving, scenes, training, output = (
    partial(Option, rich_help_panel=title)
    for title in ("Array", "Reading", "Band and time", "Method", "Scenes", "Training", "Output")
)

Uca = Annotated[int | None, array(metavar="N", help="A uniform ring of N sensors.")]
Radius = Annotated[float | None, array(help="The ring's radius.")]
FirstAngle = Annotated[float, array(help="The azimuth of the ring's first sensor.")]
Clockwise = Annotated[bool, array("--clockwise", help="The ring is numbered clockwise.")]
Positions = Annotated[
    Path | None,
    array(metavar="FILE", help="x,y or x,y,z of each sensor: CSV, npy, mat, xml or cfg."),
]
Frequency = Annotated[float | None, array(metavar="HZ", help="The carrier frequency.")]
Speed = Annotated[
    float | None,
    array(metavar="M/S", help="The wave's speed.  [default: light's; 343 for a sound file]"),
]
AzimuthRange = Annotated[
    str | None,
    array(metavar="A,B", help="Sources lie counter-clockwise from A to B; 300,60 wraps."),
]
ElevationRange = Annotated[str | None, array(metavar="A,B", help="Sources lie from A up to B.")]
Calibration = Annotated[Path | None, array(help="A file from jade calibrate.")]

Files = Annotated[
    list[Path], Argument(metavar="FILE...", help="A recording, or one file per channel or frame.")
]
InputFormat = Annotated[
    str | None,
    reading(help="npy, npz, mat, hdf5, pt, csv, wav, flac, sound, sigmf, kraken or raw."),
]
Variable = Annotated[str | None, reading(help="The variable that holds the data.")]
Channels = Annotated[
    str | None, reading(metavar="LIST", help="Channels to use, from 0, in order: 1-4 or 0,2,1,3.")
]
SensorAxis = Annotated[
    str | None, reading(metavar="AXIS", help="rows, columns, an axis from 0, or two as in 0,1.")
]
NumChannels = Annotated[int | None, reading(help="In the file, if --channels leaves some out.")]
SampleType = Annotated[
    str | None, reading(metavar="TYPE", help="Of raw samples: cf32_le, ci16_le, cu8, ri16_le, …")
]
Iq = Annotated[
    Literal["pairs", "blocks"] | None,
    reading(help="Real columns are I,Q pairs, or all the I and then all the Q."),
]
Conjugate = Annotated[bool, reading("--conjugate", help="The data has the opposite phase sign.")]

Method = Annotated[str, solving(help=f"{', '.join(METHODS)}.")]
Weights = Annotated[Path | None, solving(help="Your own weights for the method unrolled.")]
Device = Annotated[str, solving(help="cpu, cuda or cuda:N.")]
Seed = Annotated[int, scenes(min=0, help="Of the random scenes.")]
GainError = Annotated[float, scenes(help="Standard deviation of the sensors' gains, as a share.")]
PhaseError = Annotated[float, scenes(help="Standard deviation of the sensors' phases, in degrees.")]
LevelSpread = Annotated[float, scenes(help="Sources are weaker than the first by up to this, dB.")]

_MOST_CHANNELS = 4096


def note(text: str) -> None:
    """Tell the user something in one line, on standard error."""
    print("".join(c if c.isprintable() else " " for c in text), file=sys.stderr)


def parse_numbers(text: str, flag: str) -> tuple[float, ...]:
    """Numbers that commas separate."""
    try:
        return tuple(float(part) for part in text.replace(",", " ").split())
    except ValueError:
        raise ValueError(f"{flag} takes numbers separated by commas, got {text!r}") from None


def parse_range(text: str, flag: str) -> tuple[float, float]:
    """LOW,HIGH."""
    ends = parse_numbers(text, flag)
    if len(ends) != 2 or not -math.inf < ends[0] <= ends[1] < math.inf:
        raise ValueError(f"{flag} takes two finite numbers as LOW,HIGH, got {text!r}")
    return ends[0], ends[1]


def parse_pair(text: str | None, flag: str) -> tuple[float, ...] | None:
    """A,B, in either order."""
    ends = None if text is None else parse_numbers(text, flag)
    if ends is not None and len(ends) != 2:
        raise ValueError(f"{flag} takes two numbers as A,B, got {text!r}")
    return ends


def parse_channels(text: str | None) -> list[int] | None:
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
