"""Snapshots in text: complex cells, or columns of I and Q, with their headings."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from jade_torch.toolkit.readers.errors import Refusal
from jade_torch.toolkit.readers.matrices import METADATA, Variable, from_variables
from jade_torch.toolkit.readers.recording import Layout, Recording
from jade_torch.toolkit.readers.table import Table, is_imaginary, parse_number, words

REAL = {"i", "re", "real"}
IMAGINARY = {"q", "im", "imag", "imaginary"}
COUNTERS = {"index", "idx", "n", "t", "time", "timestamp", "sample", "snapshot", "unnamed"}
READINGS = {"rssi", "snr", "gain", "level", "power", "temp", "temperature", "packet", "frame", "id"}
NUMBER = re.compile(r"((?:(?<!\w)-)?\d+(?:\.\d+)?)")  # The hyphen in ch-1 is no sign.


def named_counters(header: list[str]) -> list[int]:
    """The columns named as if they number or time the rows. sample_1, sample_2, … are not."""
    firsts = ["".join(words(name)[:1]) for name in header]
    counts = Counter(firsts)
    return [n for n, word in enumerate(firsts) if counts[word] == 1 and word in {"", *COUNTERS}]


def named_readings(columns: list[int], header: list[str]) -> set[int]:
    """The columns that are named for what a logger keeps beside its samples."""
    return {column for column in columns if READINGS.intersection(words(header[column]))}


def odd_ones(columns: list[int], header: list[str]) -> set[int]:
    """The columns that are not named like the most, as ref among ch0, ch1, …."""
    forms = {column: NUMBER.sub("0", header[column].lower()) for column in columns}
    ((usual, _),) = Counter(forms.values()).most_common(1)
    return {column for column, form in forms.items() if form != usual}


def by_number(columns: list[int], header: list[str]) -> tuple[list[int], tuple[str, ...]]:
    """The columns in order, if their headings differ only in a count from 0 or 1; and notes."""
    pieces = [NUMBER.split(header[column].lower()) for column in columns] if header else []
    if len({tuple(name[::2]) for name in pieces}) != 1:
        return columns, ()
    numbers = [[*map(float, place)] for place in zip(*(name[1::2] for name in pieces), strict=True)]
    varying = [place for place in numbers if len(set(place)) > 1]
    order = [row[-1] for row in sorted(zip(*varying, columns, strict=True))]
    if order == columns:
        return columns, ()
    first = min(varying[0])
    if (
        len(varying) == 1
        and first in (0, 1)
        and set(varying[0]) == {first + n for n in range(len(order))}
    ):
        ends = f"{header[order[0]]!r} to {header[order[-1]]!r}"
        return order, (f"put the columns in the order of their headings, {ends}",)
    return columns, ("kept the columns' order, as their headings are no plain count from 0 or 1",)


def iq_pairs(header: list[str]) -> dict[int, int]:
    """Map each column of I, from the left, to that of its Q, if the header names such pairs."""
    names = [words(cell) for cell in header]
    if ["q"] not in names:  # Then a bare i is an index.
        names = [[] if name == ["i"] else name for name in names]
    sensors = [[word for word in name if word not in REAL | IMAGINARY] for name in names]
    real, imaginary = (
        sorted((n for n, name in enumerate(names) if marks & set(name)), key=sensors.__getitem__)
        for marks in (REAL, IMAGINARY)
    )
    if real == imaginary or [sensors[n] for n in real] != [sensors[n] for n in imaginary]:
        return {}
    return dict(sorted(zip(real, imaginary, strict=True)))


# The columns of a table of samples that hold none.

MOST_CELLS = 2**16  # that are looked at to judge a column
MOST_EXTRAS = 8  # that are looked for


def counters(table: Table, header: list[str]) -> set[int]:
    """Find the columns that are named for an index or a time, and hold one: N may be north."""
    found = set()
    for column, values in _values(table, named_counters(header)).items():
        is_letter = len("".join(words(header[column])[:1])) == 1
        if not values.imag.any() and (not is_letter or len(values) < 2 or _rises(values.real)):
            found.add(column)
    return found


def unnamed_extras(
    table: Table,
    header: list[str],
    columns: list[int],
    complex_columns: set[int],
    length: int,
    layout: Layout,
) -> tuple[set[int], tuple[str, ...]]:
    """Find the `columns` that hold no samples though no known heading says so, with notes."""
    first, size = columns[0], layout.num_channels or layout.sensors or 0
    may_be_index = bool(complex_columns) and (length > 2 or first not in complex_columns)
    extras = {first} if may_be_index and _counts(_values(table, [first])[first]) else set()
    wanted = size * (2 if layout.iq and not complex_columns else 1)
    if layout.channels and (not layout.num_channels or wanted == len(columns)):
        # They number the columns as the user sees them.
        return set(), ("its first column counts the rows, and was not left out",) * len(extras)

    axes = layout.axes((length, len(columns)))
    if axes in (None, (1,)) and 0 < wanted < len(columns) - len(extras) <= wanted + MOST_EXTRAS:
        suspects = [set(columns) - complex_columns] if complex_columns else []
        if header:
            suspects += [named_readings(columns, header), odd_ones(columns, header)]
        if (
            axes or length != size
        ):  # Or else the rows may be the sensors, and this is weak evidence.
            suspects += [{n for n, values in _values(table, columns).items() if _is_steady(values)}]
        extras = next((s for s in suspects if len(columns) - len(s) == wanted), extras)
    names = [repr(header[n]) if header else str(n + 1) for n in sorted(extras)]
    return extras, tuple(f"left out column {name}, which seems to be no sensor's" for name in names)


def _values(table: Table, columns: list[int]) -> dict[int, np.ndarray]:
    """The finite numbers in each of `columns`."""
    count = max(MOST_CELLS // table.width, 8) if columns else 0
    rows, found = [row for _, row in islice(table.cells(), count)], {}
    for column in columns:
        cells = [parse_number(row[column]) for row in rows if column < len(row)]
        values = np.array([value for value in cells if value is not None], complex)
        found[column] = values[np.isfinite(values)]
    return found


def _counts(values: np.ndarray) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _is_steady(values: np.ndarray) -> bool:
    """Whether they are an index, a time or a setting. Zeros may be a dead channel."""
    if len(values) < 3 or values.imag.any() or not values.any():
        return False
    return np.ptp(values.real) == 0 or _rises(values.real)


def _rises(values: np.ndarray) -> bool:
    """Whether they grow, but for the odd step at which a counter starts again."""
    steps = np.diff(values)
    return bool((steps > 0).any() and np.mean(steps >= 0) >= 0.9)


# The columns that hold the samples.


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
