"""Bare little-endian complex64, one file per channel, as GNU Radio's File Sink writes it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jade_torch.readers.errors import Refusal, first_bytes
from jade_torch.readers.recording import Piece, Recording, side_by_side, spans
from jade_torch.readers.variable import read_values

SUFFIXES = (".cf32", ".fc32", ".c64", ".cfile", ".iq", ".raw", ".bin", ".dat")
SAMPLE = np.dtype("<c8")


def read(*paths: Path) -> Recording:
    return side_by_side(_open, paths)


def _open(path: Path) -> Recording:
    head = first_bytes(path)
    if len(head) >= 32 and head.isascii() and b"".join(head.split()).decode().isprintable():
        raise Refusal("is text, not raw samples; pass --input-format csv")
    length, remainder = divmod(path.stat().st_size, SAMPLE.itemsize)
    if remainder:
        raise Refusal("ends inside a sample; copy it again, and check that it is complex64")
    # Integers and doubles, read as float32, scatter over its whole range.
    magnitudes = np.abs(np.frombuffer(head, "<f4"))
    if np.mean((magnitudes > 1e30) | ((magnitudes > 0) & (magnitudes < 1e-30))) > 0.05:
        raise Refusal("does not look like complex64; convert it, or describe it in SigMF")

    def pieces(size: int) -> Iterator[Piece]:
        with path.open("rb") as file:
            for _, count in spans(0, length, size):
                yield Piece(read_values(file, SAMPLE, count)[:, None])

    return Recording("snapshots", 1, length, pieces)
