"""SigMF recordings, collections and archives, with the `spatial` extension.

The sigmf package decodes the datatype. Its own readers narrow cf64, hold compressed archives in
memory and take only one recording from an archive, so the bytes are read here.
"""

import json
import tarfile
import zipfile
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import accumulate, pairwise
from pathlib import Path, PurePath
from typing import IO, Any

import numpy as np

from jade_torch.readers.errors import Refusal, reading
from jade_torch.readers.recording import Piece, Recording, spans
from jade_torch.readers.variable import join_iq, read_values

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
SUFFIXES = (META, DATA, COLLECTION, *ARCHIVES)
GEOMETRY = "spatial:element_geometry"


class Stream:
    """One pair of metadata and samples, beside `source` or inside it."""

    def __init__(self, source: Path, name: str, geometry: Any = None) -> None:
        from sigmf.sigmffile import dtype_info

        stem = name[: name.rindex(".")] if name.lower().endswith((META, DATA)) else name
        metadata = _load_json(source, stem + META)
        self.fields = metadata["global"]
        self.source, self.geometry = source, geometry
        dataset = self.fields.get("core:dataset")
        self.dataset = str(PurePath(stem).with_name(dataset)) if dataset else stem + DATA
        self.num_channels = int(self.fields.get("core:num_channels", 1))
        if self.num_channels < 1:
            raise Refusal("its core:num_channels is below 1; correct it")
        datatype = dtype_info(self.fields["core:datatype"])
        if not datatype["is_complex"]:
            raise Refusal("holds real samples; convert them to complex baseband, or sound to WAV")
        self.component = datatype["component_dtype"]
        self.row_bytes = self.num_channels * datatype["sample_size"]

        self.captures = metadata.get("captures") or [{}]
        starts = [capture.get("core:sample_start", 0) for capture in self.captures]
        origin = min(self.fields.get("core:offset", 0), starts[0])
        self.starts = [0] + [start - origin for start in starts[1:]]
        self.header_bytes = list(accumulate(c.get("core:header_bytes", 0) for c in self.captures))
        with _open(source, self.dataset) as file:
            num_bytes = file.seek(0, 2) - self.fields.get("core:trailing_bytes", 0)
        self.length, remainder = divmod(num_bytes - self.header_bytes[-1], self.row_bytes)
        if remainder or self.length < max(*self.starts, 1):
            raise Refusal("its samples end early; copy them again, and check core:num_channels")
        if self.starts != sorted(self.starts):
            raise Refusal("its captures are out of order; sort them by core:sample_start")

    def capture_at(self, sample: int) -> dict[str, Any]:
        return self.captures[bisect_right(self.starts, sample) - 1]

    def samples(self, file: IO[bytes], first: int, count: int) -> np.ndarray:
        """(count, num_channels) phase-aligned samples from within one capture."""
        file.seek(first * self.row_bytes + self.header_bytes[bisect_right(self.starts, first) - 1])
        values = read_values(file, self.component, 2 * count * self.num_channels)
        if self.component.kind != "f":
            values = values / 2 ** (8 * self.component.itemsize - 1) - (self.component.kind == "u")
        samples = join_iq(values).reshape(count, -1)
        if offset := self.capture_at(first).get("spatial:phase_offset"):
            samples = samples * np.exp(-1j * np.radians(offset))
        return samples.astype(np.complex64) if self.component.type is np.float32 else samples

    def points(self, sample: int, default_index: int) -> list[Any]:
        """The [x, y, z] of each channel at a sample, or None where it is unknown."""
        elements = self.capture_at(sample).get(GEOMETRY, self.geometry) or [{}] * self.num_channels
        if len(elements) != self.num_channels:  # The list covers the whole array.
            index = self.fields.get("spatial:channel_index", default_index)
            elements = [elements[index + channel] for channel in range(self.num_channels)]
        return [element.get("point") for element in elements]


