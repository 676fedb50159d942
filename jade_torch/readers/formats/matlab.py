"""MAT files: v7.3 is HDF5 and is read in pieces, while older ones are loaded whole."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jade_torch.readers.errors import TRUNCATED, Refusal
from jade_torch.readers.matrices import Variables
from jade_torch.readers.recording import spans
from jade_torch.readers.variable import Variable, in_memory

BEST_COMPRESSION = 1100  # Deflate cannot exceed 1032 to 1.


def read(path: Path) -> Variables:
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return dict(_datasets(path, file))

    from scipy.io import loadmat

    with path.open("rb") as file:
        return dict(_arrays(loadmat(file)))


def _arrays(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Variable]]:
    """Numeric arrays, with those in a struct named `struct.field`."""
    for name, value in fields.items():
        if not isinstance(value, np.ndarray) or name.startswith("__"):
            continue
        if value.dtype.kind in "iufc":
            yield prefix + name, in_memory(value)
        elif value.dtype.names and value.size == 1:
            members = dict(zip(value.dtype.names, value.item(), strict=True))
            yield from _arrays(members, f"{prefix}{name}.")


def _datasets(path: Path, group: Any) -> Iterator[tuple[str, Variable]]:
    for name, node in group.items():
        if name.startswith("#"):  # The contents of cells and objects.
            continue
        if hasattr(node, "items"):
            yield from _datasets(path, node)
            continue
        is_complex = node.dtype.names == ("real", "imag") or node.dtype.kind == "c"
        is_placeholder = "MATLAB_empty" in node.attrs or node.attrs.get("MATLAB_class") == b"char"
        if (is_complex or node.dtype.kind in "iuf") and not is_placeholder:
            if node.nbytes > BEST_COMPRESSION * path.stat().st_size:
                raise Refusal(TRUNCATED)
            shape = (1,) * (2 - node.ndim) + node.shape[::-1]  # HDF5 shows the axes reversed.
            blocks = partial(_blocks, path, node.name)
            variable = Variable(shape, is_complex, partial(blocks, 1), partial(blocks, 0))
            yield node.name[1:].replace("/", "."), variable


def _blocks(path: Path, name: str, stored_axis: int, size: int) -> Iterator[np.ndarray]:
    """Walk along one of a dataset's stored axes: 1 gives MATLAB's rows, and 0 its columns."""
    import h5py

    with h5py.File(path, rdcc_nbytes=2**25) as file:
        dataset = file[name]
        if dataset.ndim != 2:
            whole = in_memory(_numbers(dataset[...]).T)
            yield from (whole if stored_axis else whole.transposed()).rows(size)
            return
        for first, count in spans(0, dataset.shape[stored_axis], size):
            run = slice(first, first + count)
            yield _numbers(dataset[:, run].T if stored_axis else dataset[run])


def _numbers(stored: np.ndarray) -> np.ndarray:
    return stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored
