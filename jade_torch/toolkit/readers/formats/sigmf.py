"""SigMF recordings, collections and archives, with the `spatial` extension.

The sigmf package's readers narrow cf64, centre unsigned samples half a code too high, hold
compressed archives in memory and take only one recording from one, so the bytes are read here.
"""

import io
import json
import posixpath
import shutil
import tarfile
import tempfile
import unicodedata
import zipfile
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import accumulate, groupby, pairwise
from pathlib import Path, PurePath
from typing import IO, Any, NamedTuple, cast

import numpy as np

from jade_torch.toolkit.readers.clock import Clock, unix_time
from jade_torch.toolkit.readers.errors import Refusal, is_sidecar, reading
from jade_torch.toolkit.readers.recording import Layout, Piece, Recording, spans
from jade_torch.toolkit.readers.samples import SampleType

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
SUFFIXES = (META, DATA, COLLECTION, *ARCHIVES)
Opened = tuple[IO[bytes], int]  # a file, and the offset at which the wanted one starts in it


class Folder(ABC):
    """Where a recording's files are looked up by name."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def find(self, name: str) -> str:
        """The name under which a file is kept. The other methods take that."""
        if (found := self._find(name)) is None:
            raise Refusal(f"needs {name!r}, which is missing; keep a recording's files together")
        return found

    @abstractmethod
    def load_json(self, name: str) -> Any:
        """The content of a file of metadata."""

    @abstractmethod
    def size(self, name: str) -> int:
        """Return the size of a file in bytes."""

    @abstractmethod
    def open(self, names: Sequence[str], stack: ExitStack) -> list[Opened]:
        """Files that can be read by turns, until `stack` closes."""

    @abstractmethod
    def _find(self, name: str) -> str | None: ...


class Directory(Folder):
    def load_json(self, name: str) -> Any:
        return json.loads((self.path / name).read_bytes())

    def size(self, name: str) -> int:
        return (self.path / name).stat().st_size

    def open(self, names: Sequence[str], stack: ExitStack) -> list[Opened]:
        return [(stack.enter_context((self.path / name).open("rb")), 0) for name in names]

    def _find(self, name: str) -> str | None:
        stem, suffix = posixpath.splitext(name)
        return next((n for n in (name, stem + suffix.upper()) if (self.path / n).is_file()), None)


class Archive(Folder):
    """It is listed once, since listing a compressed one takes as long as unpacking it."""

    members: dict[str, Any]
    texts: dict[str, bytes]  # of the metadata and collections

    def load_json(self, name: str) -> Any:
        return json.loads(self.texts[name])

    def _find(self, name: str) -> str | None:
        if (name := _plain(name)) in self.members:
            return name
        # An archive often gives each recording a folder that its collection does not name.
        alike = [n for n in self.members if posixpath.basename(n) == posixpath.basename(name)]
        return alike[0] if len(alike) == 1 else None


class Zip(Archive):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with zipfile.ZipFile(path) as zipped:
            self.members = {_plain(member.filename): member for member in zipped.infolist()}
            listed = filter(_is_metadata, self.members)
            self.texts = {name: zipped.read(self.members[name]) for name in listed}

    def size(self, name: str) -> int:
        return self.members[name].file_size

    def open(self, names: Sequence[str], stack: ExitStack) -> list[Opened]:
        zipped = stack.enter_context(zipfile.ZipFile(self.path))
        return [(stack.enter_context(zipped.open(self.members[name])), 0) for name in names]


class Tar(Archive):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.members, self.texts = {}, {}
        with tarfile.open(path) as tar:
            self._is_compressed = not isinstance(tar.fileobj, io.BufferedReader)
            for member in filter(tarfile.TarInfo.isfile, tar):
                self.members[name := _plain(member.name)] = member
                if _is_metadata(name):
                    self.texts[name] = self._member(tar, name).read()

    def size(self, name: str) -> int:
        return self.members[name].size

    def open(self, names: Sequence[str], stack: ExitStack) -> list[Opened]:
        tar = stack.enter_context(tarfile.open(self.path))  # noqa: SIM115
        if len(names) == 1 or not self._is_compressed:
            return [(self._member(tar, name), 0) for name in names]
        # Each step back would decompress from the start, so the files go to disk in one pass.
        copy, offsets = stack.enter_context(tempfile.TemporaryFile()), {}  # noqa: SIM115
        for name in sorted(names, key=lambda name: self.members[name].offset):
            offsets[name] = copy.tell()
            shutil.copyfileobj(self._member(tar, name), copy)
        return [(copy, offsets[name]) for name in names]

    def _member(self, tar: tarfile.TarFile, name: str) -> IO[bytes]:
        return cast(IO[bytes], tar.extractfile(self.members[name]))


def folder_of(path: Path) -> Folder:
    """The archive at `path`, or else the directory that holds it."""
    name = path.name.lower()
    if not name.endswith(ARCHIVES):
        return Directory(path.parent)
    return Zip(path) if name.endswith(".zip") else Tar(path)


def _plain(name: str) -> str:
    """macOS stores an accent apart from its letter, and JSON seldom does."""
    return posixpath.normpath(unicodedata.normalize("NFC", name))


def _is_metadata(name: str) -> bool:
    return name.endswith((META, COLLECTION)) and not is_sidecar(name)


# One SigMF dataset, as its metadata describes it.

GEOMETRY, INDEX = "spatial:element_geometry", "spatial:channel_index"


class Stream:
    """One pair of metadata and samples."""

    def __init__(self, folder: Folder, name: str, geometry: Any = None) -> None:
        stem = name[: name.rindex(".")] if name.lower().endswith((META, DATA)) else name
        metadata = folder.load_json(folder.find(stem + META))
        self.fields = metadata["global"]
        self.folder, self.geometry = folder, geometry
        dataset = self.fields.get("core:dataset")
        self.dataset = folder.find(
            PurePath(stem).with_name(dataset).as_posix() if dataset else stem + DATA
        )
        self.num_channels = int(self.fields.get("core:num_channels", 1))
        if self.num_channels < 1:
            raise Refusal("its core:num_channels is below 1; correct it")
        self.sample = SampleType.named(self.fields["core:datatype"])
        self.row_bytes = self.num_channels * self.sample.size
        num_bytes = folder.size(self.dataset) - self.fields.get("core:trailing_bytes", 0)

        self.offset = int(self.fields.get("core:offset", 0))
        captures, starts = _captures(metadata, self.offset, num_bytes // self.row_bytes)
        # The rows that its captures' dates are of, which may lie before the file.
        self.dates = [
            (s, c["core:datetime"])
            for s, c in zip(starts, captures, strict=True)
            if c.get("core:datetime")
        ]
        starts = [0, *starts[1:]]
        headers = list(accumulate(capture.get("core:header_bytes", 0) for capture in captures))
        # The standard has a capture that starts past the end of the data ignored.
        kept = sum(s * self.row_bytes + h < num_bytes for s, h in zip(starts, headers, strict=True))
        self.captures, self.starts, self.header_bytes = captures[:kept], starts[:kept], headers
        self.length, remainder = divmod(num_bytes - headers[kept - 1], self.row_bytes)
        if remainder or not kept:
            raise Refusal("its samples end early; copy them again, and check core:num_channels")

    @property
    def identity(self) -> Path:
        return self.folder.path / self.dataset

    def capture_at(self, sample: int) -> dict[str, Any]:
        return self.captures[bisect_right(self.starts, sample) - 1]

    def samples(self, opened: Opened, first: int, count: int) -> np.ndarray:
        """Read phase-aligned samples (count, num_channels) from within one capture."""
        file, start = opened
        start += self.header_bytes[bisect_right(self.starts, first) - 1]
        file.seek(start + first * self.row_bytes)
        samples = self.sample.read(file, count, self.num_channels)
        if self.sample.is_complex and (
            offset := self.capture_at(first).get("spatial:phase_offset")
        ):
            return samples * np.exp(-1j * np.radians(offset)).astype(samples.dtype)
        return samples

    def points(self, sample: int, default_index: int) -> list[Any]:
        """The [x, y, z] of each channel at a sample, or None where it is unknown."""
        elements = self.capture_at(sample).get(GEOMETRY, self.geometry) or [{}] * self.num_channels
        if len(elements) != self.num_channels:  # The list covers the whole array.
            index = self.fields.get(INDEX, default_index)
            elements = [elements[index + channel] for channel in range(self.num_channels)]
        return [element.get("point") for element in elements]


def _captures(metadata: Any, offset: int, most: int) -> tuple[list[Any], list[int]]:
    """The captures, and the row at which each starts in a file of at `most` so many."""
    captures = metadata.get("captures") or [{}]
    starts = [capture.get("core:sample_start", 0) for capture in captures]
    if starts != sorted(starts):
        raise Refusal("its captures are out of order; sort them by core:sample_start")
    # The standard counts from the whole recording's start, and some writers from the file's.
    if starts[0] >= offset or any(max(offset, most) <= start < offset + most for start in starts):
        first = max(bisect_right(starts, offset) - 1, 0)
        captures, starts = captures[first:], [start - offset for start in starts[first:]]
    # A header lies just before its capture, so the file begins without one.
    headless = captures[0] | {"core:header_bytes": 0}
    if starts[0] < 0:
        captures = [headless, *captures[1:]]
    elif starts[0] > 0 and captures[0].get("core:header_bytes"):
        captures, starts = [headless | {"core:datetime": None}, *captures], [0, *starts]
    return captures, starts


# Which SigMF streams are channels side by side, and which are parts that follow in time.

Notes = tuple[str, ...]


def arranged(streams: list[Stream], layout: Layout) -> tuple[list[list[Stream]], Notes]:
    """The parts in the order of time, each with its streams in the array's order; and notes."""
    parts, notes = _parts(streams, layout)
    if not all(_are_indexed(part) for part in parts):
        is_stated = len(parts[0]) > 1 and any(INDEX in stream.fields for stream in streams)
        notes += (f"kept the streams' order, as {INDEX} is missing or repeats",) * is_stated
    else:
        parts = [sorted(part, key=lambda stream: int(stream.fields[INDEX])) for part in parts]
    if len({tuple((s.num_channels, s.fields.get(INDEX)) for s in part) for part in parts}) > 1:
        raise Refusal(
            "by core:offset these are parts in time, but their channels differ; "
            "give every channel of each part"
        )
    return parts, notes


