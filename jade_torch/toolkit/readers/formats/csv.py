"""Snapshots in text: complex cells, or columns of I and Q."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from jade_torch.toolkit.readers.cells import is_imaginary, words
from jade_torch.toolkit.readers.errors import Refusal
from jade_torch.toolkit.readers.extras import counters, unnamed_extras
from jade_torch.toolkit.readers.headings import by_number, iq_pairs
from jade_torch.toolkit.readers.layout import Layout
from jade_torch.toolkit.readers.matrices import METADATA, from_variables
from jade_torch.toolkit.readers.recording import Recording
from jade_torch.toolkit.readers.table import Table
from jade_torch.toolkit.readers.variable import Variable


def read(paths: list[Path], layout: Layout) -> Recording:
    if len(paths) > 1:
        raise Refusal("a csv file is a whole recording; give one at a time")
    table = Table(paths[0])
    header = max(reversed(table.headings()), key=lambda row: len(iq_pairs(row)), default=[])
    names = ["_".join(words(cell)) for cell in header]
    metadata = {name: column for column, name in enumerate(names) if name in METADATA}
    others = {*metadata.values(), *counters(table, header)}
    columns = [column for column in table.columns if column not in others]
    if not columns:
        raise Refusal("has no columns of samples; give each sensor a column")

    length, complex_columns = _survey(table, columns)
    is_complex = bool(complex_columns)

    def variable(columns: list[int], is_complex: bool) -> Variable:
        def rows(size: int) -> Iterator[np.ndarray]:
            numbers = table.numbers(columns)
            while block := list(islice(numbers, size)):
                yield np.array(block, complex) if is_complex else np.array(block).real

        return Variable((length, len(columns)), is_complex, streamed=rows)

    if not is_complex and (pairs := iq_pairs(header)):
        order, notes = by_number(list(pairs), header)
        data = variable([column for real in order for column in (real, pairs[real])], False)
        data = replace(data, sensors_last=True).paired("pairs")
    else:
        extras, reasons = unnamed_extras(table, header, columns, complex_columns, length, layout)
        order, notes = by_number([column for column in columns if column not in extras], header)
        data = replace(variable(order, is_complex), sensors_last=bool(header and extras))
        notes = reasons + notes
    variables = {"snapshots": data} | {name: variable([n], False) for name, n in metadata.items()}
    recording = from_variables(variables, layout)
    return replace(recording, notes=notes + recording.notes)


def _survey(table: Table, columns: list[int]) -> tuple[int, set[int]]:
    """The number of rows, and the columns that have a complex cell."""
    length, counts = 0, Counter[int]()
    for _, row in table.cells():
        written = [column for column in columns if column < len(row) and is_imaginary(row[column])]
        length += 1
        counts.update(written)
    # A cut inside the last cell leaves a valid real number among complex ones.
    is_last_odd = columns[-1] not in written and (length == 1 or columns[-1] in counts)
    expected = length * len({*counts, columns[-1]}) - 1
    if is_last_odd and 0 < counts.total() == expected and table.ends_mid_line():
        raise Refusal("stops inside its last number; copy it again, or remove the last line")
    return length, set(counts)
