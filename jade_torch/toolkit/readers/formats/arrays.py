"""Files of named arrays: NumPy, PyTorch, HDF5, MATLAB and Octave. Nothing is unpickled."""

import math
import pickle
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple

import numpy as np
from numpy.lib.format import read_array_header_1_0, read_array_header_2_0, read_magic

from jade_torch.toolkit.readers.errors import TRUNCATED, Refusal, is_sidecar
from jade_torch.toolkit.readers.matrices import (
    METADATA,
    Slicer,
    Variable,
    Variables,
    in_memory,
    leaf,
    numeric_fields,
)
from jade_torch.toolkit.readers.recording import spans
from jade_torch.toolkit.readers.samples import read_exactly
from jade_torch.toolkit.readers.table import read_text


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


# What `torch.save` wrote: a tensor, or dictionaries of them. Nothing else is unpickled.


def read_pytorch(path: Path) -> Variables:
    import torch

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            value = dict(enumerate(value))
        if isinstance(value, dict):
            return {name: plain(member) for name, member in value.items()}
        if isinstance(value, torch.Tensor):
            widened = value.to(torch.promote_types(value.dtype, torch.float32))
            return widened.numpy(force=True)
        return value

    try:
        with path.open("rb") as file:
            content = plain(torch.load(file, "cpu", weights_only=True))
    except pickle.UnpicklingError:
        raise Refusal(
            "is damaged, or holds objects that only a pickle could load; save tensors and plain "
            "numbers alone, with torch.from_numpy for NumPy arrays"
        ) from None
    return dict(numeric_fields(content if isinstance(content, dict) else {"snapshots": content}))


# Octave's text format, which its `save` writes by default, whatever the file is called.

START = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n", re.MULTILINE)
FIELD = re.compile(r"^[#%] (\w+):\s*(\d+)\s*$", re.MULTILINE)
COMMENT = re.compile(r"^[#%].*", re.MULTILINE)
NUMERIC = re.compile(r"(float |u?int\d+ )?(complex )?(scalar|matrix)")
TYPE = re.compile(r"[\w ]*(scalar|matrix|struct|cell|string|range|bool|function handle)")
RANGES, _LONGEST_RANGE = ("range", "double_range"), 2**25
PUNCTUATION = str.maketrans("(,)", "   ")
Block = tuple[str, str, str]  # a variable's name, type and text


def is_octave(head: bytes) -> bool:
    """Whether a file begins with comments, among which are a variable's name and type."""
    text = head.decode("utf-8-sig", "replace").replace("\r", "")
    start = START.search(text)
    if start is None or COMMENT.sub("", text[: start.start()]).strip():
        return False
    return bool(TYPE.fullmatch(start[2].strip()))


def read_octave(path: Path) -> Variables:
    _, *cells = START.split(read_text(path))
    blocks = zip(cells[::3], cells[1::3], cells[2::3], strict=True)
    return {name: value for block in blocks for name, value in _octave_variables(block, blocks)}


def range_of(base: float, limit: float, increment: float) -> Variable:
    """The row base:increment:limit. Without an increment, Octave stores its length as the limit."""
    steps = (limit - base) / increment * (1 + 1e-14) + 1 if increment else limit
    if not steps < _LONGEST_RANGE:
        return Variable((1, _LONGEST_RANGE), False, is_hollow=True)
    return replace(in_memory(base + increment * np.arange(max(int(steps), 0))), is_matlab=True)


def _octave_variables(block: Block, following: Iterator[Block]) -> list[tuple[str, Variable]]:
    """The numeric arrays in a block, with those that follow as its members."""
    name, kind, text = block[0].strip(), block[1].strip(), block[2]
    fields = {key: int(value) for key, value in FIELD.findall(text)}
    if kind in RANGES:
        base, end, step = map(float, COMMENT.sub("", text).split()[:3])
        return [(name, range_of(base, end, step))]
    if not (NUMERIC.fullmatch(kind) or kind in ("scalar struct", "struct", "class", "cell")):
        return []
    cells = COMMENT.sub("", text).translate(PUNCTUATION).split()
    ndims = fields.get("ndims", 0)
    shape = [*map(int, cells[:ndims])] or [fields.get("rows", 1), fields.get("columns", 1)]
    if NUMERIC.fullmatch(kind):
        values = np.array(["nan" if cell == "NA" else cell for cell in cells[ndims:]], float)
        if len(values) != math.prod(shape) * (1 + ("complex" in kind)):
            raise Refusal(f"its {name!r} does not have the size that it states, or {TRUNCATED}")
        values = values.view(complex) if "complex" in kind else values
        array = values.reshape(shape, order="F" if ndims else "C")
        return [(name, replace(in_memory(array), is_matlab=True))]
    count = math.prod(shape) if kind == "cell" else fields.get("length", 0)
    members = [_octave_variables(member, following) for member in islice(following, count)]
    if kind != "scalar struct":  # As in MAT files, the contents of cells are passed over.
        return []
    return [(f"{name}.{inner}", value) for member in members for inner, value in member]


