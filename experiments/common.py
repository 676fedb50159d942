"""What the studies share: the paper's ring, and where results go."""

import csv
import re
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jade_torch as jt

Estimator = Callable[[np.ndarray, jt.Array, int], object]
RING = jt.Array.uca(16, radius=1.0)
RESULTS = Path(__file__).parent / "results"
FIGURES = Path(__file__).parents[1] / "docs" / "figures"
PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"

torch.set_num_threads(1)
warnings.simplefilter("ignore", jt.PoorFitWarning)
warnings.simplefilter("ignore", jt.AmbiguityWarning)


def run(
    study: jt.Study, methods: list[str], **custom: Estimator | jt.Solver
) -> jt.BenchmarkResults:
    """The benchmark, with nothing stored."""
    return jt.run_benchmark(study, methods, custom=custom, progress=False)


def compare(
    methods: list[str],
    K: int,
    snr_db: float,
    trials: int,
    custom: dict[str, Estimator | jt.Solver] | None = None,
    array: jt.Array = RING,
    **scenes: float,
) -> dict[str, str]:
    """Each method's `score` at one SNR."""
    results = run(
        jt.Study(array, K, snr_db=snr_db, trials=trials, **scenes), methods, **custom or {}
    )
    return {name: score(results, name) for name in results.methods}


def options(name: str) -> dict:
    """The arguments of `estimate` for a method of the benchmark."""
    return {"method": name.removesuffix("-unrefined"), "refine": not name.endswith("-unrefined")}


def score(results: jt.BenchmarkResults, method: str, **at: float) -> str:
    """The lost share, and the efficiency of the rest."""
    summary = results.summary(method, **at)
    efficiency = "-" if summary.lost.value > 0.95 else f"{summary.efficiency:.2f}"
    return f"{summary.lost.value:.1%} / {efficiency}"


def seconds(work: Callable[[], object]) -> float:
    """How long one call takes."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_mb() -> float:
    """The most memory that this process has held (Linux)."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def run_alone(*arguments: str) -> str:
    """What a fresh Python process prints."""
    return subprocess.check_output([sys.executable, *arguments], text=True)


def rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"


def publish_table(name: str, rows: list[list[str]], page: Path = PAGE) -> None:
    """Write results/NAME.csv, and replace the table of that name on the `page`."""
    with (RESULTS / f"{name}.csv").open("w", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    ruled = [rows[0], ["-" * width for width in widths], *rows[1:]]
    table = "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in ruled)
    marker = f"<!-- {name} -->\n"
    new = re.sub(rf"{marker}(\|.*\n)*", lambda _: marker + table, page.read_text("utf-8"))
    page.write_text(new, "utf-8")
    print(f"{name}\n{table}")


def panels(count: int, width: float = 3.7) -> list[Axes]:
    """The gridded axes of a new figure, side by side."""
    figure = Figure(figsize=(width * count + 0.6, 3.9), layout="constrained")
    for ax in figure.subplots(1, count, squeeze=False).flat:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    return figure.axes


def publish_figure(name: str, figure: Figure, legend: Axes | None = None, columns: int = 5) -> None:
    """Write docs/figures/NAME.png, with a `legend` from those axes below it."""
    if legend is not None:
        entries = legend.get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False)
    figure.savefig(FIGURES / f"{name}.png", dpi=130)
