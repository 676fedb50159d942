"""Options that several subcommands share."""

import math
import sys
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jade_torch.cli.console import as_flags
from jade_torch.names import FREQUENCIES, METHODS, measured

# Each makes an option in its own section of the help.
array, reading, signal, solving, scenes, training, output = (
    partial(Option, rich_help_panel=title)
    for title in ("Array", "Reading", "Band and time", "Method", "Scenes", "Training", "Output")
)

Calibration = Annotated[Path | None, array(help="A file from jade calibrate.")]
Frequency = Annotated[str | None, array(metavar="HZ", help="The carrier: 2.44e9, or 2.44GHz.")]
Speed = Annotated[
    float | None,
    array(metavar="M/S", help="The wave's speed.  [default: light's; 343 for a sound file]"),
]
AzimuthRange = Annotated[
    str | None,
    array(metavar="A,B", help="Sources lie counter-clockwise from A to B; 300,60 wraps."),
]
ElevationRange = Annotated[str | None, array(metavar="A,B", help="Sources lie from A up to B.")]

Band = Annotated[
    str | None,
    signal(metavar="LOW,HIGH", help="In Hz. For IQ samples, from the centre or absolute."),
]
RemoveDc = Annotated[bool, signal("--remove-dc", help="Subtract each channel's mean.")]
NumSnapshots = Annotated[int | None, reading(help="How many snapshots a covariance averages.")]

Files = Annotated[
    list[Path], Argument(metavar="FILE...", help="A recording, or one file per channel or frame.")
]

Method = Annotated[str, solving(help=f"{', '.join(METHODS)}.")]
Weights = Annotated[Path | None, solving(help="Your own weights for the method unrolled.")]
Device = Annotated[str, solving(help="cpu, cuda or cuda:N.")]
Seed = Annotated[int, scenes(min=0, help="Of the random scenes.")]
GainError = Annotated[float, scenes(help="Standard deviation of the sensors' gains, as a share.")]
PhaseError = Annotated[float, scenes(help="Standard deviation of the sensors' phases, in degrees.")]
LevelSpread = Annotated[float, scenes(help="Sources are weaker than the first by up to this, dB.")]

told: set[str] = set()  # by the command that is running


def note(text: str) -> None:
    """Tell the user something in one line, on standard error, with flags for arguments."""
    print("".join(c if c.isprintable() else " " for c in as_flags(text)), file=sys.stderr)


def tell_once(kind: str, text: str) -> None:
    """A note or a warning, unless the command has said it already as either."""
    if text not in told:
        told.add(text)
        note(f"{kind}: {text}")


def parse_numbers(text: str, flag: str) -> tuple[float, ...]:
    """Numbers that commas separate."""
    try:
        return tuple(float(part) for part in text.replace(",", " ").split())
    except ValueError:
        raise ValueError(f"{flag} takes numbers separated by commas, got {text!r}") from None


def parse_range(text: str, flag: str, units: dict[str, float] | None = None) -> tuple[float, float]:
    """LOW,HIGH, perhaps with one of these `units`."""
    ends = parse_numbers(text, flag) if units is None else measured(text, units, flag)[0]
    if len(ends) != 2 or not -math.inf < ends[0] <= ends[1] < math.inf:
        raise ValueError(f"{flag} takes two finite numbers as LOW,HIGH, got {text!r}")
    return ends[0], ends[1]


def parse_band(text: str) -> tuple[float, float]:
    """LOW,HIGH in Hz."""
    return parse_range(text, "--band", FREQUENCIES)


def parse_measure(text: str | None, units: dict[str, float], flag: str) -> float | None:
    """One length in metres, or frequency in Hz, if it has a unit."""
    if text is None:
        return None
    if len(values := measured(text, units, flag)[0]) != 1:
        raise ValueError(f"{flag} takes one number, with a point for decimals; got {text!r}")
    return values[0]


def parse_pair(text: str | None, flag: str) -> tuple[float, ...] | None:
    """A,B, in either order."""
    ends = None if text is None else parse_numbers(text, flag)
    if ends is not None and len(ends) != 2:
        raise ValueError(f"{flag} takes two numbers as A,B, got {text!r}")
    return ends
