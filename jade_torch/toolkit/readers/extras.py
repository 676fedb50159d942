"""The columns of a table of samples that hold none."""

from itertools import islice

import numpy as np

from jade_torch.toolkit.readers.cells import parse_number, words
from jade_torch.toolkit.readers.headings import named_counters, named_readings, odd_ones
from jade_torch.toolkit.readers.layout import Layout
from jade_torch.toolkit.readers.table import Table

MOST_CELLS = 2**16  # that are looked at to judge a column
MOST_EXTRAS = 8  # that are looked for


def counters(table: Table, header: list[str]) -> set[int]:
    """Those that are named for an index or a time, and hold one. N may be north, and T top."""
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
    """Those among `columns` that no known heading gives away, and notes."""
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
