"""SigMF recordings, collections and archives, with the `spatial` extension.

The sigmf package's readers narrow cf64, centre unsigned samples half a code too high, hold
compressed archives in memory and take only one recording from one, so the bytes are read here.
"""

import json
import posixpath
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
from jade_torch.readers.layout import Layout
from jade_torch.readers.recording import Piece, Recording, spans
from jade_torch.readers.samples import SampleType

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
SUFFIXES = (META, DATA, COLLECTION, *ARCHIVES)
GEOMETRY, INDEX = "spatial:element_geometry", "spatial:channel_index"


class Stream:
    """One pair of metadata and samples, beside `source` or inside it."""

    def __init__(self, source: Path, name: str, geometry: Any = None) -> None:
        stem = name[: name.rindex(".")] if name.lower().endswith((META, DATA)) else name
        metadata = _load_json(source, stem + META)
        self.fields = metadata["global"]
        self.source, self.geometry = source, geometry
        dataset = self.fields.get("core:dataset")
        self.dataset = str(PurePath(stem).with_name(dataset)) if dataset else stem + DATA
        self.num_channels = int(self.fields.get("core:num_channels", 1))
        if self.num_channels < 1:
            raise Refusal("its core:num_channels is below 1; correct it")
        self.sample = SampleType.named(self.fields["core:datatype"])
        self.row_bytes = self.num_channels * self.sample.size
        with _open(source, self.dataset) as file:
            num_bytes = file.seek(0, 2) - self.fields.get("core:trailing_bytes", 0)

        captures = metadata.get("captures") or [{}]
        stated = [capture.get("core:sample_start", 0) for capture in captures]
        origin = min(self.fields.get("core:offset", 0), stated[0])
        starts = [0] + [start - origin for start in stated[1:]]
        if starts != sorted(starts):
            raise Refusal("its captures are out of order; sort them by core:sample_start")
        headers = list(accumulate(capture.get("core:header_bytes", 0) for capture in captures))
        # The standard has a capture that starts past the end of the data ignored.
        kept = sum(s * self.row_bytes + h < num_bytes for s, h in zip(starts, headers, strict=True))
        self.captures, self.starts, self.header_bytes = captures[:kept], starts[:kept], headers
        self.length, remainder = divmod(num_bytes - headers[kept - 1], self.row_bytes)
        if remainder or not kept:
            raise Refusal("its samples end early; copy them again, and check core:num_channels")

    @property
    def identity(self) -> Path:
        is_archive = self.source.name.lower().endswith(ARCHIVES)
        return (self.source if is_archive else self.source.parent) / self.dataset

    def capture_at(self, sample: int) -> dict[str, Any]:
        return self.captures[bisect_right(self.starts, sample) - 1]

    def samples(self, file: IO[bytes], first: int, count: int) -> np.ndarray:
        """(count, num_channels) phase-aligned samples from within one capture."""
        file.seek(first * self.row_bytes + self.header_bytes[bisect_right(self.starts, first) - 1])
        samples = self.sample.read(file, count, self.num_channels)
        if self.sample.is_complex and (
            offset := self.capture_at(first).get("spatial:phase_offset")
        ):
            samples *= np.exp(-1j * np.radians(offset))
        return samples

    def points(self, sample: int, default_index: int) -> list[Any]:
        """The [x, y, z] of each channel at a sample, or None where it is unknown."""
        elements = self.capture_at(sample).get(GEOMETRY, self.geometry) or [{}] * self.num_channels
        if len(elements) != self.num_channels:  # The list covers the whole array.
            index = self.fields.get(INDEX, default_index)
            elements = [elements[index + channel] for channel in range(self.num_channels)]
        return [element.get("point") for element in elements]


def read(paths: list[Path], _: Layout) -> Recording:
    streams: list[Stream] = []
    for path in paths:
        with reading(path):
            streams += _streams(path)
    if len({stream.identity for stream in streams}) < len(streams):
        raise Refusal(
            "name one recording twice; give only the collection, or the .sigmf-meta files"
        )
    streams, order_notes = _in_order(streams)
    if len({stream.sample.is_complex for stream in streams}) > 1:
        raise Refusal("mix real and complex streams; give those of one recording")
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
    rates = {float(rate) for stream in streams if (rate := stream.fields.get("core:sample_rate"))}
    rate = min(rates) if len(rates) == 1 and 0 < min(rates) < np.inf else None
    kind = streams[0].sample.kind_of_recording
    return Recording(kind, num_channels, length, pieces, positions, rate, notes=order_notes + notes)


def _in_order(streams: list[Stream]) -> tuple[list[Stream], tuple[str, ...]]:
    """By each stream's place in the array, if all state one of their own; and notes."""
    places = [stream.fields.get(INDEX) for stream in streams]
    if None not in places and len(set(places)) == len(places):
        return sorted(streams, key=lambda stream: int(stream.fields[INDEX])), ()
    is_stated = any(place is not None for place in places)
    return streams, (f"kept the streams' order, as {INDEX} is missing or repeats",) * is_stated


def _streams(path: Path) -> list[Stream]:
    name = path.name
    if name.lower().endswith(ARCHIVES):
        with _archive(path) as members:
            found = [n for n in members if n.endswith(COLLECTION)]
            found = found or [n for n in members if n.endswith(META)]
        if len(found) > 1 and found[0].endswith(META):
            streams = [Stream(path, name) for name in found]
            if INDEX in streams[0].fields and not _in_order(streams)[1]:
                return streams
        if len(found) != 1:
            raise Refusal("has no single recording or collection; unpack it and name the files")
        (name,) = found
    if not name.lower().endswith(COLLECTION):
        return [Stream(path, name)]
    collection = _load_json(path, name)["collection"]
    # Older collections list [name, hash] pairs.
    names = [s["name"] if isinstance(s, dict) else s[0] for s in collection["core:streams"]]
    folder = posixpath.dirname(name)
    return [Stream(path, posixpath.join(folder, n), collection.get(GEOMETRY)) for n in names]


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
    """For each file in a tar or zip archive, its path and a function that opens it."""
    if path.name.lower().endswith(".zip"):
        with zipfile.ZipFile(path) as zipped:
            yield {
                posixpath.normpath(name): partial(zipped.open, name) for name in zipped.namelist()
            }
    else:
        with tarfile.open(path) as tar:
            yield {
                posixpath.normpath(m.name): partial(tar.extractfile, m) for m in tar if m.isfile()
            }


@contextmanager
def _open(source: Path, name: str) -> Iterator[IO[bytes]]:
    """Open a file in the archive `source`, or else in its directory."""
    with ExitStack() as stack:
        if source.name.lower().endswith(ARCHIVES):
            members, name = stack.enter_context(_archive(source)), posixpath.normpath(name)
            # An archive often gives each recording a folder that its collection does not name.
            alike = [found for found in members if PurePath(found).name == PurePath(name).name]
            opener = members.get(alike[0] if len(alike) == 1 and name not in members else name)
        else:
            path = source.parent / name
            spellings = filter(Path.is_file, (path, path.with_suffix(path.suffix.upper())))
            opener = next((partial(found.open, "rb") for found in spellings), None)
        if opener is None:
            raise Refusal(f"needs {name!r}, which is missing; keep a recording's files together")
        yield stack.enter_context(opener())
