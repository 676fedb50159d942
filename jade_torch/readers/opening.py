"""The one path from files to samples."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np

from jade_torch.readers.errors import Refusal, reading
from jade_torch.readers.matrices import Layout, SensorAxis, from_variables
from jade_torch.readers.recording import Piece, Recording
from jade_torch.readers.registry import FORMATS, identify
from jade_torch.readers.variable import IqLayout


def open_recording(
    paths: str | os.PathLike | Sequence[str | os.PathLike],
    *,
    sensors: int | None = None,
    variable: str | None = None,
    channels: Sequence[int] | None = None,
    sensor_axis: SensorAxis | None = None,
    iq: IqLayout | None = None,
    conjugate: bool = False,
    covariance: bool = False,
    file_format: str | None = None,
) -> Recording:
    """Open a recording without loading its samples.

    Args:
        paths: One file; or one per channel, in order; or KrakenSDR frames, in order.
        sensors: The array's size, which finds the sensor axis. Defaults to the file's geometry.
        variable: The variable that holds the data, in an npz or MAT file.
        channels: Zero-based channels to keep, in the array's order.
        sensor_axis: Whether each row or each column of a matrix is a sensor.
        iq: How real columns make complex ones: I0,Q0,I1,… or all I, then all Q.
        conjugate: Reverse the phase sign.
        covariance: The matrix is a covariance E[x xᴴ], not snapshots.
        file_format: A key of `FORMATS`, in place of the file's suffix.

    Raises:
        ValueError: With one line giving the file, the cause and the cure. So may `pieces`.
    """
    files = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(p) for p in paths]
    if not files:
        raise ValueError("no file given; name at least one")
    label = str(files[0]) if len(files) == 1 else f"{files[0]} and {len(files) - 1} more"
    selection = None if channels is None else list(channels)
    layout = Layout(sensors, selection, variable, sensor_axis, iq, covariance)
    with reading(label):
        _check(layout)
        source = _read(files, file_format and file_format.lower(), layout)
        keep = _kept_channels(source, layout)
        positions = _kept_positions(source, keep, sensors)

    def read(size: int) -> Iterator[Piece]:
        pieces = source.pieces(size)
        while True:
            # Entered for each piece, so that the caller's own warnings stay audible.
            with reading(label):
                if (piece := next(pieces, None)) is None:
                    return
                samples = piece.samples.take(keep, axis=1)
            if source.kind == "covariance":
                samples = samples[keep]
            if source.kind != "sound":
                single = samples.dtype.type is np.complex64
                samples = samples.astype(np.complex64 if single else np.complex128, copy=False)
            yield Piece(samples.conj() if conjugate else samples, piece.frequency_hz)

    notes = source.notes + _order_notes(files)
    return replace(source, num_channels=len(keep), positions_m=positions, notes=notes, _read=read)


def _check(layout: Layout) -> None:
    for flag, value, choices in (
        ("--sensor-axis", layout.sensor_axis, get_args(SensorAxis)),
        ("--iq", layout.iq, get_args(IqLayout)),
    ):
        if value not in (None, *choices):
            raise Refusal(f"{flag} cannot be {value!r}; give {' or '.join(choices)}")
    if layout.channels is not None and len(set(layout.channels)) < max(len(layout.channels), 2):
        raise Refusal("--channels is too short or has a repeat; name two or more, once each")


def _read(files: list[Path], declared: str | None, layout: Layout) -> Recording:
    names = set()
    for path in files:
        with reading(path):
            names.add(identify(path, declared))
    if len(names) > 1:
        raise Refusal(f"mix {' and '.join(sorted(names))}; give files of one format")
    (name,) = names
    if len(files) > 1 and not FORMATS[name].many_files:
        raise Refusal(f"a {name} file is a whole recording; give one at a time")
    content = FORMATS[name].read(*files)
    if not isinstance(content, Recording):
        return from_variables(content, layout)
    if layout.variable or layout.iq or layout.covariance or layout.sensor_axis:
        raise Refusal(
            f"{name} has a fixed layout; leave out --variable, --sensor-axis, --iq and --covariance"
        )
    return content


def _kept_channels(source: Recording, layout: Layout) -> list[int]:
    width = source.num_channels
    if width < 2:
        raise Refusal("has one channel, which gives no direction; give every sensor's data")
    keep = layout.channels or range(width)
    if not all(0 <= channel < width for channel in layout.channels or ()):
        raise Refusal(f"has {width} channels; give --channels between 0 and {width - 1}")
    if layout.sensors not in (None, len(keep)):
        raise Refusal(
            f"gives {len(keep)} channels for {layout.sensors} sensors; "
            "check --uca or --positions, or choose with --channels"
        )
    return list(keep)


def _kept_positions(source: Recording, keep: list[int], sensors: int | None) -> np.ndarray | None:
    positions = source.positions_m
    if positions is not None and len(positions) == source.num_channels:
        return positions[keep]
    if positions is None or sensors is not None:  # The caller has a geometry of its own.
        return None
    raise Refusal(
        f"has {len(positions)} positions for {source.num_channels} channels; "
        "give the geometry with --uca or --positions"
    )


def _order_notes(files: list[Path]) -> tuple[str, ...]:
    """Warn of a shell's order, in which ch10 comes before ch2."""
    names = [str(path) for path in files]
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), name) for name in names]
    if names == sorted(names) and padded != sorted(padded):
        return ("the files are read in the order given, which is not the order of their numbers",)
    return ()