# HDF5, as Acoular, h5py, Octave and MATLAB's v7.3 write it.

BEST_COMPRESSION = 1100  # Deflate cannot exceed 1032 to 1.
_OCTAVE = "OCTAVE_NEW_FORMAT"
PARTS = {("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q")}


def read_hdf5(path: Path, reverse: bool = False) -> Variables:
    """The numeric datasets and the attributes that we know. MATLAB stores its axes in `reverse`."""
    import h5py

    variables: dict[str, Variable] = {}

    def visit(stored_name: str, node: Any) -> None:
        name = stored_name.replace("/", ".")
        if name.startswith("#"):  # The contents of MATLAB's cells and objects.
            return
        known = {key: node.attrs[key] for key in node.attrs if leaf(key) in METADATA}
        variables.update(numeric_fields(known, name and f"{name}."))
        if isinstance(node, h5py.Dataset) and not _is_octaves(node) and _is_numeric(node):
            variables[name] = _variable(path, node, reverse)
        elif _OCTAVE in node.attrs and not _is_octaves(node):
            variables.update(_from_octave(path, name, node))

    with h5py.File(path) as file:
        visit("", file)
        file.visititems(visit)  # It follows no link to another file.
    return variables


def _variable(path: Path, dataset: Any, reverse: bool) -> Variable:
    is_hollow = _is_unwritten(dataset) or dataset.nbytes > BEST_COMPRESSION * path.stat().st_size
    shape = (1,) * (2 - dataset.ndim) + (dataset.shape[::-1] if reverse else dataset.shape)
    opened = partial(_opened, path, dataset.name, reverse)
    return Variable(shape, dataset.dtype.kind in "cV", opened, is_hollow=is_hollow)


def _is_octaves(node: Any) -> bool:
    """Whether it lies inside one of Octave's variables, each of which is a group."""
    while node.name != "/":
        if _OCTAVE in (node := node.parent).attrs:
            return True
    return False


def _from_octave(path: Path, name: str, group: Any) -> Iterator[tuple[str, Variable]]:
    """The numeric arrays in one of those, whose axes are reversed whatever the file is called."""
    import h5py

    if not all(
        isinstance(group.get(key, getlink=True), h5py.HardLink) for key in ("type", "value")
    ):
        return
    kind, value = group["type"][()].decode(), group["value"]
    if kind == "scalar struct":
        for member in (
            key for key in value if isinstance(value.get(key, getlink=True), h5py.HardLink)
        ):
            yield from _from_octave(path, f"{name}.{member}", value[member])
    elif kind in RANGES:
        yield name, range_of(*value[()].tolist()[:3])
    elif NUMERIC.fullmatch(kind) and "OCTAVE_EMPTY_MATRIX" not in value.attrs:
        yield name, replace(_variable(path, value, reverse=True), is_matlab=True)


def _is_numeric(dataset: Any) -> bool:
    if "MATLAB_empty" in dataset.attrs or dataset.attrs.get("MATLAB_class") == b"char":
        return False
    parts = tuple(name.lower() for name in dataset.dtype.names or ())
    return dataset.shape is not None and (dataset.dtype.kind in "iufc" or parts in PARTS)


def _is_unwritten(dataset: Any) -> bool:
    """Whether it has no values: none stored, and no fill value but the default."""
    if dataset.is_virtual or dataset.id.get_storage_size():
        return False
    return not any(np.asarray(dataset.fillvalue).tobytes())


@contextmanager
def _opened(path: Path, name: str, reverse: bool) -> Iterator[Slicer]:
    import h5py

    def part(key: tuple[slice, ...]) -> np.ndarray:
        key = key[len(key) - dataset.ndim :]
        stored = np.asarray(dataset[key[::-1]]).T if reverse else np.asarray(dataset[key])
        if parts := stored.dtype.names:
            stored = stored[parts[0]] + 1j * stored[parts[1]]
        return np.atleast_2d(stored)

    with h5py.File(path, rdcc_nbytes=2**25) as file:
        dataset = file[name]
        yield part


# MAT files: v7.3 is HDF5 and is read in pieces, while older ones are loaded whole.


def read_matlab(path: Path) -> Variables:
    return {
        name: replace(value, is_matlab=True) for name, value in _old_matlab_variables(path).items()
    }


def _old_matlab_variables(path: Path) -> Variables:
    import h5py

    if h5py.is_hdf5(path):
        return read_hdf5(path, reverse=True)

    from scipy.io import loadmat

    with path.open("rb") as file:
        return dict(numeric_fields({k: v for k, v in loadmat(file).items() if k[:2] != "__"}))
