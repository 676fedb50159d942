import gzip
import io
import json
import shutil
import tarfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import sigmf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jade_torch import open_recording

SAMPLES = np.arange(120, dtype=np.float32).view(np.complex64).reshape(20, 3)
POINTS = [[0.1, 0, 0], [0, 0.1, 0], [-0.1, 0, 0]]
GEOMETRY = {"spatial:element_geometry": [{"point": point} for point in POINTS]}


def write(
    name="a", data=SAMPLES, captures=None, datatype="cf32_le", channels=3, core=(), **spatial
):
    """Write a recording; `captures` maps each first sample to its other fields."""
    fields = {"core:datatype": datatype, "core:num_channels": channels, "core:version": "1.2.0"}
    fields |= {f"core:{key}": value for key, value in dict(core).items()}
    fields |= {f"spatial:{key}": value for key, value in spatial.items()}
    captures = [{"core:sample_start": n} | more for n, more in (captures or {0: {}}).items()]
    metadata = {"global": fields, "captures": captures, "annotations": []}
    Path(f"{name}.sigmf-meta").write_text(json.dumps(metadata))
    Path(f"{name}.sigmf-data").write_bytes(bytes(data))
    return f"{name}.sigmf-meta"


def write_collection(order):
    for n in range(3):
        captures = {0: {"spatial:phase_offset": 90 * n}}
        write(f"ch{n}", SAMPLES[:, n] * 1j**n, captures, channels=1, channel_index=n)
    streams = [{"name": f"ch{n}", "hash": ""} for n in order]
    collection = {"collection": {"core:streams": streams} | GEOMETRY}
    Path("all.sigmf-collection").write_text(json.dumps(collection))
    return "all.sigmf-collection"


@pytest.mark.parametrize(
    ("datatype", "component"),
    [("cf32_be", ">f4"), ("cf64_le", "<f8"), ("ci16_le", "<i2"), ("ci8", "i1")],
)
def test_datatypes_agree_with_the_sigmf_package(load, datatype, component):
    name = write(data=np.arange(120).astype(component), datatype=datatype)
    samples = load(name)
    assert_allclose(samples, sigmf.fromfile(name).read_samples())
    assert samples.dtype == (np.complex64 if "f32" in datatype else np.complex128)


