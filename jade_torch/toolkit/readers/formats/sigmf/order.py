"""Which SigMF streams are channels side by side, and which are parts that follow in time."""

from itertools import groupby, pairwise

from jade_torch.toolkit.readers.errors import Refusal
from jade_torch.toolkit.readers.formats.sigmf.stream import GEOMETRY, INDEX, Stream
from jade_torch.toolkit.readers.layout import Layout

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
