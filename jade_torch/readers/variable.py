"""Stored arrays that are read a few rows at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Literal

import numpy as np
from numpy.typing import DTypeLike

from jade_torch.readers.errors import TRUNCATED, Refusal
from jade_torch.readers.recording import spans

IqLayout = Literal["pairs", "blocks"]
Blocks = Callable[[int], Iterator[np.ndarray]]


@dataclass(frozen=True)
class Variable:
    """A numeric array in a file.

    Attributes:
        shape: At least two axes; a vector is one row.
        is_complex: Whether the values are.
        rows: Given a size, yields (≤ size, shape[-1]) blocks, with the leading axes flattened.
        columns: The same for a matrix's transpose, where the format can stream it.
        sensors_last: Whether the format says that the last axis is the sensors'.
    """

    shape: tuple[int, ...]
    is_complex: bool
    rows: Blocks
    columns: Blocks | None = None
    sensors_last: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def load(self) -> np.ndarray:
        """The whole array."""
        blocks = list(self.rows(4096)) if self.size else [np.empty(0)]
        return np.concatenate(blocks).reshape(self.shape)

    def transposed(self) -> "Variable":
        columns = self.columns or (lambda size: in_memory(self.load().T).rows(size))
        return Variable(self.shape[::-1], self.is_complex, columns, self.rows)

    def paired(self, layout: IqLayout) -> "Variable":
        """The complex array whose I and Q parts lie along this one's last axis."""
        *leading, width = self.shape
        if width % 2:
            raise Refusal(f"has {width} columns, and --iq needs an even number; remove the extra")
        separate_axis = width == 2 and len(leading) > 1  # (T, N, 2)
        shape = tuple(leading) if separate_axis else (*leading, width // 2)

        def rows(size: int) -> Iterator[np.ndarray]:
            for block in self.rows(size * shape[-1] if separate_axis else size):
                if layout == "blocks":
                    block = np.stack(np.hsplit(block, 2), axis=-1)
                yield join_iq(block).reshape(-1, shape[-1])

        return Variable(shape, True, rows, sensors_last=self.sensors_last)


def from_array(get: Callable[[], np.ndarray]) -> Variable:
    """Wrap the array that `get` returns, asking anew for each block so no mapping stays open."""

    def blocks(view: Callable[[], np.ndarray]) -> Blocks:
        def read(size: int) -> Iterator[np.ndarray]:
            leading = view().shape[:-1]
            for first, count in spans(0, math.prod(leading), size):
                yield view()[np.unravel_index(np.arange(first, first + count), leading)]

        return read

    array = np.atleast_2d(get())
    rows, columns = blocks(lambda: np.atleast_2d(get())), blocks(lambda: np.atleast_2d(get()).T)
    return Variable(array.shape, np.iscomplexobj(array), rows, columns)


def in_memory(array: np.ndarray) -> Variable:
    return from_array(lambda: array)


def join_iq(values: np.ndarray) -> np.ndarray:
    """Real (..., 2N), with I before Q, to complex128 (..., N)."""
    return np.ascontiguousarray(values, dtype=np.float64).view(np.complex128)


def read_values(file: IO[bytes], dtype: DTypeLike, count: int) -> np.ndarray:
    """The next `count` values of a binary file."""
    num_bytes = count * np.dtype(dtype).itemsize
    data = file.read(num_bytes)
    if len(data) < num_bytes:
        raise Refusal(TRUNCATED)
    return np.frombuffer(data, dtype)
