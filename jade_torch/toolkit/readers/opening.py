"""The one path from files, or from memory, to samples."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jade_torch.toolkit.readers.errors import Refusal, reading
from jade_torch.toolkit.readers.layout import IqLayout, Layout, SensorAxis
from jade_torch.toolkit.readers.matrices import from_variables
from jade_torch.toolkit.readers.memory import IN_MEMORY, from_memory, paths_or_samples
from jade_torch.toolkit.readers.pipe import follow_input
from jade_torch.toolkit.readers.recording import Piece, Recording
from jade_torch.toolkit.readers.registry import FORMATS, check_options, identify
from jade_torch.toolkit.readers.selection import kept_channels, kept_positions, with_map

STANDARD_INPUT = "standard input"


def open_recording(
    paths: str | os.PathLike | Sequence[str | os.PathLike] | ArrayLike | Iterable[ArrayLike],
    *,
    sensors: int | None = None,
    variable: str | None = None,
    channels: Sequence[int] | None = None,
    sensor_axis: SensorAxis | None = None,
    iq: IqLayout | None = None,
    conjugate: bool = False,
    covariance: bool = False,
    file_format: str | None = None,
    sample_rate: float | None = None,
    sample_type: str | None = None,
    num_channels: int | None = None,
    channel_map: Sequence[int] | None = None,
) -> Recording:
    """Open a recording without loading its samples.

    Args:
        paths: One file; or one per channel, in order; or KrakenSDR frames, in order; or "-" for
            standard input. Or the samples: an array or a tensor (T, N), or an iterable of them.
        sensors: The array's size, which finds the sensor axis. Defaults to the file's geometry.
        variable: The variable that holds the data, in a file that has several.
        channels: Zero-based channels to keep, in the array's order.
        sensor_axis: What each sensor is: "rows", "columns", an axis, or axes such as (0, 1).
        iq: How real columns make complex ones: I0,Q0,I1,… or all I, then all Q.
        conjugate: Reverse the phase sign.
        covariance: The data is a covariance E[x xᴴ], or a stack of them.
        file_format: A key of `FORMATS`, in place of the file's suffix.
        sample_rate: In Hz, in place of the file's. Real samples with a rate are a sound.
        sample_type: Of raw samples, by SigMF's name, such as "cf32_le", "cu8" or "ri16_le".
        num_channels: How many channels the file has, where `channels` leaves some out.
        channel_map: The default of `channels` if the file has them all, as a board's settings give
            it. A file of the array's channels alone is read as it is.

    Raises:
        ValueError: With one line giving the file, the cause and the cure. So may `pieces`.
    """
    given, held = paths_or_samples(paths)
    label, files = _label(given) if given else IN_MEMORY, [Path(path) for path in given]
    with reading(label):
        selection = None if channels is None else list(channels)
        layout = Layout(
            sensors,
            selection,
            variable,
            sensor_axis,
            iq,
            covariance,
            sample_rate,
            sample_type,
            num_channels,
        )
        mapped = None if channels is not None or channel_map is None else list(channel_map)
        declared = file_format and file_format.lower()
        if label == STANDARD_INPUT:
            source = follow_input(declared, layout)
        elif given:
            source = _read_mapped(partial(_read, files, declared), layout, mapped)
        elif declared:
            raise Refusal("is no file; leave out `file_format=`")
        else:  # an iterator has no second try, and its blocks need none
            retried = None if isinstance(held, Iterator) else mapped
            source = _read_mapped(partial(from_memory, held), layout, retried)
        layout, map_notes = with_map(source, layout, mapped)
        rate = sample_rate or source.sample_rate
        if source.kind == "sound" and rate is None:
            raise Refusal("holds real samples, which are a sound; give `sample_rate=HZ`")
        keep = kept_channels(source, layout)
        positions = kept_positions(source, keep, sensors)

    def read(size: int) -> Iterator[Piece]:
        pieces = source.pieces(size)
        while True:
            # Entered for each piece, so that the caller's own warnings stay audible.
            with reading(label):
                if (piece := next(pieces, None)) is None:
                    return
                is_whole = keep == [*range(source.num_channels)]  # a plain copy is much faster
                samples = (
                    np.array(piece.samples, order="C")
                    if is_whole
                    else piece.samples.take(keep, axis=1)
                )
            if source.kind == "covariance":
                samples = samples[keep]
            is_single = samples.dtype.type is np.complex64
            dtype = np.float32 if source.kind == "sound" else np.complex64 if is_single else complex
            samples = samples.astype(dtype, copy=False)
            yield Piece(samples.conj() if conjugate else samples, piece.frequency_hz)

    notes = source.notes + map_notes + (() if source._is_sorted else _order_notes(files))
    known = replace(source, num_channels=len(keep), positions_m=positions, sample_rate=rate)
    whole = (source, tuple(keep)) if len(set(keep)) < source.num_channels else None
    return replace(known, notes=notes, name=label, _whole=whole, _read=read)


def _label(paths: Sequence[str | os.PathLike]) -> str:
    """What to call these files in a message."""
    if len(paths) > 1:
        return f"{paths[0]} and {len(paths) - 1} more"
    return STANDARD_INPUT if str(paths[0]) == "-" else str(paths[0])


def _read(files: list[Path], declared: str | None, layout: Layout) -> Recording:
    names = set()
    for path in files:
        with reading(path):
            names.add(identify(path, declared or ("raw" if _is_bare(path, layout) else None)))
    if len(names) > 1:
        raise Refusal(f"mix {' and '.join(sorted(names))}; give files of one format")
    (name,) = names
    check_options(name, layout)
    read, variables = FORMATS[name].read, FORMATS[name].variables
    if read is not None:
        return read(files, layout)
    if len(files) > 1 or variables is None:
        raise Refusal(f"a {name} file is a whole recording; give one at a time")
    return from_variables(variables(files[0]), layout)


def _read_mapped(
    read: Callable[[Layout], Recording], layout: Layout, mapped: list[int] | None
) -> Recording:
    """An array of the sensors alone, or else a wider one that has the channels of the map."""
    try:
        return read(layout)
    except Refusal as refusal:
        if mapped:
            with suppress(Refusal):
                return read(replace(layout, channels=mapped))
        raise refusal from None


def _is_bare(path: Path, layout: Layout) -> bool:
    """Whether a sample type is all that says what a file is."""
    named = any(path.name.lower().endswith(entry.suffixes) for entry in FORMATS.values())
    return bool(layout.sample_type) and not named


def _order_notes(files: list[Path]) -> tuple[str, ...]:
    """Warn of a shell's order, in which ch10 comes before ch2."""
    names = [str(path) for path in files]
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), name) for name in names]
    if names == sorted(names) and padded != sorted(padded):
        return ("the files are read in the order given, which is not the order of their numbers",)
    return ()
