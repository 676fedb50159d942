"""Tables of numbers in text, as people, spreadsheets and programs write them."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Literal, TextIO

import chardet

from jade_torch.toolkit.readers.errors import Refusal, first_bytes

# Numbers are the same in every other code page.
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"


def open_text(path: Path) -> TextIO:
    """Open a file in the encoding that its start has."""
    found = chardet.detect(first_bytes(path, 2**16), include_encodings=_ENCODINGS)
    if found["encoding"] is None:
        raise Refusal("is not text; save it as CSV, or name its format with `file_format=`")
    return path.open(encoding=found["encoding"], errors="replace")


def read_text(path: Path) -> str:
    """Read a whole file, in whatever encoding it has."""
    with open_text(path) as file:
        return file.read()


# What one cell of text holds: a number, or words.


def parse_number(cell: str) -> complex | None:
    """The value of a cell such as `1,5`, `1+2i` or `(1+-2j)`; None for any other text."""
    text = cell.lower().replace(",", ".").replace("+-", "-")
    if text.endswith(("i", "i)")):
        text = "j".join(text.rsplit("i", 1))
    # Python would take a bare j, 1_2 and the pair (1,2) for numbers.
    if text == "j" or "_" in text or (text.startswith("(") and "j" not in text):
        return None
    try:
        return complex(text)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return parse_number(cell) is not None


def is_index(cell: str) -> bool:
    """Whether a cell is a bare whole number, or empty."""
    return not cell or cell.isdecimal()


def is_imaginary(cell: str) -> bool:
    """Whether a number is written with an imaginary part."""
    return cell.rstrip(")").endswith(("i", "j", "I", "J"))


def words(cell: str) -> list[str]:
    """A heading's lower-case words and numbers: `posX_2 [mm]` gives pos, x, 2, mm."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell)
    return re.findall(r"[^\W\d_]+|\d+", spaced.lower())


# Whole tables.