@pytest.mark.parametrize(("datatype", "component"), [("cu8", "u1"), ("cu16_be", ">u2")])
def test_unsigned_samples_are_centred_between_two_codes(load, datatype, component):
    top = np.iinfo(component).max
    codes = np.array([0, top, top // 2, top // 2 + 1, 7, top - 7], component)
    samples = load(write(data=codes, datatype=datatype))
    assert_allclose(
        [samples[0, 0], samples.real.sum() + samples.imag.sum()], [-1 + 1j, 0], atol=1e-12
    )


@pytest.mark.parametrize("name", ["a.sigmf-data", "b.sigmf", "b.sigmf.gz", "b.sigmf.zip"])
def test_other_ways_to_name_a_recording(load, name):
    recording = sigmf.fromfile(write())
    if name.startswith("b"):
        recording.tofile(name)
    assert_array_equal(load(name), SAMPLES)


def test_captures(load, frequencies):
    captures = {
        0: {"core:frequency": 1e9} | GEOMETRY,
        8: {"spatial:calibration": {"caltype": "tone"}},
        11: {"core:frequency": 2e9},
    }
    name = write(captures=captures)
    assert_array_equal(load(name), np.delete(SAMPLES, [8, 9, 10], axis=0))
    assert frequencies(name) == [1e9] * 8 + [2e9] * 9
    assert open_recording(name).positions_m.tolist() == POINTS
    assert open_recording(name).notes == ("skipped 1 of 3 captures: calibration",)


@pytest.mark.parametrize("archived", [False, True])
def test_collection_is_phase_aligned_and_in_the_arrays_order(load, archived):
    name = write_collection([2, 0, 1])
    if archived:
        with tarfile.open(name := "all.sigmf", "w") as archive:
            for path in Path().glob("*.sigmf-*"):
                archive.add(path, f"all/{path}")
    assert_allclose(load(name), SAMPLES, atol=1e-5)
    assert open_recording(name).positions_m.tolist() == POINTS


def test_archive_members_of_one_name_stay_apart(load):
    streams = [{"name": f"{n}/a"} for n in range(3)]
    Path("all.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    with tarfile.open("all.sigmf", "w") as archive:
        archive.add("all.sigmf-collection", "top/all.sigmf-collection")
        for n in range(3):
            write(data=SAMPLES[:, n].copy(), channels=1)
            for name in ("a.sigmf-meta", "a.sigmf-data"):
                archive.add(name, f"./top/{n}/{name}")
    assert_array_equal(load("all.sigmf"), SAMPLES)


def test_captures_count_from_the_offset_and_end_with_the_data(frequencies):
    starts = {1000: 1e9, 1008: 2e9, 1020: 3e9, 5000: 4e9}
    name = write(captures={start: {"core:frequency": hertz} for start, hertz in starts.items()})
    metadata = json.loads(Path(name).read_text())
    metadata["global"] |= {"core:offset": 1000, "core:sample_rate": 48e3}
    Path(name).write_text(json.dumps(metadata))
    assert frequencies(name) == [1e9] * 8 + [2e9] * 12
    assert open_recording(name).sample_rate == 48e3


def test_damaged_collections(refused):
    name = write_collection(range(3))
    SAMPLES[:5, 1].tofile("ch1.sigmf-data")
    refused(name, "differ in length")
    Path("ch1.sigmf-data").unlink()
    refused(name, "ch1.sigmf-data', which is missing")


@pytest.mark.parametrize(("geometry", "num_notes"), [([{"unknown": True}] * 3, 0), ("ring", 1)])
def test_unusable_geometry_is_left_out(geometry, num_notes):
    recording = open_recording(write(captures={0: {"spatial:element_geometry": geometry}}))
    assert (recording.positions_m, len(recording.notes)) == (None, num_notes)


@pytest.mark.parametrize(
    ("changes", "pattern"),
    [
        ({"data": bytes(SAMPLES)[:-4]}, "end early"),
        ({"channels": 10**12}, "core:num_channels"),
        ({"channels": 0}, "core:num_channels"),
        ({"captures": {0: {}, 9: {}, 5: {}}}, "out of order"),
        ({"captures": {0: {"spatial:calibration": {}}}}, "only calibration"),
        ({"datatype": "rf32_le"}, "real samples"),
        ({"datatype": "complex"}, "datatype"),
    ],
)
def test_bad_recordings(refused, changes, pattern):
    refused(write(**changes), pattern)


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(st.sets(st.integers(1, 19), max_size=5), st.integers(0, 9))
def test_any_captures_with_headers_between_them(load, cuts, header_bytes):
    data = b"".join(bytes(header_bytes) + bytes(part) for part in np.split(SAMPLES, sorted(cuts)))
    captures = {start: {"core:header_bytes": header_bytes} for start in (0, *sorted(cuts))}
    assert_array_equal(load(write(data=data, captures=captures)), SAMPLES)


def test_a_compressed_collection_is_not_unpacked_anew_for_each_stream(monkeypatch):
    samples = np.random.default_rng(0).random((4000, 80), np.float32).view(np.complex64)
    streams = [{"name": f"ch{n}"} for n in range(40)]
    Path("all.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    for n in range(40):
        write(f"ch{n}", samples[:, n], channels=1)
    with tarfile.open("all.sigmf.gz", "w:gz") as archive:
        for path in sorted(Path().glob("*.sigmf-*")):
            archive.add(path)
    taken = []

    class Counted(io.FileIO):
        def read(self, size=-1):
            taken.append(len(data := super().read(size)))
            return data

    with ExitStack() as stack:
        original = gzip.GzipFile

        def counted(name, *arguments):
            return original(fileobj=stack.enter_context(Counted(name)))

        monkeypatch.setattr(gzip, "GzipFile", counted)
        pieces = [piece.samples for piece in open_recording("all.sigmf.gz").pieces(500)]
    assert_array_equal(np.vstack(pieces), samples)
    assert 1 < sum(taken) / Path("all.sigmf.gz").stat().st_size < 3


@pytest.mark.parametrize(("kind", "name"), [("tar", "a.sigmf"), ("zip", "a.sigmf.zip")])
@pytest.mark.parametrize("is_collection", [False, True])
def test_an_archive_made_on_macos(load, kind, name, is_collection):
    Path("top/__MACOSX").mkdir(parents=True)
    write("top/cafe\N{COMBINING ACUTE ACCENT}")
    if is_collection:
        collection = {"collection": {"core:streams": [{"name": "café"}]}}
        Path("top/all.sigmf-collection").write_text(json.dumps(collection))
    for path in list(Path("top").glob("*.sigmf-*")):
        for folder in ("top", "top/__MACOSX"):
            Path(folder, f"._{path.name}").write_bytes(b"\0\5\26\7")
    assert_array_equal(load(Path(shutil.make_archive("a", kind, "top")).rename(name)), SAMPLES)


@pytest.mark.parametrize(("offset", "origin"), [(0, 0), (1000, 1000), (1000, 0)])
def test_a_late_first_capture_has_its_header_before_it(load, offset, origin):
    data = b"header".join(map(bytes, np.split(SAMPLES, [5, 12])))
    captures = {origin + start: {"core:header_bytes": 6} for start in (5, 12)}
    assert_array_equal(load(write("a", data, captures, core={"offset": offset})), SAMPLES)


def test_a_part_may_list_the_captures_of_the_whole_recording(frequencies):
    captures = {start: {"core:frequency": 1e9 + start} for start in (0, 90, 105, 130)}
    name = write(captures=captures, core={"offset": 100})
    assert frequencies(name) == [1e9 + 90] * 5 + [1e9 + 105] * 15


def test_streams_share_a_rate(refused):
    rates = {"a": 1e6, "b": None, "c": 2e6}
    names = [write(name, core={"sample_rate": rate}) for name, rate in rates.items()]
    assert open_recording(names[:2]).sample_rate == 1e6
    refused(names, "rates differ, from 1000000 to 2000000 Hz")


@pytest.mark.parametrize("archived", [False, True])
@pytest.mark.parametrize("width", [1, 3])
def test_parts_in_time_follow_their_offsets(load, frequencies, archived, width):
    names = [
        write(
            f"p{start}_{n}",
            SAMPLES[start:stop, n : n + width],
            {start: {"core:frequency": 1e9 + start}},
            channels=width,
            core={"offset": start},
            channel_index=n,
        )
        for start, stop in [(12, 20), (0, 5), (5, 12)]
        for n in reversed(range(0, 3, width))
    ]
    if archived:
        with tarfile.open(names := "all.sigmf.gz", "w:gz") as archive:
            for path in Path().glob("*.sigmf-*"):
                archive.add(path)
    assert_array_equal(load(names), SAMPLES)
    assert frequencies(names) == [1e9] * 5 + [1e9 + 5] * 7 + [1e9 + 12] * 8
    assert open_recording(names).notes == ("joined 3 parts in time, by core:offset",)


def test_parts_that_do_not_make_a_recording(refused):
    names = [write(f"p{n}", SAMPLES[:, 0], channels=1, core={"offset": 25 * n}) for n in range(3)]
    refused(names, "one channel", sensors=3)
    refused([write(), names[1]], "parts in time, but their channels differ")
    assert (
        "gaps of 5 samples" in open_recording([write(), write("b", core={"offset": 25})]).notes[0]
    )


@pytest.mark.parametrize(
    ("fields", "options"),
    [({}, {"sensors": 3}), ({"num_elements": 3}, {}), ({"captures": {0: GEOMETRY}}, {})],
)
def test_files_that_each_hold_the_whole_array_are_parts(load, fields, options):
    names = [write("a", SAMPLES[:10], **fields), write("b", SAMPLES[10:], **fields)]
    assert_array_equal(load(names, **options), SAMPLES)
    assert "joined in time" in open_recording(names, **options).notes[0]
    assert_array_equal(load(names, sensors=6), np.hstack(np.split(SAMPLES, 2)))


@pytest.mark.parametrize(("step", "is_indexed"), [(1, False), (100, True)])
def test_channels_may_have_counters_of_their_own(load, step, is_indexed):
    places = [
        {"core": {"offset": step * n}} | ({"channel_index": n} if is_indexed else {})
        for n in range(3)
    ]
    names = [write(f"c{n}", SAMPLES[:, n], channels=1, **places[n]) for n in range(3)]
    assert_array_equal(load(names), SAMPLES)
    assert "core:offset differs" in open_recording(names).notes[0]


def test_a_shells_order_does_not_matter_to_parts(load):
    names = sorted(write(f"p{n}", SAMPLES[n], core={"offset": n}) for n in range(20))
    assert_array_equal(load(names), SAMPLES)
    assert open_recording(names).notes == ("joined 20 parts in time, by core:offset",)
