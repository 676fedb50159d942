"""HDF5, as Acoular, h5py, Octave and MATLAB's v7.3 write it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jade_torch.toolkit.readers.formats import octave
from jade_torch.toolkit.readers.matrices import METADATA, leaf
from jade_torch.toolkit.readers.variable import Slicer, Variable, Variables, numeric_fields

BEST_COMPRESSION = 1100  # Deflate cannot exceed 1032 to 1.
_OCTAVE = "OCTAVE_NEW_FORMAT"
PARTS = {("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q")}


def read(path: Path, reverse: bool = False) -> Variables:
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
    elif kind in octave.RANGES:
        yield name, octave.range_of(*value[()].tolist()[:3])
    elif octave.NUMERIC.fullmatch(kind) and "OCTAVE_EMPTY_MATRIX" not in value.attrs:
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
