"""Print a recording's estimates as they come, and plot them."""

import cmath
import json
import math
import os
import select
import signal
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jade_torch.cli.options import note, tell_once
from jade_torch.estimation.result import Result, as_printed, verdict
from jade_torch.model.status import Status
from jade_torch.names import CONVENTION
from jade_torch.toolkit.locating.bearings import correlation_of
from jade_torch.toolkit.recordings.reporting import Estimates

Entry = dict[str, Any]
_ANGLES = ("azimuth", "elevation", "azimuth_std", "elevation_std")
_OF_A_LINE = ("broadside", "broadside_std")
_OF_A_BAND = ("band_low", "band_high")
_OF_A_SPAN = ("distance", "distance_std")


class Extras(NamedTuple):
    """Which of the optional columns there are."""

    bearings: bool
    windows: bool
    broadside: bool
    signals: bool  # in the table; one snapshot cannot tell whether sources share a signal
    distances: bool
    bands: bool
    dates: bool


def entries_of(result: Result, heading: float | None, signed: bool) -> Iterator[Entry]:
    """One entry of plain values per snapshot.

    With a `heading`, sources have a bearing too. If `signed`, azimuths run from −180 to 180.
    """
    slots = result.azimuth.shape[-1]
    columns = {name: getattr(result, name) for name in _ANGLES}
    if signed:
        columns["azimuth"] = result.azimuth - 360.0 * (result.azimuth > 180)
    if result.broadside is not None:
        columns |= {name: getattr(result, name) for name in _OF_A_LINE}
    if result.distance is not None:
        columns |= {name: getattr(result, name) for name in _OF_A_SPAN}
    columns |= {"amplitude": result.amplitude, "weak": result.weak, "signal": result.signal}
    columns["correlation"] = correlation_of(result)
    if heading is not None or result.heading is not None:
        columns["bearing"] = result.bearing(heading)
    if result.track is not None:
        columns["track"] = result.track
    rows = {name: values.reshape(-1, slots).tolist() for name, values in columns.items()}
    constant = {name: value for name in ("band", "axis") if (value := getattr(result, name))}
    overall = (result.count, result.residual, result.poor_fit, result.status, result.ambiguous)
    for index, (count, residual, poor, status, ambiguous, truncated) in enumerate(
        zip(*(values.ravel().tolist() for values in (*overall, result.truncated)), strict=True)
    ):
        sources = [{name: row[index][k] for name, row in rows.items()} for k in range(count)]
        for source in sources:
            source["amplitude"], phase = cmath.polar(source["amplitude"])
            source["phase"] = math.degrees(phase)
        window: Entry = {}
        if result.start is not None:
            window = {"start": int(result.start[index]), "time": _finite(float(result.time[index]))}
        if result.utc is not None:
            window["utc"] = np.datetime_as_string(result.utc.flat[index], "ms") + "Z"
        yield (
            constant
            | window
            | {
                "sources": [{name: _finite(value) for name, value in s.items()} for s in sources],
                "residual": _finite(residual),
                "poor_fit": poor,
                "status": Status(status).name.lower(),
                "ambiguous": ambiguous,
                "truncated": truncated,
            }
        )


def print_json(entries: Iterable[Entry], context: dict[str, Any]) -> None:
    """One object: the context, then "estimates" with an entry on each line."""
    print(json.dumps(context)[:-1] + ', "estimates": [', end="")
    for index, entry in enumerate(entries):
        print("," * (index > 0) + "\n" + json.dumps(entry), end="")
    print("\n]}")


def print_lines(entries: Iterable[Entry]) -> None:
    """An entry on each line, and nothing else."""
    for entry in entries:
        print(json.dumps(entry))


def print_csv(entries: Iterable[Entry], extras: Extras) -> None:
    """One row per source; a snapshot without any keeps one row, with those cells empty."""
    names = ["snapshot", "source", *_ANGLES, "amplitude", "phase", "residual", "poor_fit", "status"]
    names += ["bearing"] * extras.bearings + ["ambiguous", "weak"]
    names += ["start", "time", "track"] * extras.windows + [*_OF_A_LINE] * extras.broadside
    names += (
        ["signal", "truncated"] + [*_OF_A_SPAN] * extras.distances + [*_OF_A_BAND] * extras.bands
    )
    names += ["utc"] * extras.dates
    print(",".join(names))
    for row in _rows(entries):
        print(",".join("" if row.get(name) is None else str(row[name]) for name in names))


