"""Samples that a program holds: one array, or blocks that follow each other."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from jade_torch.toolkit.readers.errors import Passing, Refusal
from jade_torch.toolkit.readers.layout import Layout
from jade_torch.toolkit.readers.matrices import from_variables
from jade_torch.toolkit.readers.recording import Piece, Recording
from jade_torch.toolkit.readers.variable import Variable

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
    """One for each block that is not empty, if all are alike."""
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
    """Of numbers; an array of names or of objects is an iterable like any other."""
    return hasattr(values, "shape") and getattr(values.dtype, "kind", "f") not in "UO"


def _variable(values: Any) -> Variable:
    """Only the rows that are being read are copied, or fetched from a device."""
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