Doubt = Literal["heading", "data"]
DELIMITERS = ",;\t| "  # The first wins a tie.
# Comments and summary rows. A spreadsheet's #DIV/0! or #N/A is a damaged cell instead.
ASIDE = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$)|%|```|(?i:total|sum|mean|average)s?:?$")
# Errors come in the user's language. The first kind cannot be a label that was commented out.
ERROR, ERROR_IF_UPPER = re.compile(r"#+|#NV|#\w/\w.*|#\S+[!?]"), re.compile(r"#[^\W\d]\D*")
LABEL = re.compile(r"(?!Err:)[^\W\d]|\d+([-/.])\d\d?\1\d+(?:[ T]|$)|\d+:\d\d")
PAIR = re.compile(r"\( *([\w.+-]+) *, *([\w.+-]+) *\)")  # as Octave, C++ and Fortran print
PAIRS = re.compile(rf"\s*(?:{PAIR.pattern}[\s,]*)+")
SAMPLE_LINES, SAMPLE_WIDTH = 200, 1000  # what the layout is judged by


class Table:
    """A text file's layout, found from its first lines. The numbers stay on disk.

    Attributes:
        preamble: The rows above the numbers: titles, comments and headings.
        first_row: The cells of the first row of numbers.
        first_row_doubt: If that row reads 0, 1, whether it looks more like a heading or like data.
        width: The number of columns.
        columns: The columns left when empty ones and those of labels are dropped.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        lines = [
            line[: SAMPLE_WIDTH + 1]
            for line in islice(filter(str.strip, self._lines()), SAMPLE_LINES)
        ]
        self._delimiter = max(DELIMITERS, key=lambda mark: _digits_understood(lines, mark))

        sample = list(islice(self._rows(), SAMPLE_LINES))
        start = _first_data_row([row for _, row in sample])
        body = [row for _, row in sample[start:] if not _is_aside(row)]
        filled = sorted({index for row in body for index, cell in enumerate(row) if cell})
        self.width = filled[-1] + 1
        above = sample[start - 1][1] if start else []
        if above and not _is_aside(above) and self.width < _extent(above) <= len(body[0]):
            self.width = _extent(above)  # The last columns have a heading, and no entries yet.
        labels = {n for n in filled[1:] if _are_labels(row[n] for row in body if n < len(row))}
        labels |= set(filled[:1] if all(map(_is_labelled, body)) else ())
        self.columns = [column for column in filled if column not in labels]
        self._decimal_comma = any("," in cell and is_number(cell) for row in body for cell in row)

        # A lone # above the numbers heads a column of indices.
        while start and sample[start - 1][1][0] != "#" and self._is_damaged(sample[start - 1][1]):
            start -= 1
        self._first_line, self.first_row = sample[start]
        doubt = _numbering(self.first_row, [row for _, row in sample[start + 1 :]])
        self.first_row_doubt = None if doubt == "certain" else doubt
        self.preamble = [row for _, row in sample[:start]]

    def headings(self) -> list[list[str]]:
        """The rows of the preamble that have one cell for each column."""
        rows = []
        for row in self.preamble:
            if _is_aside(row) and len(row) != self.width:  # NumPy's savetxt writes "# x y".
                row = re.split(r"[\s,;]+", " ".join(row).lstrip("#% "))
            if any(row) and _extent(row) == self.width:
                rows.append(row[: self.width])
        return rows

    def cells(self) -> Iterator[tuple[int, list[str]]]:
        """Each row of the body, with its line number."""
        for line, row in self._rows():
            if line >= self._first_line and (not _is_aside(row) or self._is_damaged(row)):
                yield line, row

    def footnotes(self) -> list[list[str]]:
        """The comments among and below the numbers."""
        return [row for line, row in self._rows() if line > self._first_line and _is_aside(row)]

    def numbers(self, columns: Sequence[int]) -> Iterator[list[complex]]:
        """The values of `columns` in each row. An empty cell is NaN."""
        for line, row in self.cells():
            if len(row) <= max(columns) or any(row[self.width :]):
                raise Refusal(f"line {line} does not have {self.width} cells; complete or fix it")
            yield [self._number(row[column], line) for column in columns]

    def text(self, row: list[str]) -> str:
        """A title, out of the cells that it was split into."""
        return (" " if self._delimiter == " " else ", ").join(filter(None, row))

    def ends_mid_line(self) -> bool:
        return not all(line.endswith("\n") for line in self._lines())

    def _is_damaged(self, row: list[str]) -> bool:
        """Whether what starts like a comment is a row of the table with a spreadsheet's error."""
        first, *others = row
        if not first.startswith("#") or not _extent(row) <= self.width <= len(row):
            return False
        if first == "#" and self._delimiter == " ":
            return False
        is_shouted = ERROR_IF_UPPER.fullmatch(first) and first == first.upper()
        is_error = ERROR.fullmatch(first) or (is_shouted and 0 in self.columns)
        values = sum(is_number(cell) or cell.startswith("#") for cell in others)
        return bool(is_error) and 2 * values >= max(self.width - 1, 1)

    def _number(self, cell: str, line: int) -> complex:
        value = parse_number(cell) if cell else math.nan
        if value is None:
            raise Refusal(f"line {line}: {cell[:40]!r} is not a number; correct or remove it")
        if ("." if self._decimal_comma else ",") in cell:
            raise Refusal(
                f"line {line}: {cell[:40]!r} is ambiguous, as the file has both commas and points "
                "in its numbers; use one decimal mark and no thousands separator"
            )
        return value

    def _lines(self) -> Iterator[str]:
        with open_text(self._path) as file:
            for line in file:
                line = line.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
                if PAIRS.fullmatch(line) and is_number(PAIR.findall(line)[0][0]):
                    line = PAIR.sub(r"\1+\2j", line).replace("++", "+")
                yield line.replace(" + ", "+").replace(" - ", "-")

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        return _split(self._lines(), self._delimiter)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, with their line numbers."""
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        if any(cells := [cell.strip() for cell in row]):
            yield reader.line_num, cells


def _digits_understood(lines: list[str], delimiter: str) -> int:
    """How much of a sample reads as numbers. Counting cells would favour splitting `0,5;0,3`."""
    rows = [
        row[:-1] if len(line) > SAMPLE_WIDTH else row  # A long line was cut inside its last cell.
        for line in lines
        for _, row in _split([line], delimiter)
        if not _is_aside(row)
    ]
    # Spaces also set free the numbers in a title, so they count only where numbers prevail.
    if delimiter == " ":
        rows = [row for row in rows if all(map(is_number, row[1:])) or _ends_in_label(row)]
    return sum(sum(map(str.isdigit, cell)) for row in rows for cell in row if is_number(cell))


def _is_aside(row: list[str]) -> bool:
    return ASIDE.match(row[0]) is not None


def _extent(row: list[str]) -> int:
    """A row's width without the empty cells that pad it."""
    return max(index for index, cell in enumerate(row, start=1) if cell)


def _first_data_row(rows: list[list[str]]) -> int:
    """Where the numbers start. A doubtful row counts as data, to be refused rather than lost."""
    numeric = [n for n, row in enumerate(rows) if not _is_aside(row) and any(map(is_number, row))]
    for index in numeric:
        row, last = rows[index], rows[numeric[-1]]
        is_odd = _extent(row) != _extent(last) or 2 * sum(map(is_number, row)) < _extent(row)
        above_heading = any(n not in numeric for n in range(index, numeric[-1]))
        # Such as "Frequency,915e6" or "Measured on 3 May".
        is_title = is_odd and _is_labelled(row) and (above_heading or not _is_labelled(last))
        if not is_title and _numbering(row, rows[index + 1 :]) != "certain":
            return index
    raise Refusal("has no rows of numbers; save it as CSV with one number in each cell")


def _is_labelled(row: list[str]) -> bool:
    return not is_number(next(filter(None, row)))


def _ends_in_label(row: list[str]) -> bool:
    return len(row) > 2 and all(map(is_number, row[:-1])) and _are_labels(row[-1:])


def _are_labels(cells: Iterable[str]) -> bool:
    """Whether a column holds words, dates or times, and nothing that could be a spoilt number."""
    return all(LABEL.match(cell) and not is_number(cell) for cell in cells if cell)


def _numbering(row: list[str], below: list[list[str]]) -> Doubt | Literal["certain"] | None:
    """Whether a row heads the columns with numbers, as pandas does, and whether it must."""
    cells, below = row if row[0] else row[1:], [row for row in below if not _is_aside(row)]
    # Serial numbers or angles: no writer of complex numbers would spell one row otherwise.
    is_whole = len(set(cells)) == len(cells) > 1 and all(c.lstrip("+-").isdecimal() for c in cells)
    if is_whole and len(below) > 2 and all(is_imaginary(c) for r in below for c in r[1 : len(row)]):
        return "certain"
    if not below or not any(
        cells == [str(start + n) for n in range(len(cells))] for start in (0, 1)
    ):
        return None
    others = [cell for line in below for cell in line]
    if (below[0][0] and not row[0]) or any(is_number(c) and is_imaginary(c) for c in others):
        return "certain"
    # pandas writes a whole number among fractions as 1.0, and people write it as 1.
    has_whole = any(is_index(cell.lstrip("+-")) for cell in others)
    if len(cells) > 2 and (not has_whole or (len(cells) > 4 and len(below) > 2)):
        return "certain"
    return None if cells[0] == "1" else "data" if has_whole else "heading"
