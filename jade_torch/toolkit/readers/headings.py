"""What the headings above a table of samples say about its columns."""

import re
from collections import Counter

from jade_torch.toolkit.readers.cells import words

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
    """For each column of I, from the left, that of its Q, if the header names such pairs."""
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
