"""The columns of a table of samples that hold none."""

from itertools import islice

import numpy as np

from jade_torch.readers.headings import named_counters
from jade_torch.readers.table import Table, parse_number, words

MOST_CELLS = 2**18  # that are looked at to judge a column


def counters(table: Table, header: list[str]) -> set[int]:
    """Those that are named for an index or a time, and hold one. N may be north, and T top."""
    found = set()
    for column in named_counters(header):
        values = _values(table, column)
        is_letter = len("".join(words(header[column])[:1])) == 1
        if not values.imag.any() and (not is_letter or len(values) < 2 or _rises(values.real)):
            found.add(column)
    return found


def _values(table: Table, column: int) -> np.ndarray:
    """The finite numbers in a column."""
    rows = islice(table.cells(), max(MOST_CELLS // table.width, 2))
    cells = [parse_number(row[column]) for _, row in rows if column < len(row)]
    values = np.array([value for value in cells if value is not None], complex)
    return values[np.isfinite(values)]


def _rises(values: np.ndarray) -> bool:
    """Whether they grow, but for the odd step at which a counter starts again."""
    steps = np.diff(values)
    return bool((steps > 0).any() and np.mean(steps >= 0) >= 0.9)
