"""What the headings above a table of samples say about its columns."""

REAL = {"i", "re", "real"}
IMAGINARY = {"q", "im", "imag", "imaginary"}
COUNTERS = {"index", "idx", "n", "t", "time", "timestamp", "sample", "snapshot", "unnamed"}


def is_counter(header: list[list[str]], column: int) -> bool:
    """Whether a column numbers or times the rows. One of sample_1, sample_2, … does not."""
    first_word = header[column][:1]
    is_unique = [name[:1] for name in header].count(first_word) == 1
    return is_unique and COUNTERS.issuperset(first_word)


def by_number(columns: list[int], header: list[list[str]]) -> list[int]:
    """Columns named alike but for a number, such as ch0, ch1, ch10, ch2, in numerical order."""
    names = [header[column] for column in columns] if header else []
    if len({tuple(word for word in name if not word.isdigit()) for name in names}) != 1:
        return columns
    return sorted(columns, key=lambda n: [int(word) for word in header[n] if word.isdigit()])


def iq_columns(header: list[list[str]]) -> list[int]:
    """The columns as I0, Q0, I1, …, if the header names such pairs; else nothing."""
    sensors = [[word for word in name if word not in REAL | IMAGINARY] for name in header]
    real, imaginary = (
        sorted((n for n, name in enumerate(header) if marks & set(name)), key=sensors.__getitem__)
        for marks in (REAL, IMAGINARY)
    )
    if real == imaginary or [sensors[n] for n in real] != [sensors[n] for n in imaginary]:
        return []
    partner = dict(zip(real, imaginary, strict=True))
    return [column for n in by_number(sorted(real), sensors) for column in (n, partner[n])]
