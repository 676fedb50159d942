"""One recording out of SigMF streams."""

import posixpath
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jade_torch.toolkit.readers.errors import Refusal, reading
from jade_torch.toolkit.readers.formats.sigmf.files import (
    COLLECTION,
    META,
    Archive,
    Opened,
    folder_of,
)
from jade_torch.toolkit.readers.formats.sigmf.order import arranged, have_places
from jade_torch.toolkit.readers.formats.sigmf.stream import GEOMETRY, Stream
from jade_torch.toolkit.readers.layout import Layout
from jade_torch.toolkit.readers.recording import Piece, Recording, spans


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
    return replace(recording, notes=order_notes + notes, _is_sorted=have_places(streams))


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
    """Those of one archive are opened together, so that it is unpacked once."""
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
    """(N, 3) positions in metres from the first capture that has them all, and notes."""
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