def have_places(streams: list[Stream]) -> bool:
    """Whether the metadata alone orders them, in time and along the array."""
    parts = _by_offset(streams)
    return _are_indexed(streams) or (
        _follow(parts) and all(len(part) == 1 or _are_indexed(part) for part in parts)
    )


def _parts(streams: list[Stream], layout: Layout) -> tuple[list[list[Stream]], Notes]:
    parts = _by_offset(streams)
    if _follow(parts) and not _are_indexed(streams):
        missing = sum(b[0].offset - a[0].offset - a[0].length for a, b in pairwise(parts))
        gaps = f", across gaps of {missing} samples in all" * (missing > 0)
        return parts, (f"joined {len(parts)} parts in time, by core:offset{gaps}",)
    if len(streams) > 1 and not _are_indexed(streams) and _are_whole(streams, layout):
        note = "each file holds the whole array, so they were joined in time, in the order given"
        return [[stream] for stream in streams], (note,)
    note = "took the streams for channels that start together, though their core:offset differs"
    return [streams], (note,) * (len(parts) > 1)


def _by_offset(streams: list[Stream]) -> list[list[Stream]]:
    in_time = sorted(streams, key=lambda stream: stream.offset)
    return [list(part) for _, part in groupby(in_time, lambda stream: stream.offset)]


