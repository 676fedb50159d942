"""MAT files: v7.3 is HDF5 and is read in pieces, while older ones are loaded whole."""

from dataclasses import replace
from pathlib import Path

from jade_torch.toolkit.readers.formats import hdf5
from jade_torch.toolkit.readers.variable import Variables, numeric_fields


def read(path: Path) -> Variables:
    return {name: replace(value, is_matlab=True) for name, value in _variables(path).items()}


def _variables(path: Path) -> Variables:
    import h5py

    if h5py.is_hdf5(path):
        return hdf5.read(path, reverse=True)

    from scipy.io import loadmat

    with path.open("rb") as file:
        return dict(numeric_fields({k: v for k, v in loadmat(file).items() if k[:2] != "__"}))
