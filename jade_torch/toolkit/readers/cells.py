"""What one cell of text holds: a number, or words."""

import re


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
