"""Bare samples: one file for each channel, as GNU Radio writes them, or one that interleaves."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from io import BufferedIOBase
from pathlib import Path

import numpy as np

from jade_torch.toolkit.readers.errors import TRUNCATED, Refusal, first_bytes
from jade_torch.toolkit.readers.recording import Layout, Piece, Recording, side_by_side
from jade_torch.toolkit.readers.samples import SampleType

TYPES = dict.fromkeys((".cf32", ".fc32", ".c64", ".cfile", ".iq", ".raw", ".bin", ".dat"), "cf32")
TYPES |= {".cf64": "cf64", ".cu8": "cu8", ".pcm": "ri16"}
TYPES |= {f".{name}{bits}": f"ci{bits}" for name in ("cs", "ci", "sc") for bits in (8, 16)}


def read(paths: list[Path], layout: Layout) -> Recording:
    if len(paths) > 1:
        return side_by_side(partial(_open, layout=layout, width=layout.num_channels or 1), paths)
    recording = _open(paths[0], layout, _width(layout))
    guess = (
        f"read as {recording.num_channels} interleaved channels; if it is one, name the others too"
    )
    return replace(recording, notes=(guess,) * (not layout.num_channels) + recording.notes)


def follow(stream: BufferedIOBase, layout: Layout) -> Recording:
    return arriving(stream, SampleType.named(layout.sample_type or "cf32"), _width(layout))


def arriving(
    stream: BufferedIOBase, sample: SampleType, width: int, length: int | None = None
) -> Recording:
    """Interleaved samples as they come, to the stream's end or to `length`."""
    kind = sample.kind_of_recording
    return Recording(kind, width, None, lambda n: map(Piece, sample.rows(stream, width, n, length)))


def stored(
    path: Path, sample: SampleType, width: int, offset: int = 0, claimed: int | None = None
) -> Recording:
    """Interleaved samples from `offset`: as many rows as are `claimed`, or to the file's end."""
    length, remainder = divmod(path.stat().st_size - offset, width * sample.size)
    if claimed is not None:
        if claimed > length:
            raise Refusal(TRUNCATED)
        length, remainder = claimed, 0
    if length < 1:
        raise Refusal("holds no samples; record it again")

    def pieces(size: int) -> Iterator[Piece]:
        with path.open("rb") as file:
            file.seek(offset)
            yield from map(Piece, sample.rows(file, width, size, length))

    cut = f"ends inside a row of {width} samples: it was cut, or has another number of channels"
    notes = (cut,) * bool(remainder)
    return Recording(sample.kind_of_recording, width, length, pieces, notes=notes)


def _width(layout: Layout) -> int:
    """How many channels one file interleaves."""
    is_all = layout.channels is None or max(layout.channels) + 1 == len(layout.channels)
    if width := layout.num_channels or (is_all and layout.sensors):
        return width
    raise Refusal(
        "has no header, and reads as one channel; give a file for each sensor, or say how many "
        "channels it interleaves with `num_channels=`"
    )


def _open(path: Path, layout: Layout, width: int) -> Recording:
    head = first_bytes(path)
    is_text = head.isascii() and b"".join(head.split()).decode("ascii").isprintable()
    if is_text and len(head) >= 32 and layout.sample_type is None:
        raise Refusal("is text, not raw samples; pass `file_format='csv'`")
    sample = SampleType.named(layout.sample_type or TYPES.get(path.suffix.lower(), "cf32"))
    if width == 1 and path.stat().st_size % sample.size:
        raise Refusal("ends inside a sample; copy it again, and check its `sample_type=`")
    if (sample.kind, sample.width) == ("f", 4):
        # Integers and doubles, read as float32, scatter over its whole range.
        magnitudes = np.abs(np.frombuffer(head, f"{sample.order}f4", len(head) // 4))
        if np.mean((magnitudes > 1e30) | ((magnitudes > 0) & (magnitudes < 1e-30))) > 0.05:
            raise Refusal(
                "does not look like complex64 or float32; give its `sample_type=`, such as "
                "ci16_le, cu8, cf64_le or ri16_le"
            )
    return stored(path, sample, width)
