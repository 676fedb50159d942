"""One look per method in every figure, told apart by marker and dash as well as by colour."""

import io
import textwrap
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from jade_torch.storage import PathLike, atomic, check_writable

# Okabe and Ito's colours, which stay distinct under the common colour blindnesses.
_STYLES = {
    "ml": ("#332288", "<", "-"),
    "jade": ("#0072B2", "8", "--"),
    "jade-unrefined": ("#0072B2", "o", "-"),
    "unrolled": ("#8C2D04", "d", "-"),
    "unrolled-unrefined": ("#D55E00", "s", "-"),
    "sbl": ("#000000", "*", "-."),
    "nomp": ("#009E73", "^", "-."),
    "lasso": ("#CC79A7", "D", "-."),
    "rb-music": ("#E69F00", "v", ":"),
    "music": ("#56B4E9", "P", ":"),
    "paper": ("#777777", "X", ":"),
    "beamformer": ("#999933", "1", ":"),
    "mvdr": ("#117733", "2", ":"),
    "iaa": ("#AA4499", "+", "-."),
    "esprit": ("#882255", "x", "--"),
    "anm": ("#44AA99", "p", "--"),
}
# A source that carries the signal of a stronger one.
ECHO: dict[str, Any] = {
    "marker": "o",
    "fillstyle": "none",
    "color": "0.3",
    "mew": 0.7,
    "label": "same signal as a stronger one",
}
_SPARE = [("#EE3377", "h"), ("#997700", ">"), ("#009988", "*"), ("#CC3311", "p"), ("#661100", "H")]
_SHIELD = "\N{ZERO WIDTH SPACE}"  # a legend leaves out any label that starts with an underscore
_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def method_style(name: str, index: int = 0) -> dict[str, Any]:
    """Keywords for `Axes.plot`. Methods that we do not know take a spare look by `index`."""
    colour, marker, dashes = _STYLES.get(name, (*_SPARE[index % len(_SPARE)], "-"))
    fill = "white" if name.endswith("-unrefined") else colour
    look = {"color": colour, "marker": marker, "linestyle": dashes, "markerfacecolor": fill}
    # An escaped dollar sign keeps a user's name from being read as mathematics.
    label = _SHIELD * name.startswith("_") + textwrap.fill(name, 32).replace("$", r"\$")
    return look | {"label": label, "markersize": 5, "linewidth": 1.3}


def panels(columns: int = 1, rows: int = 1, width: float = 4.2) -> tuple[Figure, list[Axes]]:
    """A figure and its gridded axes, row by row."""
    figure = Figure(figsize=(width * columns + 0.6, 3.5 * rows + 0.4), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for ax in axes:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend_below(figure: Figure, ax: Axes, columns: int = 5) -> None:
    """One legend for the whole figure, from the lines of `ax`."""
    handles, labels = ax.get_legend_handles_labels()
    widest = 0.085 * max((len(line) for text in labels for line in text.splitlines()), default=0)
    columns = max(min(columns, int(figure.get_figwidth() / (widest + 0.75))), 1)
    key = figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    for text in key.get_texts():
        text.set_text(text.get_text().removeprefix(_SHIELD))


def check_figure_path(path: PathLike) -> None:
    """Refuse, before any work is done, a figure that could not be saved."""
    if check_writable(path).suffix.lower() not in _FORMATS:
        raise ValueError(f"cannot tell what to draw {path} as: end its name in .png, .pdf or .svg")


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically."""
    with atomic(path) as scratch:
        scratch.write_bytes(rendered(figure, Path(path).suffix[1:].lower()))


def rendered(figure: Figure, kind: str) -> bytes:
    """Return the content of a figure's file, of a `kind` such as "png"."""
    # Journals refuse the Type 3 fonts that a PDF gets by default.
    with io.BytesIO() as file, rc_context({"pdf.fonttype": 42}):
        figure.savefig(file, dpi=150, format=kind)
        return file.getvalue()


class _PlainMinorTicks(LogFormatter):
    """Labels the ticks that `LogFormatter` would, as 0.4 and not 4e−01."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"


def log_scale(ax: Axes) -> None:
    """Make the y axis logarithmic, with plain numbers on it."""
    ax.set_yscale("log")
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(_PlainMinorTicks())
