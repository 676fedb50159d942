import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from jade_torch import open_recording


def save_v73(name, **variables):
    """Write as MATLAB does: a text block, reversed axes and compound complex numbers."""
    with h5py.File(name, "w", userblock_size=512) as file:
        for key, value in variables.items():
            stored = np.atleast_2d(value).T.copy()
            if np.iscomplexobj(stored):
                stored = stored.view([("real", stored.real.dtype), ("imag", stored.real.dtype)])
            file.create_dataset(key, data=stored, compression="gzip")
    with Path(name).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {
    "y.npy": np.save,
    "y.npz": np.savez,
    "compressed.npz": np.savez_compressed,
    "v5.mat": lambda name, y: savemat(name, {"y": y, "note": "text"}),
    "v7.mat": lambda name, y: savemat(name, {"run": {"y": y, "rate": 1.0}}, do_compression=True),
    "v73.mat": lambda name, y: save_v73(name, **{"run/y": y, "run/rate": 1.0}),
}
ARRANGEMENTS = {
    "plain": lambda y: y,
    "fortran": np.asfortranarray,
    "transposed": lambda y: y.T.copy(),
    "cube": lambda y: y.reshape(5, 6, 16),
    "fortran cube": lambda y: np.asfortranarray(y.reshape(5, 6, 16)),
}


@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
@pytest.mark.parametrize("name", WRITERS)
def test_round_trip(snapshots, load, name, arrangement):
    snapshots[3, 4] = np.nan
    WRITERS[name](name, ARRANGEMENTS[arrangement](snapshots))
    assert_array_equal(load(name, sensors=16), snapshots)


@pytest.mark.parametrize("dtype", ["<c8", ">c8", ">c16"])
@pytest.mark.parametrize("name", WRITERS)
def test_precision_is_kept_in_writable_native_arrays(snapshots, name, dtype):
    WRITERS[name](name, snapshots.astype(dtype))
    samples = next(open_recording(name, sensors=16).pieces()).samples
    assert_array_equal(samples, snapshots.astype(dtype[1:]), strict=True)
    assert type(samples) is np.ndarray
    assert samples.flags.writeable


@pytest.mark.parametrize("save", [lambda name, **variables: savemat(name, variables), save_v73])
def test_matlab_metadata(snapshots, frequencies, save):
    positions = np.arange(32.0).reshape(16, 2)
    save("y.mat", snapshots=snapshots.T, positions_m=positions, frequency_hz=915e6)
    assert_array_equal(open_recording("y.mat").positions_m, positions)
    assert frequencies("y.mat") == [915e6] * 30


@pytest.mark.parametrize("name", WRITERS)
def test_truncated_files(snapshots, refused, name):
    WRITERS[name](name, snapshots)
    content = Path(name).read_bytes()
    for length in (5, 100, len(content) // 2, len(content) - 9):
        Path(name).write_bytes(content[:length])
        refused(name, "; ", sensors=16)


def test_absurd_sizes(refused):
    with Path("y.npy").open("wb") as file:
        header = {"descr": "<c16", "fortran_order": False, "shape": (10**15, 16)}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File("y.mat", "w") as file:
        file.create_dataset("y", (16, 10**12), complex, chunks=(16, 64))
    refused("y.npy", "shorter than it claims")
    refused("y.mat", "shorter than it claims")


def test_objects_are_never_unpickled(snapshots, load, refused):
    class Trap:
        def __reduce__(self):
            return Path.touch, (Path("unpickled"),)

    np.save("y.npy", np.array([Trap()]))
    np.savez("y.npz", snapshots=snapshots, settings=np.array([Trap()]))
    refused("y.npy", "no numeric array")
    assert_array_equal(load("y.npz"), snapshots)
    assert not Path("unpickled").exists()


def test_a_file_that_shrinks_after_opening(snapshots):
    np.save("y.npy", snapshots)
    recording = open_recording("y.npy", sensors=16)
    Path("y.npy").write_bytes(Path("y.npy").read_bytes()[:500])
    with pytest.raises(ValueError, match=r"y\.npy: "):
        list(recording.pieces())


@pytest.mark.parametrize("shape", [(2**17, 8), (8, 2**17)])
@pytest.mark.parametrize("name", ["y.npy", "compressed.npz", "v73.mat"])
def test_long_files_are_not_loaded_whole(name, shape):
    WRITERS[name](name, np.ones(shape, complex))
    tracemalloc.start()
    total = sum(piece.samples.sum() for piece in open_recording(name, sensors=8).pieces())
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert total == 2**20
    assert peak < 2**22  # A quarter of the array.


def test_an_npz_zipped_on_macos(snapshots, load):
    np.savez("y.npz", snapshots=snapshots)
    with zipfile.ZipFile("y.npz", "a") as archive:
        archive.writestr("__MACOSX/._snapshots.npy", b"\0\5\26\7")
    assert_array_equal(load("y.npz"), snapshots)