def print_table(entries: Iterable[Entry], extras: Extras) -> None:
    """Aligned columns, for people."""
    columns = [("snapshot", "snapshot", "d"), ("source", "source", "d")]
    if extras.windows:
        columns = [
            ("start", "     start", "d"),
            ("time", "   time s", ".3f"),
            ("track", "track", "d"),
        ]
    columns += [("utc", "UTC".rjust(24), "s")] * extras.dates
    if extras.bands:
        columns += [("band_low", "    from Hz", ".10g"), ("band_high", "      to Hz", ".10g")]
    columns += [("bearing", "bearing °", ".2f")] * extras.bearings
    columns += [("azimuth", "azimuth °", "z.2f"), ("azimuth_std", "     ±", ".2f")]
    columns += [("elevation", "elevation °", "z.2f"), ("elevation_std", "    ±", ".2f")]
    if extras.broadside:
        columns += [("broadside", "broadside °", "z.2f"), ("broadside_std", "    ±", ".2f")]
    if extras.distances:
        columns += [("distance", "distance", ".4g"), ("distance_std", "      ±", ".2g")]
    columns += [("amplitude", "amplitude", ".3g"), ("residual", "residual", ".1%")]
    columns += [("signal", "signal", "d")] * extras.signals
    print(*(title for _, title, _ in columns), "status", sep="  ")
    for row in _rows(entries):
        unsigned = [name for name in ("azimuth", "bearing") if (row.get(name) or 0) > 180]
        row |= {name: as_printed(row[name]) for name in unsigned}
        cells = (_cell(row, name, spec).rjust(len(title)) for name, title, spec in columns)
        flags = row["poor_fit"], row["ambiguous"], row.get("weak", False)
        print(*cells, verdict(row["status"], *flags) + ", truncated" * row["truncated"], sep="  ")


def _cell(row: Entry, name: str, spec: str) -> str:
    if row.get(name) is None:
        return "far" if name == "distance" and name in row else "-"
    return format(row[name], spec)


def _rows(entries: Iterable[Entry]) -> Iterator[Entry]:
    for index, entry in enumerate(entries):
        sources = [{"source": k + 1} | source for k, source in enumerate(entry["sources"])]
        band = dict(zip(_OF_A_BAND, entry.get("band", ()), strict=False))
        yield from ({"snapshot": index} | band | entry | source for source in sources or [{}])


def _finite(value: float) -> float | None:
    """JSON has no NaN."""
    return value if math.isfinite(value) else None


# The whole output, from the first estimate to the plot.


def report(
    estimates: Estimates,
    style: str,
    heading: float | None,
    signed: bool,
    plot: Path | None,
    live: bool,
    has_bands: bool,
    has_azimuths: bool,
) -> None:
    """Print the results as a table, JSON, JSON lines or CSV.

    A line that `has_azimuths` in view is known to be on the side that it reports.
    """
    batches, told, interrupted = estimates.batches(), 0, False

    def tell() -> None:
        nonlocal told
        for text in estimates.notes[told:]:
            tell_once("note", text)
        told = len(estimates.notes)

    if live:  # the first result may be long in coming
        tell()
    first = next(batches)  # a wrong call fails before anything else is printed

    def entries(results: Iterator[Result]) -> Iterator[Entry]:
        nonlocal interrupted
        try:
            for result in results:
                tell()
                side = {"one_sided": True} if result.axis and has_azimuths else {}
                yield from (entry | side for entry in entries_of(result, heading, signed))
                sys.stdout.flush()
        except KeyboardInterrupt:  # what has been printed is still ended properly
            interrupted = True

    stream = entries(chain([first], batches))
    stream = chain([next(stream)], stream)
    extras = Extras(
        bearings=heading is not None or first.heading is not None,
        windows=first.start is not None,
        broadside=first.broadside is not None,
        signals=estimates.tells_signals,
        distances=first.distance is not None,
        bands=has_bands,
        dates=first.utc is not None,
    )
    title = f"{estimates.describe()}. The method is {first.method}"
    if style != "table":
        note(f"{title}. {CONVENTION}")
    if style == "json":
        context = {"convention": CONVENTION, "length_unit": estimates.unit, "method": first.method}
        print_json(stream, context | {"dead_channels": first.dead_channels})
    elif style == "jsonl":
        print_lines(stream)
    elif style == "csv":
        print_csv(stream, extras)
    else:
        print(f"{title}.\n{CONVENTION}\n")
        print_table(stream, extras)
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
