"""One SigMF dataset, as its metadata describes it."""

from bisect import bisect_right
from itertools import accumulate
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from jade_torch.toolkit.readers.errors import Refusal
from jade_torch.toolkit.readers.formats.sigmf.files import DATA, META, Folder, Opened
from jade_torch.toolkit.readers.samples import SampleType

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
        """(count, num_channels) phase-aligned samples from within one capture."""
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
    """The captures, and the row at which each starts in a file of at `most` so many, from 0."""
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
        captures, starts = [headless, *captures], [0, *starts]
    return captures, [0, *starts[1:]]
