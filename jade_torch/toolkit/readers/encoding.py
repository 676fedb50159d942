"""The encoding of a file of text."""

import codecs
from pathlib import Path

from jade_torch.toolkit.readers.errors import Refusal, first_bytes

BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}


def read_text(path: Path) -> str:
    """A whole file, in whatever encoding it has."""
    return path.read_text(encoding_of(first_bytes(path)), errors="replace")


def encoding_of(head: bytes) -> str:
    for marks, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(marks):
            return encoding
    if 0 not in head:
        return "utf-8"  # Numbers are the same in every legacy code page.
    for high_bytes, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if high_bytes.count(0) > 0.9 * len(high_bytes):
            return encoding
    raise Refusal("is not text; save it as CSV, or name its format with `file_format=`")
