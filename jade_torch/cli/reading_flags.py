"""The flags that say how to read a file, for every command that reads one."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any, Literal

from jade_torch.cli.options import parse_measure, reading
from jade_torch.units import FREQUENCIES

_MOST_CHANNELS = 4096


@dataclass(frozen=True)
class SampleFlags:
    """Those for snapshots and sound. Each is a flag, and a keyword of `open_recording`."""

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
        """For `open_recording`."""
        keywords = asdict(self) | {"channels": _parse_channels(self.channels)}
        keywords["sample_rate"] = parse_measure(self.sample_rate, FREQUENCIES, "--sample-rate")
        keywords["file_format"] = keywords.pop("input_format")
        return keywords


@dataclass(frozen=True)
class RecordingFlags(SampleFlags):
    """With that for a covariance too."""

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
