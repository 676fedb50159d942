"""Octave's text format, which its `save` writes by default, whatever the file is called."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from jade_torch.toolkit.readers.encoding import read_text
from jade_torch.toolkit.readers.errors import TRUNCATED, Refusal
from jade_torch.toolkit.readers.variable import Variable, Variables, in_memory

START = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n", re.MULTILINE)
FIELD = re.compile(r"^[#%] (\w+):\s*(\d+)\s*$", re.MULTILINE)
COMMENT = re.compile(r"^[#%].*", re.MULTILINE)
NUMERIC = re.compile(r"(float |u?int\d+ )?(complex )?(scalar|matrix)")
TYPE = re.compile(r"[\w ]*(scalar|matrix|struct|cell|string|range|bool|function handle)")
RANGES, _LONGEST_RANGE = ("range", "double_range"), 2**25
PUNCTUATION = str.maketrans("(,)", "   ")
Block = tuple[str, str, str]  # a variable's name, type and text


def is_octave(head: bytes) -> bool:
    """Whether a file begins with comments, among which are a variable's name and type."""
    text = head.decode("utf-8-sig", "replace").replace("\r", "")
    start = START.search(text)
    if start is None or COMMENT.sub("", text[: start.start()]).strip():
        return False
    return bool(TYPE.fullmatch(start[2].strip()))


def read(path: Path) -> Variables:
    _, *cells = START.split(read_text(path))
    blocks = zip(cells[::3], cells[1::3], cells[2::3], strict=True)
    return {name: value for block in blocks for name, value in _variables(block, blocks)}


def range_of(base: float, limit: float, increment: float) -> Variable:
    """The row base:increment:limit. Without an increment, Octave stores its length as the limit."""
    steps = (limit - base) / increment * (1 + 1e-14) + 1 if increment else limit
    if not steps < _LONGEST_RANGE:
        return Variable((1, _LONGEST_RANGE), False, is_hollow=True)
    return replace(in_memory(base + increment * np.arange(max(int(steps), 0))), is_matlab=True)


def _variables(block: Block, following: Iterator[Block]) -> list[tuple[str, Variable]]:
    """The numeric arrays in a block, with those that follow as its members."""
    name, kind, text = block[0].strip(), block[1].strip(), block[2]
    fields = {key: int(value) for key, value in FIELD.findall(text)}
    if kind in RANGES:
        base, end, step = map(float, COMMENT.sub("", text).split()[:3])
        return [(name, range_of(base, end, step))]
    if not (NUMERIC.fullmatch(kind) or kind in ("scalar struct", "struct", "class", "cell")):
        return []
    cells = COMMENT.sub("", text).translate(PUNCTUATION).split()
    ndims = fields.get("ndims", 0)
    shape = [*map(int, cells[:ndims])] or [fields.get("rows", 1), fields.get("columns", 1)]
    if NUMERIC.fullmatch(kind):
        values = np.array(["nan" if cell == "NA" else cell for cell in cells[ndims:]], float)
        if len(values) != math.prod(shape) * (1 + ("complex" in kind)):
            raise Refusal(f"its {name!r} does not have the size that it states, or {TRUNCATED}")
        values = values.view(complex) if "complex" in kind else values
        array = values.reshape(shape, order="F" if ndims else "C")
        return [(name, replace(in_memory(array), is_matlab=True))]
    count = math.prod(shape) if kind == "cell" else fields.get("length", 0)
    members = [_variables(member, following) for member in islice(following, count)]
    if kind != "scalar struct":  # As in MAT files, the contents of cells are passed over.
        return []
    return [(f"{name}.{inner}", value) for member in members for inner, value in member]
