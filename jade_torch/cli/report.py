"""Print a job's results, warn of poor fits, and plot."""

import math
import warnings
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from jade_torch.cli import output
from jade_torch.cli.jobs import Job
from jade_torch.cli.options import note
from jade_torch.estimation import boundary
from jade_torch.names import CONVENTION

_MOST_PLOTTED = 2000  # snapshots; a longer sequence is thinned evenly


def report(job: Job, style: str, unit: str, heading: float | None, plot: Path | None) -> None:
    """Print the results as a table, JSON or CSV."""
    stride, plotted = math.ceil(job.length / _MOST_PLOTTED), []
    seen = poor = found = 0

    def entries() -> Iterator[output.Entry]:
        nonlocal seen, poor, found
        for result in job.results:
            if plot:
                uv = result.uv.reshape(-1, *result.uv.shape[-2:])
                covariance, kept = result.uv_covariance.reshape(*uv.shape, 2), -seen % stride
                plotted.append((uv[kept::stride].copy(), covariance[kept::stride].copy()))
            seen += result.count.size
            poor, found = poor + result.poor_fit.sum(), found + (result.count > 0).sum()
            yield from output.entries_of(result, heading)

    with boundary.ignoring_poor_fit():
        stream = entries()
        stream = chain([next(stream)], stream)  # a wrong call fails before anything is printed
        if job.dead:
            note(f"note: dead channels, left out: {', '.join(map(str, job.dead))}")
        if style == "json":
            context = {"convention": CONVENTION, "length_unit": unit, "dead_channels": job.dead}
            output.print_json(stream, context)
        elif style == "csv":
            note(f"{job.description}. {CONVENTION}")
            output.print_csv(stream, heading is not None)
        else:
            print(f"{job.description}.\n{CONVENTION}\n")
            output.print_table(stream, heading is not None)
    if 2 * poor > found:
        warnings.warn(boundary.POOR_FIT, boundary.PoorFitWarning, stacklevel=1)
    if plot:
        from jade_torch.plots.sky import draw_sky
        from jade_torch.plots.style import save_figure

        uv, covariance = (np.concatenate(parts) for parts in zip(*plotted, strict=True))
        save_figure(
            draw_sky(uv, covariance, job.background(), stride=stride, heading=heading), plot
        )