def _follow(parts: list[list[Stream]]) -> bool:
    """Whether there are several, and none overlaps the next."""
    return len(parts) > 1 and all(
        a[0].offset + a[0].length <= b[0].offset for a, b in pairwise(parts)
    )


def _are_indexed(streams: list[Stream]) -> bool:
    """Whether each states a place of its own in the array."""
    places = [stream.fields.get(INDEX) for stream in streams]
    return None not in places and len(set(places)) == len(places)


def _are_whole(streams: list[Stream], layout: Layout) -> bool:
    """Whether each has all of the array's channels."""
    width, geometry = streams[0].num_channels, streams[0].capture_at(0).get(GEOMETRY)
    if width == 1 or any(stream.num_channels != width for stream in streams):
        return False
    if size := layout.num_channels or (None if layout.channels else layout.sensors):
        return size == width
    if max(layout.channels or [0]) >= width:
        return False
    if size := streams[0].fields.get("spatial:num_elements"):
        return size == width
    is_shared = all(stream.capture_at(0).get(GEOMETRY) == geometry for stream in streams)
    return is_shared and isinstance(geometry, list) and len(geometry) == width


# One recording out of SigMF streams.


class Segment(NamedTuple):
    """Rows of simultaneous streams, within which no capture starts."""

    streams: list[Stream]
    start: int
    stop: int

    @property
    def captures(self) -> list[dict[str, Any]]:
        return [stream.capture_at(self.start) for stream in self.streams]


