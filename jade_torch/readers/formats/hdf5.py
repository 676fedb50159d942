"""HDF5, as Acoular, h5py and MATLAB's v7.3 write it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jade_torch.readers.matrices import METADATA, leaf
from jade_torch.readers.variable import Slicer, Variable, Variables, numeric_fields

BEST_COMPRESSION = 1100  # Deflate cannot exceed 1032 to 1.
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
        if isinstance(node, h5py.Dataset) and _is_numeric(node):
            is_hollow = _is_unwritten(node) or node.nbytes > BEST_COMPRESSION * path.stat().st_size
            shape = (1,) * (2 - node.ndim) + (node.shape[::-1] if reverse else node.shape)
            opened = partial(_opened, path, node.name, reverse)
            variables[name] = Variable(shape, node.dtype.kind in "cV", opened, is_hollow=is_hollow)

    with h5py.File(path) as file:
        visit("", file)
        file.visititems(visit)  # It follows no link to another file.
    return variables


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
