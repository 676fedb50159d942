"""Rows of results as Markdown, CSV and LaTeX, in each of which a method's name stays text."""

import csv
import io
import math
import re
from typing import Any

Row = dict[str, Any]
# What each figure and each swept quantity is called in a table or on an axis.
LABELS = {
    "snr_db": "SNR (dB)",
    "rmsae_deg": "RMSAE (°)",
    "bound_deg": "bound (°)",
    "median_deg": "median (°)",
    "azimuth_deg": "rms error in azimuth (°)",
    "elevation_deg": "rms error in elevation (°)",
    "lost": "lost (%)",
    "resolved": "resolved (%)",
    "counted": "counted (%)",
    "missed": "missed per scene",
    "false": "false per scene",
    "distance_error": "error in distance (%)",
    "distance_bound": "its bound (%)",
    "milliseconds": "ms per snapshot",
    "num_sources": "sources",
    "num_sensors": "sensors",
    "num_snapshots": "snapshots",
    "pair_separation": "separation (cosines)",
    "level_spread_db": "spread of levels (dB)",
    "power_ratio_db": "power ratio (dB)",
    "phase_error": "phase error (°)",
    "position_error": "position error (λ)",
}
SHARES = "lost", "resolved", "counted", "distance_error", "distance_bound"
_SHOWN = "rmsae_deg bound_deg median_deg lost resolved milliseconds counted missed false"
_SHOWN += " distance_error distance_bound"
# Underscores inside a word, which are plain text as they stand; or else a character of markup.
_MARKDOWN = re.compile(r"((?<=[^\W_])_+(?=[^\W_]))|[\\|`*<>\[\]&_~$]")
_NAMED = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater"}
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "#$%&_{}"}
    | {character: f"\\text{name}{{}}" for character, name in (_NAMED | {"|": "bar"}).items()}
    | {"°": r"$^\circ$", "λ": r"$\lambda$", "-": "{-}", "`": r"\`{}", "[": "{[}", "*": "{*}"}
)


def label(name: str) -> str:
    """What a table or an axis calls a figure or a quantity."""
    return LABELS.get(name, name.replace("_", " "))


def cells(rows: list[Row], swept: list[str], intervals: bool = True) -> list[list[str]]:
    """A header, and the main figures of each row as people read them."""
    places, figures = [*swept, "snr_db"], [name for name in _SHOWN.split() if name in rows[0]]
    return [[*map(label, places), "method", *map(label, figures)]] + [
        [*(f"{row[name]:g}" for name in places), " ".join(row["method"].split())]
        + [_cell(row, name, intervals) for name in figures]
        for row in rows
    ]


def markdown_table(table: list[list[str]]) -> str:
    """Aligned rows, of which the first is the header. A column of methods is escaped."""
    table = [
        [
            _MARKDOWN.sub(lambda m: m[1] or "\\" + m[0], cell) if title == "method" else cell
            for title, cell in zip(table[0], row, strict=True)
        ]
        for row in table
    ]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    ruled = [table[0], ["-" * width for width in widths], *table[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in ruled)


def latex_table(table: list[list[str]]) -> str:
    """A tabular that needs no package."""
    header, *lines = (" & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in table)
    columns = "".join("l" if title == "method" else "r" for title in table[0])
    parts = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *lines, r"\hline"]
    return "\n".join([*parts, r"\end{tabular}"])


def csv_table(rows: list[Row]) -> str:
    """Every figure. NaN is an empty cell, and a name that would be a formula gets a quote."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        name = re.sub(r"^(?=\s*[=+\-@])", "'", " ".join(row["method"].split()))
        writer.writerow({key: v for key, v in row.items() if v == v} | {"method": name})
    return text.getvalue().removesuffix("\n")


def _cell(row: Row, name: str, intervals: bool) -> str:
    scale = 100 if name in SHARES else 1
    value, low, high = (scale * row.get(name + end, math.nan) for end in ("", "_low", "_high"))
    if math.isnan(value):
        return "-"
    return _short(value) + f" [{_short(low)}, {_short(high)}]" * (intervals and low == low)


def _short(value: float) -> str:
    return f"{value:.3g}" if abs(value) < 999 else f"{value:.0f}"
