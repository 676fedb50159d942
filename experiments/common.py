"""What the studies share: the paper's ring, and where results go."""

import csv
import io
import re
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import jade_torch as jt
from jade_torch.benchmark.methods import Estimator, estimator_of
from jade_torch.benchmark.results import markdown_table
from jade_torch.benchmark.statistics import Summary
from jade_torch.model.pairing import paired_costs, squared_distances
from jade_torch.plots.style import save_figure
from jade_torch.storage import write_text

RING = jt.Array.uca(16, radius=1.0)
RESULTS = Path(__file__).parent / "results"
PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"

torch.set_num_threads(1)
warnings.simplefilter("ignore", jt.PoorFitWarning)
warnings.simplefilter("ignore", jt.AmbiguityWarning)


def compare(
    methods: list[str],
    K: int,
    snr_db: float,
    trials: int,
    custom: dict[str, Estimator] | None = None,
    array: jt.Array = RING,
    **scenes: float,
) -> dict[str, Summary]:
    """Each method's summary at one SNR."""
    study = jt.Study(array, K, snr_db=(snr_db,), trials=trials, **scenes)
    results = jt.run_benchmark(study, methods, custom=custom, progress=False)
    return {name: results.summary(name, snr_db) for name in results.methods}


def estimator(solver: jt.Solver, refine: bool) -> Estimator:
    """A solver, as a method of the benchmark."""
    return estimator_of(method=solver, refine=refine)


def options(name: str) -> dict:
    """The arguments of `estimate` for a method of the benchmark."""
    return {"method": name.removesuffix("-unrefined"), "refine": not name.endswith("-unrefined")}


def score(summary: Summary) -> str:
    """The lost share, and the efficiency of the rest."""
    efficiency = "-" if summary.lost.value > 0.95 else f"{summary.efficiency:.2f}"
    return f"{summary.lost.value:.1%} / {efficiency}"


def squared_errors(array: jt.Array, scenes: jt.Scenes, found: jt.Result) -> np.ndarray:
    """Each scene's sum (B,), in the cosines that the array sees."""
    seen = (array.sky.cosines(torch.from_numpy(each.direction)) for each in (scenes, found))
    return paired_costs(squared_distances(*seen)).sum(-1).numpy()


def bounds(array: jt.Array, s: jt.Scenes) -> np.ndarray:
    """The Cramér-Rao bound (B,) on those."""
    truth = s.azimuth, s.elevation, s.amplitude, s.noise_power
    axes = array.sky.frame[: array.sky.dimensions]
    return np.einsum(
        "di,bkij,dj->b", axes, jt.cramer_rao_bound(array, *truth, of="direction"), axes
    )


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


def publish_table(name: str, rows: list[list[str]], page: Path = PAGE) -> None:
    """Write results/NAME.csv, and replace the table of that name on the `page`."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    write_text(RESULTS / f"{name}.csv", text.getvalue())
    table, marker = markdown_table(rows), f"<!-- {name} -->\n"
    new = re.sub(rf"{marker}(\|.*\n)*", lambda _: f"{marker}{table}\n", page.read_text("utf-8"))
    write_text(page, new)
    print(f"{name}\n{table}\n")


def publish_figure(name: str, figure: Figure) -> None:
    """Write results/NAME.png."""
    save_figure(figure, RESULTS / f"{name}.png")