def read(*paths: Path) -> Recording:
    streams: list[Stream] = []
    for path in paths:
        with reading(path):
            streams += _streams(path)
    if len({(stream.source.parent, stream.dataset) for stream in streams}) < len(streams):
        raise Refusal(
            "name one recording twice; give only the collection, or the .sigmf-meta files"
        )
    if len({stream.length for stream in streams}) > 1:
        raise Refusal("the streams differ in length; copy them again")

    edges = sorted({start for stream in streams for start in (*stream.starts, stream.length)})
    segments = [
        (start, stop)
        for start, stop in pairwise(edges)
        if not any("spatial:calibration" in stream.capture_at(start) for stream in streams)
    ]
    if not segments:
        raise Refusal("holds only calibration captures; give a recording of ordinary data")
    frequencies = _frequencies(streams, [start for start, _ in segments])
    positions, notes = _positions(streams, [start for start, _ in segments])
    if skipped := len(edges) - 1 - len(segments):
        notes += (f"skipped {skipped} of {len(edges) - 1} captures: calibration",)

    def pieces(size: int) -> Iterator[Piece]:
        with ExitStack() as stack:
            files = {s: stack.enter_context(_open(s.source, s.dataset)) for s in streams}
            for segment, frequency in zip(segments, frequencies, strict=True):
                for first, count in spans(*segment, size):
                    samples = np.hstack([s.samples(files[s], first, count) for s in streams])
                    yield Piece(samples, np.full(count, frequency) if frequency else None)

    num_channels = sum(stream.num_channels for stream in streams)
    length = sum(stop - start for start, stop in segments)
    return Recording("snapshots", num_channels, length, pieces, positions, notes=notes)


def _streams(path: Path) -> list[Stream]:
    name = path.name
    if name.lower().endswith(ARCHIVES):
        with _archive(path) as members:
            found = [n for n in members if n.endswith(COLLECTION)]
            found = found or [n for n in members if n.endswith(META)]
        if len(found) != 1:
            raise Refusal("has no single recording or collection; unpack it and name the files")
        (name,) = found
    if not name.lower().endswith(COLLECTION):
        return [Stream(path, name)]
    collection = _load_json(path, name)["collection"]
    # Older collections list [name, hash] pairs.
    names = [s["name"] if isinstance(s, dict) else s[0] for s in collection["core:streams"]]
    return [Stream(path, name, collection.get(GEOMETRY)) for name in names]


def _frequencies(streams: list[Stream], starts: list[int]) -> list[float | None]:
    """The centre frequency in Hz at each start. A file's only frequency fills any gaps."""
    stated = [
        {float(hz) for stream in streams if (hz := stream.capture_at(start).get("core:frequency"))}
        for start in starts
    ]
    everywhere = set().union(*stated)
    candidates = [values or everywhere for values in stated]
    if any(len(values) > 1 for values in candidates) or not all(0 < f < np.inf for f in everywhere):
        raise Refusal("core:frequency is unclear; give each capture one, the same in all streams")
    return [min(values, default=None) for values in candidates]


def _positions(
    streams: list[Stream], starts: list[int]
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """(N, 3) positions in metres from the first capture that has them all, and notes."""
    known = []
    try:
        for start in starts:
            points: list[Any] = []
            for stream in streams:
                points += stream.points(start, default_index=len(points))
            if None not in points:
                known.append(np.asarray_chkfinite(points, float).reshape(len(points), 3))
    except (AttributeError, LookupError, TypeError, ValueError):
        return None, (f"ignored {GEOMETRY}: it is not one [x, y, z] point for each channel",)
    if any((positions != known[0]).any() for positions in known):
        return known[0], ("the geometry changes between captures; took the first",)
    return known[0] if known else None, ()


def _load_json(source: Path, name: str) -> Any:
    with _open(source, name) as file:
        return json.load(file)


@contextmanager
def _archive(path: Path) -> Iterator[dict[str, Any]]:
    """For each file in a tar or zip archive, its bare name and a function that opens it."""
    if path.name.lower().endswith(".zip"):
        with zipfile.ZipFile(path) as zipped:
            yield {PurePath(name).name: partial(zipped.open, name) for name in zipped.namelist()}
    else:
        with tarfile.open(path) as tar:
            yield {PurePath(m.name).name: partial(tar.extractfile, m) for m in tar if m.isfile()}


@contextmanager
def _open(source: Path, name: str) -> Iterator[IO[bytes]]:
    """Open a file in the archive `source`, or else in its directory."""
    with ExitStack() as stack:
        if source.name.lower().endswith(ARCHIVES):
            opener = stack.enter_context(_archive(source)).get(PurePath(name).name)
        else:
            path = source.parent / name
            spellings = filter(Path.is_file, (path, path.with_suffix(path.suffix.upper())))
            opener = next((partial(found.open, "rb") for found in spellings), None)
        if opener is None:
            raise Refusal(f"needs {name!r}, which is missing; keep a recording's files together")
        yield stack.enter_context(opener())