def read(paths: list[Path], layout: Layout) -> Recording:
    streams: list[Stream] = []
    for path in paths:
        with reading(path):
            streams += _streams(path)
    if len({stream.identity for stream in streams}) < len(streams):
        raise Refusal(
            "name one recording twice; give only the collection, or the .sigmf-meta files"
        )
    if len({stream.sample.is_complex for stream in streams}) > 1:
        raise Refusal("mix real and complex streams; give those of one recording")
    rate = _rate(streams)
    parts, order_notes = arranged(streams, layout)

    every = [segment for part in parts for segment in _segments(part)]
    segments = [s for s in every if not any("spatial:calibration" in c for c in s.captures)]
    if not segments:
        raise Refusal("holds only calibration captures; give a recording of ordinary data")
    frequencies = _frequencies(segments)
    positions, notes = _positions(segments)
    if skipped := len(every) - len(segments):
        notes += (f"skipped {skipped} of {len(every)} captures: calibration",)

    def pieces(size: int) -> Iterator[Piece]:
        tuned = zip(segments, frequencies, strict=True)
        with ExitStack() as archives:
            packed = _opened([s for s in streams if isinstance(s.folder, Archive)], archives)
            for part, within in groupby(tuned, lambda pair: pair[0].streams):
                with ExitStack() as stack:  # There may be more parts than a process can open.
                    files = packed | _opened([s for s in part if s not in packed], stack)
                    for (_, start, stop), hertz in within:
                        for first, count in spans(start, stop, size):
                            samples = np.hstack([s.samples(files[s], first, count) for s in part])
                            yield Piece(samples, np.full(count, hertz) if hertz else None)

    num_channels = sum(stream.num_channels for stream in parts[0])
    length = sum(segment.stop - segment.start for segment in segments)
    kind = streams[0].sample.kind_of_recording
    recording = Recording(kind, num_channels, length, pieces, positions, rate)
    try:
        recording = replace(recording, _clock=_clock(segments, rate))
    except (TypeError, ValueError):
        notes += ("ignored core:datetime, which is no ISO 8601 date",)
    return replace(recording, notes=order_notes + notes, _is_sorted=have_places(streams))


def _clock(segments: list[Segment], rate: float | None) -> Clock:
    """Time each segment from the latest date before it, across whatever was skipped."""
    clock, done, dated = Clock(), 0, None
    for (stream, *_), start, stop in segments:
        if earlier := bisect_right(stream.dates, start, key=lambda date: date[0]):
            row, date = stream.dates[earlier - 1]
            dated = stream.offset + row, unix_time(date)
        if dated is not None:
            seconds = dated[1] + (stream.offset + start - dated[0]) / (rate or np.inf)
            clock.stamp(done, seconds, rate, tolerance=1e-3)
        done += stop - start
    return clock


def _segments(streams: list[Stream]) -> list[Segment]:
    if len({stream.length for stream in streams}) > 1:
        raise Refusal("the streams differ in length; copy them again")
    edges = sorted({start for stream in streams for start in (*stream.starts, stream.length)})
    return [Segment(streams, start, stop) for start, stop in pairwise(edges)]


def _streams(path: Path) -> list[Stream]:
    folder, name = folder_of(path), path.name
    if isinstance(folder, Archive):
        found = [n for n in folder.texts if n.endswith(COLLECTION)] or list(folder.texts)
        if len(found) > 1 and found[0].endswith(META):
            streams = [Stream(folder, name) for name in found]
            if have_places(streams):
                return streams
        if len(found) != 1:
            raise Refusal("has no single recording or collection; unpack it and name the files")
        (name,) = found
    if not name.lower().endswith(COLLECTION):
        return [Stream(folder, name)]
    collection = folder.load_json(name)["collection"]
    # Older collections list [name, hash] pairs.
    names = [s["name"] if isinstance(s, dict) else s[0] for s in collection["core:streams"]]
    inner = posixpath.dirname(name)
    return [Stream(folder, posixpath.join(inner, n), collection.get(GEOMETRY)) for n in names]


def _opened(streams: list[Stream], stack: ExitStack) -> dict[Stream, Opened]:
    """Open the streams, those of one archive together, so that it is unpacked once."""
    files: dict[Stream, Opened] = {}
    for folder in {stream.folder for stream in streams}:
        inside = [stream for stream in streams if stream.folder is folder]
        files |= zip(inside, folder.open([s.dataset for s in inside], stack), strict=True)
    return files


def _rate(streams: list[Stream]) -> float | None:
    stated = [float(stream.fields.get("core:sample_rate") or 0) for stream in streams]
    if not (rates := sorted(rate for rate in stated if 0 < rate < np.inf)):
        return None
    if rates[-1] > rates[0] * (1 + 1e-7):  # The margin admits a rate rounded to single precision.
        raise Refusal(
            f"the streams' sample rates differ, from {rates[0]:.10g} to {rates[-1]:.10g} Hz; "
            "give those of one recording, or correct core:sample_rate"
        )
    return rates[0]


def _frequencies(segments: list[Segment]) -> list[float | None]:
    """The centre frequency in Hz of each segment. A file's only frequency fills any gaps."""
    stated = [
        {float(hz) for capture in segment.captures if (hz := capture.get("core:frequency"))}
        for segment in segments
    ]
    everywhere = set().union(*stated)
    candidates = [values or everywhere for values in stated]
    if any(len(values) > 1 for values in candidates) or not all(0 < f < np.inf for f in everywhere):
        raise Refusal("core:frequency is unclear; give each capture one, the same in all streams")
    return [min(values, default=None) for values in candidates]


def _positions(segments: list[Segment]) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """Read positions (N, 3) in metres from the first capture that has them all, with notes."""
    known = []
    try:
        for streams, start, _ in segments:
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
