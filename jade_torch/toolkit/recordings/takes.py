"""Several recordings by one array, and the directions that their sources were in."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate
from typing import Any

import numpy as np

from jade_torch.storage import PathLike
from jade_torch.toolkit.readers import Recording
from jade_torch.toolkit.readers.geometry import direction_rows
from jade_torch.toolkit.recordings.opening import Layout, Opened, open_with_array


def open_takes(files: Sequence[PathLike], layout: Layout | None, **options: Any) -> list[Opened]:
    """A take from each file if the first holds every sensor, or else one from them all.

    The arguments are those of `open_with_array`.
    """
    first = None
    if len(files) > 1 and "-" not in map(str, files):
        with suppress(ValueError):
            first = open_with_array(files[0], layout, **options)
    if first is None:
        return [open_with_array(files, layout, **options)]
    takes = [first, *(open_with_array(file, layout, **options) for file in files[1:])]
    for take in takes:
        is_alike = (take.recording.kind, take.unit) == (first.recording.kind, first.unit)
        if not (is_alike and np.array_equal(take.positions, first.positions)):
            raise ValueError(
                f"{take.recording.name} differs from {first.recording.name} in its kind of "
                "samples, its positions or their unit: give recordings by one array"
            )
    return takes


def directions_for(recordings: list[Recording], path: PathLike | None) -> list[np.ndarray] | None:
    """Azimuth and elevation in degrees: (1, 2) for all of a recording, or a row for each sample.

    They come from the file at `path`, or else from the recordings, if all have them.
    """
    if path is None:
        own = [one.directions_deg for one in recordings if one.directions_deg is not None]
        return own if len(own) == len(recordings) else None
    lengths = [one.length or 0 for one in recordings]
    angles = direction_rows(path).settled(path, lambda rows: rows in (sum(lengths), len(lengths)))
    if len(angles) == len(recordings):
        return list(angles[:, None])
    is_countable = all(lengths) and recordings[0].kind == "snapshots"
    if is_countable and len(angles) == sum(lengths):
        return np.split(angles, list(accumulate(lengths))[:-1])
    files = "one for all" if len(recordings) == 1 else f"one for each of {len(recordings)} files"
    each = f"one for each of {sum(lengths)} pilots, or " * is_countable
    raise ValueError(f"{path} has {len(angles)} directions: give {each}{files}")
