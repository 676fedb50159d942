"""Binary samples, by SigMF's names for their types."""

import re
from collections.abc import Iterator
from io import BufferedIOBase
from typing import IO, Literal, NamedTuple

import numpy as np

from jade_torch.toolkit.readers.errors import TRUNCATED, Refusal

_NAME = re.compile(r"([cr])([iu]8|f32|f64|[iu]16|i24|[iu]32)(_le|_be)?")


class SampleType(NamedTuple):
    """How one sample of one channel is stored."""

    is_complex: bool
    kind: str  # f, i or u
    width: int  # bytes in each of I and Q
    order: str  # < or >
    spare_bits: int = 0  # at the top of a signed integer, which hold no part of it

    @classmethod
    def named(cls, name: str) -> "SampleType":
        """Parse a name such as cf32_le, cu8 or ri16_le. The default is little-endian."""
        if not (match := _NAME.fullmatch(name.lower())):
            raise Refusal(
                f"{name[:20]!r} is no datatype; give c or r, then f32, f64, i32, i24, i16, u32, "
                "u16, i8 or u8, then _le or _be, as in cf32_le, ci16_le, cu8 or ri16_le"
            )
        domain, number, order = match.groups()
        return cls(domain == "c", number[0], int(number[1:]) // 8, ">" if order == "_be" else "<")

    @property
    def size(self) -> int:
        """The size of one sample in bytes."""
        return self.width * (1 + self.is_complex)

    @property
    def kind_of_recording(self) -> Literal["snapshots", "sound"]:
        return "snapshots" if self.is_complex else "sound"

    def decode(self, data: bytes, num_channels: int) -> np.ndarray:
        """Interleaved rows (T, N), complex or float32, and perhaps read-only. Integers reach ±1."""
        width = self.width
        if width == 3:  # NumPy has no such integer, so each gets a low byte
            padding = (1, 0) if self.order == "<" else (0, 1)
            data = np.pad(np.frombuffer(data, "u1").reshape(-1, 3), [(0, 0), padding]).tobytes()
            width = 4
        values = np.frombuffer(data, f"{self.order}{self.kind}{width}")
        if self.spare_bits:
            values = values << self.spare_bits
        half = 2.0 ** (8 * width - 1)
        if self.kind == "i":
            values = values / half
        elif self.kind == "u":  # a receiver's zero lies between two codes, and a WAV's on one
            values = values / (half - 0.5 * self.is_complex) - 1
        if not self.is_complex:
            return values.astype(np.float32).reshape(-1, num_channels)
        single = values.dtype.itemsize == 4
        pairs = values.astype(np.float32 if single else np.float64, copy=False)
        return pairs.view(np.complex64 if single else np.complex128).reshape(-1, num_channels)

    def read(self, file: IO[bytes], count: int, num_channels: int) -> np.ndarray:
        """The next `count` rows of a file."""
        return self.decode(read_exactly(file, count * num_channels * self.size), num_channels)

    def rows(
        self, file: BufferedIOBase, num_channels: int, size: int, length: int | None = None
    ) -> Iterator[np.ndarray]:
        """Up to `size` rows at a time, as soon as they come, to `length` or the last whole one."""
        row, rest = num_channels * self.size, b""
        while length != 0 and (data := file.read1(row * min(size, length or size) - len(rest))):
            data = rest + data
            count = len(data) // row
            rest, length = data[count * row :], length and length - count
            if count:
                yield self.decode(data[: count * row], num_channels)


def read_exactly(file: IO[bytes] | BufferedIOBase, num_bytes: int) -> bytes:
    """The next bytes of a file, which must have them."""
    data = file.read(num_bytes)
    if len(data) < num_bytes:
        raise Refusal(TRUNCATED)
    return data
