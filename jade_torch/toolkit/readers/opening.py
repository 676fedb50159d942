"""The one path to samples, from files, from standard input or from memory."""

import io
import os
import re
import select
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jade_torch.toolkit.readers.errors import Passing, Refusal, reading
from jade_torch.toolkit.readers.matrices import Variable, from_variables
from jade_torch.toolkit.readers.recording import (
    IqLayout,
    Layout,
    Piece,
    Recording,
    SensorAxis,
    kept_channels,
    kept_positions,
    with_map,
)
from jade_torch.toolkit.readers.registry import FORMATS, by_content, check_options, identify


def follow_input(declared: str | None, layout: Layout) -> Recording:
    """What arrives on standard input, in the declared format or the one that it starts with."""
    if sys.stdin is None or sys.stdin.isatty():
        raise Refusal("is not a pipe; send samples to it, or name a file in place of -")
    stream = _Rewound(sys.stdin.buffer)
    if not stream.head:
        raise Refusal("is empty; check the program that writes to it")
    name = declared or by_content(stream.head) or "raw"
    follow = FORMATS[name].follow if name in FORMATS else None
    if follow is None:
        raise Refusal(f"takes raw samples, WAV or KrakenSDR frames; save {name} to a file first")
    if name == "raw" and not (declared or layout.sample_type):
        raise Refusal("is not WAV or KrakenSDR frames; for raw samples, give their `sample_type=`")
    check_options(name, layout)
    return follow(stream, layout)


class _Rewound(io.BufferedIOBase):
    """A stream whose first bytes have been looked at, and are still to be read."""

    def __init__(self, stream: Any) -> None:
        self._stream, self.head = stream, stream.read(4)

    def read1(self, size: int = -1) -> bytes:
        """Read all that has arrived, up to `size`, so that a lagging reader gets more at once."""
        taken, self.head = bytearray(self.head[:size]), self.head[size:]
        while len(taken) < size and (not taken or self._has_more()):
            if not (more := self._stream.read1(size - len(taken))):
                break
            taken += more
        return bytes(taken)

    def peek(self, size: int) -> bytes:
        """The next bytes, which stay to be read."""
        self.head += self._stream.read(max(size - len(self.head), 0))
        return self.head

    def _has_more(self) -> bool:
        try:
            return bool(select.select([self._stream], [], [], 0)[0])
        except OSError:  # Windows cannot ask this of a pipe.
            return False

    def read(self, size: Any = -1) -> bytes:
        taken, self.head = self.head[:size], self.head[size:]
        return taken + self._stream.read(size - len(taken))


# Samples that a program holds: one array, or blocks that follow each other.

IN_MEMORY = "the recording in memory"
_EXPECTED = "give paths, an array or a tensor (T, N), or an iterable of such blocks"


def paths_or_samples(source: Any) -> tuple[list[str | os.PathLike], Any]:
    """The paths that `source` names, or else its samples. An iterator loses nothing by the look."""
    if isinstance(source, str | os.PathLike):
        return [source], None
    if _is_array(source):
        return [], source
    if not isinstance(source, Iterable):
        raise ValueError(f"a {type(source).__name__} is no recording: {_EXPECTED}")
    rest = iter(source)
    if (first := next(rest, None)) is None:
        raise ValueError(f"no file given, and no samples: {_EXPECTED}")
    if isinstance(first, str | os.PathLike):
        return [first, *rest], None
    return [], source if isinstance(source, Sequence) else chain([first], rest)


def from_memory(samples: Any, layout: Layout) -> Recording:
    """An array is read as its file would be, and an iterator as standard input is."""
    if layout.variable or layout.sample_type:
        raise Refusal("is no file; leave out `variable=` and `sample_type=`")
    if _is_array(samples):
        return from_variables({"snapshots": _variable(samples)}, layout)
    if layout.covariance:
        raise Refusal("comes in blocks; stack covariances into one array (M, N, N)")
    if layout.sensor_axis is None:  # a short block must not be taken for its transpose
        layout = replace(layout, sensor_axis="columns")
    parts = _parts(samples, layout)
    if (first := next(parts, None)) is None:
        raise Refusal(f"holds no samples; {_EXPECTED}")
    is_kept, unread = isinstance(samples, Sequence), [chain([first], parts)]
    length = sum(part.length or 0 for part in unread.pop()) if is_kept else None

    def read(size: int) -> Iterator[Piece]:
        if not (is_kept or unread):
            raise Refusal("is an iterator that has been read; give a new one, or an array")
        for part in _parts(samples, layout) if is_kept else unread.pop():
            yield from part.pieces(size)

    return replace(first, length=length, _read=read)


def _parts(blocks: Iterable[Any], layout: Layout) -> Iterator[Recording]:
    """Make a part of each block that is not empty, if all are alike."""
    usual = None
    for index, block in enumerate(_own_errors(blocks)):
        if not (data := _variable(block)).size:
            continue
        part = from_variables({"snapshots": data}, layout)
        holds = f"{part.num_channels} channels of {part.kind}"
        if holds != (usual := usual or holds):
            raise Refusal(f"block {index} has {holds}, and the first {usual}; make them alike")
        yield part


def _own_errors(blocks: Iterable[Any]) -> Iterator[Any]:
    """What goes wrong in the caller's iterator is no fault of a format."""
    try:
        yield from blocks
    except Exception as error:
        raise Passing(error) from None


def _is_array(values: Any) -> bool:
    """Tell an array of numbers from one of names or objects, which is like any other iterable."""
    return hasattr(values, "shape") and getattr(values.dtype, "kind", "f") not in "UO"


def _variable(values: Any) -> Variable:
    """Wrap an array so that only the rows being read are copied, or fetched from a device."""
    values = values if _is_array(values) else np.asarray(values)
    while len(values.shape) < 2:
        values = values[None]
    if (kind := _on_host(values[:0]).dtype.kind) not in "iufc":
        raise Refusal(f"holds something other than numbers; {_EXPECTED}")

    def part(key: tuple[slice, ...]) -> np.ndarray:
        return _on_host(values[key])

    return Variable(tuple(values.shape), kind == "c", lambda: nullcontext(part), sensors_last=True)


def _on_host(values: Any) -> np.ndarray:
    """Masked values become gaps. A tensor is known by its methods, so as not to import torch."""
    if hasattr(values, "detach"):
        return (values.double() if values.is_floating_point() else values).numpy(force=True)
    if np.ma.is_masked(values):
        return values.astype(np.result_type(values, np.float32)).filled(np.nan)
    return np.asarray(values)


# The one path from files, or from memory, to samples.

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
