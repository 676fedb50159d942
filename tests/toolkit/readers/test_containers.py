"""Arrays of any shape, in any of the files that hold named arrays."""

from itertools import permutations
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from numpy.testing import assert_allclose, assert_array_equal

from jade_torch import open_recording


def save(suffix, **variables):
    """Nested dictionaries become structs or groups."""
    name = f"a.{suffix}"

    def nested(convert, values):
        return {
            k: nested(convert, v) if isinstance(v, dict) else convert(v) for k, v in values.items()
        }

    def fill(group, values):
        for key, value in values.items():
            fill(group.create_group(key), value) if isinstance(
                value, dict
            ) else group.create_dataset(key, data=value)

    if suffix == "h5":
        with h5py.File(name, "w") as file:
            fill(file, variables)
    elif suffix == "pt":
        torch.save(nested(lambda value: torch.tensor(np.array(value)), variables), name)
    else:
        scipy.io.savemat(name, variables) if suffix == "mat" else np.savez(name, **variables)
    return name


SUFFIXES = ["npz", "mat", "h5", "pt"]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("order", [*permutations(range(3))])
def test_the_sensors_lie_on_any_axis(snapshots, load, suffix, order):
    cube = snapshots.reshape(3, 10, 16).transpose(order)
    expected = np.moveaxis(cube, order.index(2), -1).reshape(30, 16)
    assert_array_equal(load(save(suffix, y=cube), sensors=16), expected)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_sensors_lie_on_two_axes(snapshots, load, refused, suffix):
    name = save(suffix, y=snapshots.T.reshape(2, 8, 30))
    refused(name, "sensor_axis=.0, 1.", sensors=16)
    assert_array_equal(load(name, sensors=16, sensor_axis="0,1"), snapshots)
    across = snapshots.reshape(30, 2, 8).swapaxes(1, 2).reshape(30, 16)
    assert_array_equal(load(name, sensors=16, sensor_axis=(1, 0)), across)
    refused(name, "axes from 0 to 2", sensor_axis=3)


def test_the_advice_for_a_radar_cube_leads_to_its_antennas(snapshots, load, refused):
    name = save("npz", y=np.tile(snapshots.T, (5, 1, 3)))
    refused(name, "`sensor_axis=` and `channels=`", sensors=12)
    refused(name, "`sensor_axis=1` or `sensor_axis=2`", sensors=12, channels=range(12))
    assert_array_equal(load(name, channels=range(12), sensor_axis=1)[:30], snapshots[:, :12])


@pytest.mark.parametrize("axis", [0, 2])
def test_a_stack_of_covariances(snapshots, load, refused, axis):
    y = snapshots.reshape(3, 10, 16)
    stack = y.swapaxes(1, 2) @ y.conj()
    name = save("mat", R=np.moveaxis(stack, 0, axis))
    refused(name, "pass `covariance=True`", sensors=16)
    assert open_recording(name, covariance=True).length == 3
    assert_array_equal(load(name, covariance=True), stack.reshape(48, 16))


@pytest.mark.parametrize("suffix", SUFFIXES[1:])
def test_a_struct_has_its_own_metadata_and_inherits_the_rest(snapshots, frequencies, suffix):
    first, second = {"y": snapshots, "frequency_hz": 2e9}, {"y": snapshots}
    name = save(suffix, first=first, second=second, setup={"positions_m": np.ones((16, 2))})
    assert frequencies(name, variable="first.y") == [2e9] * 30
    recording = open_recording(name, variable="second.y")
    assert next(recording.pieces()).frequency_hz is None
    assert recording.positions_m.shape == (16, 2)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_real_samples_with_a_rate_are_a_sound(snapshots, load, refused, suffix):
    refused(save(suffix, x=snapshots.real), "sample_rate=", sensors=16)
    assert open_recording(f"a.{suffix}", sensors=16, sample_rate=8000).kind == "sound"
    name = save(suffix, x=snapshots.real.T, Fs=44100)
    assert open_recording(name, sensors=16).sample_rate == 44100
    assert_allclose(load(name, sensors=16), snapshots.real, rtol=1e-6)


def test_acoulars_rate_is_an_attribute_and_links_to_other_files_are_not_followed(snapshots):
    other = Path(save("h5", y=snapshots)).rename("other.h5")
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("time_data", data=snapshots.real).attrs["sample_freq"] = 51200.0
        file["snapshots"] = h5py.ExternalLink(str(other), "/y")
    recording = open_recording("a.h5", sensors=16)
    assert (recording.kind, recording.sample_rate, recording.length) == ("sound", 51200, 30)


def test_a_tensor_is_read_and_a_pickled_object_is_never_run(snapshots, load, refused):
    torch.save(torch.tensor(snapshots, requires_grad=True).conj(), "a.pt")
    assert_array_equal(load("a.pt", sensors=16), snapshots.conj())

    class Trap:
        def __reduce__(self):
            return Path("sprung").touch, ()

    torch.save({"y": Trap()}, "a.pt")
    refused("a.pt", "only a pickle")
    assert not Path("sprung").exists()


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("a.xlsx", b"PK\x03\x04", "save the sheet as CSV"),
        ("a.pkl", b"\x80\x04", "numpy.save"),
        ("a.m4a", b"....ftyp", "ffmpeg"),
        (
            "a.csv",
            b"pkt,sample_idx,rssi,ant_array,channel,i,q\n0,0,-50,1,3,9,9\n",
            "carrier offset",
        ),
        ("a.txt", b"DF_BEGIN\nIQ:0,0,11,114,137\n", "Bluetooth"),
    ],
)
def test_what_is_not_read_is_named_with_the_way_to_convert_it(refused, name, content, advice):
    Path(name).write_bytes(content)
    refused(name, advice)


def test_real_arrays_that_are_no_sound_are_not_read_as_one(snapshots, refused):
    refused(
        save("mat", x=snapshots.view(float).reshape(30, 16, 2), fs=1e6), "iq='pairs'", sensors=16
    )
    refused(save("npz", covariance=np.eye(16)), "lost its phases")


@pytest.mark.parametrize("shape", [(0,), (30, 16), (10**7, 16)])
def test_datasets_that_were_never_written_are_passed_over(snapshots, load, refused, shape):
    with h5py.File(save("h5", y=snapshots), "a") as file:
        file.create_dataset("spare", shape, complex, chunks=True)
        file.create_dataset("frequency_hz", shape[:1], float, chunks=True)
    assert_array_equal(load("a.h5", sensors=16), snapshots)
    refused("a.h5", "never written|no samples", sensors=16, variable="spare")
