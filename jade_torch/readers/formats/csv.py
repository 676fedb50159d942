"""Snapshots in text: complex cells, or columns of I and Q."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from jade_torch.readers.errors import Refusal
from jade_torch.readers.headings import by_number, iq_columns, is_counter
from jade_torch.readers.matrices import METADATA
from jade_torch.readers.table import Table, is_imaginary, words
from jade_torch.readers.variable import Variable, Variables


def read(path: Path) -> Variables:
    table = Table(path)
    headings = [[words(cell) for cell in row] for row in reversed(table.headings())]
    header = max(headings, key=lambda row: len(iq_columns(row)), default=[])
    names = ["_".join(name) for name in header]
    metadata = {name: column for column, name in enumerate(names) if name in METADATA}
    columns = [
        column
        for column in table.columns
        if column not in metadata.values() and not (header and is_counter(header, column))
    ]
    if not columns:
        raise Refusal("has no columns of samples; give each sensor a column")

    length, is_complex = _survey(table, columns)

    def variable(columns: list[int], is_complex: bool) -> Variable:
        def rows(size: int) -> Iterator[np.ndarray]:
            numbers = table.numbers(columns)
            while block := list(islice(numbers, size)):
                yield np.array(block, complex) if is_complex else np.array(block).real

        return Variable((length, len(columns)), is_complex, streamed=rows)

    if not is_complex and (pairs := iq_columns(header)):
        data = replace(variable(pairs, False), sensors_last=True).paired("pairs")
    else:
        data = variable(by_number(columns, header), is_complex)
    return {"snapshots": data} | {name: variable([n], False) for name, n in metadata.items()}


def _survey(table: Table, columns: list[int]) -> tuple[int, bool]:
    """The number of rows, and whether any cell is complex."""
    length = num_complex = 0
    for _, row in table.cells():
        written = [is_imaginary(row[column]) for column in columns if column < len(row)]
        length += 1
        num_complex += sum(written)
    # A cut inside the last cell leaves a valid real number among complex ones.
    if 0 < num_complex == length * len(columns) - 1 and not written[-1] and table.ends_mid_line():
        raise Refusal("stops inside its last number; copy it again, or remove the last line")
    return length, num_complex > 0
