"""Print a job's results, and plot them."""

import math
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from jade_torch.cli import output
from jade_torch.cli.jobs import Job
from jade_torch.cli.options import note
from jade_torch.names import CONVENTION

_MOST_PLOTTED = 2000  # snapshots; a longer sequence is thinned evenly


def report(job: Job, style: str, unit: str, heading: float | None, plot: Path | None) -> None:
    """Print the results as a table, JSON or CSV."""
    stride, plotted, seen = math.ceil(job.length / _MOST_PLOTTED), [], 0

    def entries() -> Iterator[output.Entry]:
        nonlocal seen
        for result in job.results:
            if plot:
                from jade_torch.plots.sky import marks_of

                plotted.append([part[-seen % stride :: stride].copy() for part in marks_of(result)])
            seen += result.count.size
            yield from output.entries_of(result, heading)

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
    if plot:
        from jade_torch.plots.sky import Marks, draw_sky
        from jade_torch.plots.style import save_figure

        marks = Marks(*map(np.concatenate, zip(*plotted, strict=True)))
        figure = draw_sky(marks, job.background(), job.view, stride=stride, heading=heading)
        save_figure(figure, plot)
