"""NumPy's .npy and .npz. Nothing is ever unpickled."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import IO, Literal, NamedTuple

import numpy as np
from numpy.lib.format import read_array_header_1_0, read_array_header_2_0, read_magic

from jade_torch.toolkit.readers.errors import TRUNCATED, Refusal
from jade_torch.toolkit.readers.foreign import is_sidecar
from jade_torch.toolkit.readers.recording import spans
from jade_torch.toolkit.readers.samples import read_exactly
from jade_torch.toolkit.readers.variable import Slicer, Variable, Variables


class Header(NamedTuple):
    shape: tuple[int, ...]
    order: Literal["C", "F"]
    dtype: np.dtype
    offset: int

    def part(self, file: Path | IO[bytes], key: tuple[slice, ...]) -> np.ndarray:
        """Mapped anew each time, so that what has been read does not stay in memory."""
        return np.array(np.memmap(file, self.dtype, "r", self.offset, self.shape, self.order)[key])


def read_npy(path: Path) -> Variables:
    with path.open("rb") as file:
        header = _header(file, path.stat().st_size)
    if header is None:
        return {}
    part: Slicer = partial(header.part, path)
    return {
        "snapshots": Variable(header.shape, header.dtype.kind == "c", lambda: nullcontext(part))
    }


def read_npz(path: Path) -> Variables:
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy") and not is_sidecar(member.filename):
                with archive.open(member) as file:
                    header = _header(file, member.file_size)
                if header:
                    variables[member.filename[:-4]] = _member(path, member.filename, header)
    return variables


def _header(file: IO[bytes], num_bytes: int) -> Header | None:
    """The header of a numeric array; None for text, objects and records."""
    is_first_version = read_magic(file) == (1, 0)
    parse = read_array_header_1_0 if is_first_version else read_array_header_2_0
    shape, fortran_order, dtype = parse(file)
    if dtype.kind not in "iufc":
        return None
    if min(shape, default=0) < 0 or file.tell() + math.prod(shape) * dtype.itemsize > num_bytes:
        raise Refusal(TRUNCATED)
    shape = (1,) * (2 - len(shape)) + shape
    return Header(shape, "F" if fortran_order else "C", dtype, file.tell())


def _member(path: Path, name: str, header: Header) -> Variable:
    @contextmanager
    def opened() -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            yield file

    def streamed(size: int) -> Iterator[np.ndarray]:
        *leading, width = header.shape
        with opened() as file:
            file.seek(header.offset)
            for _, count in spans(0, math.prod(leading), size):
                data = read_exactly(file, count * width * header.dtype.itemsize)
                yield np.frombuffer(data, header.dtype).reshape(count, width)

    @contextmanager
    def unpacked() -> Iterator[Slicer]:
        # A compressed member cannot be read across its grain, so it goes to disk first.
        with opened() as file, tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(file, copy)
            yield partial(header.part, copy)

    in_order = streamed if header.order == "C" else None
    is_complex = header.dtype.kind == "c"
    return Variable(header.shape, is_complex, unpacked, in_order, name == "snapshots.npy")
