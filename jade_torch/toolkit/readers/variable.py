"""Stored arrays that are read a few rows at a time."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from jade_torch.toolkit.readers.errors import Refusal
from jade_torch.toolkit.readers.layout import IqLayout
from jade_torch.toolkit.readers.recording import spans

_NUMBERS = np.ndarray, np.number, int, float
# Gives the part of an array that one slice for each axis selects.
Slicer = Callable[[tuple[slice, ...]], np.ndarray]


@dataclass(frozen=True)
class Variable:
    """A numeric array in a file, which offers slices, or a stream of rows, or both.

    Attributes:
        shape: At least two axes; a vector is one row.
        is_complex: Whether the values are.
        opened: Opens the file for slicing.
        streamed: Given a size, yields (≤ size, shape[-1]) blocks, with the leading axes flattened.
        sensors_last: Whether the format says that the last axis is the sensors'.
        is_hollow: Whether the file declares the array without holding its values.
        is_matlab: Whether the file is MATLAB's, whose users give each sensor a column.
    """

    shape: tuple[int, ...]
    is_complex: bool
    opened: Callable[[], AbstractContextManager[Slicer]] | None = None
    streamed: Callable[[int], Iterator[np.ndarray]] | None = None
    sensors_last: bool = False
    is_hollow: bool = False
    is_matlab: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        return "×".join(map(str, self.shape))

    def load(self) -> np.ndarray:
        """The whole array."""
        blocks = list(self.rows(4096)) if self.size else [np.empty(0)]
        return np.concatenate(blocks).reshape(self.shape)

    def rows(self, size: int, axes: tuple[int, ...] | None = None) -> Iterator[np.ndarray]:
        """Blocks of at most `size` rows. A row runs over `axes`, by default the last."""
        order = tuple(range(len(self.shape)))
        axes = axes or order[-1:]
        width = math.prod(self.shape[axis] for axis in axes)
        if self.streamed and axes == order[-len(axes) :]:
            for block in self.streamed(size * width // self.shape[-1]):
                yield block.reshape(-1, width)
            return
        others = [axis for axis in order if axis not in axes]
        with self.opened() if self.opened else nullcontext(self.load().__getitem__) as part:
            for key in _slices(self.shape, others, size):
                yield part(key).transpose(*others, *axes).reshape(-1, width)

    def paired(self, layout: IqLayout) -> "Variable":
        """The complex array whose I and Q parts lie along this one's last axis."""
        *leading, width = self.shape
        if width % 2:
            raise Refusal(f"has {width} columns, and `iq=` needs an even number; remove the extra")
        separate_axis = width == 2 and len(leading) > 1  # (T, N, 2)
        shape = tuple(leading) if separate_axis else (*leading, width // 2)

        def rows(size: int) -> Iterator[np.ndarray]:
            for block in self.rows(size, (len(shape) - 1, len(shape)) if separate_axis else None):
                if layout == "blocks" and not separate_axis:
                    block = np.stack(np.hsplit(block, 2), axis=-1)
                yield np.ascontiguousarray(block, np.float64).view(complex).reshape(-1, shape[-1])

        return Variable(shape, True, streamed=rows, sensors_last=self.sensors_last)


Variables = Mapping[str, Variable]


def in_memory(array: np.ndarray) -> Variable:
    array = np.atleast_2d(array)
    return Variable(array.shape, np.iscomplexobj(array), lambda: nullcontext(array.__getitem__))


def numeric_fields(fields: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Variable]]:
    """The numbers and arrays in a mapping, with those of one inside it named `outer.inner`."""
    for name, value in fields.items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            value = dict(zip(value.dtype.names, value.item(), strict=True))
        if isinstance(value, Mapping):
            yield from numeric_fields(value, f"{prefix}{name}.")
        elif isinstance(value, _NUMBERS) and np.asarray(value).dtype.kind in "iufc":
            yield f"{prefix}{name}", in_memory(np.asarray(value))


def _slices(shape: tuple[int, ...], axes: list[int], size: int) -> Iterator[tuple[slice, ...]]:
    """Keys that walk over `axes` in order, and take at most `size` of their entries each."""
    key, sizes = [slice(None)] * len(shape), [shape[axis] for axis in axes]
    if not axes:
        yield tuple(key)
        return
    cut = next(n for n in range(len(axes)) if math.prod(sizes[n + 1 :]) <= size)
    for index in np.ndindex(*sizes[:cut]):
        for axis, at in zip(axes, index, strict=False):
            key[axis] = slice(at, at + 1)
        for first, count in spans(0, sizes[cut], size // math.prod(sizes[cut + 1 :])):
            key[axes[cut]] = slice(first, first + count)
            yield tuple(key)
