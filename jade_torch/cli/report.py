"""Print a recording's estimates as they come, and plot them."""

import os
import select
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path

from jade_torch.cli import output
from jade_torch.cli.options import note, tell_once
from jade_torch.estimation.result import Result
from jade_torch.names import CONVENTION
from jade_torch.toolkit.recordings.reporting import Estimates


def report(
    estimates: Estimates,
    style: str,
    heading: float | None,
    signed: bool,
    plot: Path | None,
    live: bool,
    has_bands: bool,
) -> None:
    """Print the results as a table, JSON, JSON lines or CSV."""
    batches, told, interrupted = estimates.batches(), 0, False

    def tell() -> None:
        nonlocal told
        for text in estimates.notes[told:]:
            tell_once("note", text)
        told = len(estimates.notes)

    if live:  # the first result may be long in coming
        tell()
    first = next(batches)  # a wrong call fails before anything else is printed

    def entries(results: Iterator[Result]) -> Iterator[output.Entry]:
        nonlocal interrupted
        try:
            for result in results:
                tell()
                yield from output.entries_of(result, heading, signed)
                sys.stdout.flush()
        except KeyboardInterrupt:  # what has been printed is still ended properly
            interrupted = True

    stream = entries(chain([first], batches))
    stream = chain([next(stream)], stream)
    extras = output.Extras(
        bearings=heading is not None or first.heading is not None,
        windows=first.start is not None,
        broadside=first.broadside is not None,
        signals=estimates.tells_signals,
        distances=first.distance is not None,
        bands=has_bands,
    )
    title = f"{estimates.describe()}. The method is {first.method}"
    if style != "table":
        note(f"{title}. {CONVENTION}")
    if style == "json":
        context = {"convention": CONVENTION, "length_unit": estimates.unit, "method": first.method}
        output.print_json(stream, context | {"dead_channels": first.dead_channels})
    elif style == "jsonl":
        output.print_lines(stream)
    elif style == "csv":
        output.print_csv(stream, extras)
    else:
        print(f"{title}.\n{CONVENTION}\n")
        output.print_table(stream, extras)
    tell()
    if plot:
        from jade_torch.plots.style import save_figure

        save_figure(estimates.plot(heading, signed=signed), plot)
    if interrupted:
        raise KeyboardInterrupt


@contextmanager
def interrupt_ends_input() -> Iterator[None]:
    """Let the first Ctrl-C end standard input after what has arrived, so that none is lost."""
    came = []

    def end_input(*_: object) -> None:
        came.append(True)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with tempfile.TemporaryFile() as rest:
            with suppress(OSError):  # Windows cannot ask a pipe whether it holds anything
                rest.write(os.read(0, 2**20) if select.select([0], [], [], 0)[0] else b"")
            rest.seek(0)
            os.dup2(rest.fileno(), 0)

    previous = signal.signal(signal.SIGINT, end_input)
    try:
        yield
    except ValueError:
        if not came:  # else it would only say that the input was too short
            raise
    finally:
        signal.signal(signal.SIGINT, previous)
    if came:
        raise KeyboardInterrupt
