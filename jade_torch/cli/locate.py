"""`jade locate`."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

from jade_torch.cli import options as o

if TYPE_CHECKING:
    from jade_torch.toolkit.locating.stations import Located

_SHOWN = {"time": "z.3f", "latitude": "z.7f", "longitude": "z.7f", "x": "z.8g", "y": "z.8g"}
_SHOWN |= {"z": "z.4g", "x_std": ".3g", "y_std": ".3g", "z_std": ".3g"}


def locate(
    files: Annotated[
        list[Path],
        Argument(
            metavar="FILE...",
            help="From jade estimate --format json or jsonl; or bearings with their places.",
        ),
    ],
    poses: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="Where the estimates were made: CSV, GPX, NMEA or gpsd's JSON."
        ),
    ] = None,
    bearing_error: Annotated[
        float, Option(metavar="DEGREES", help="What calibration and echoes add to each error bar.")
    ] = 0.0,
    mounting_error: Annotated[
        float | None,
        Option(
            metavar="DEGREES",
            help="What all the bearings of one array share.  [default: --bearing-error, or 2]",
        ),
    ] = None,
    style: Annotated[
        Literal["table", "json", "jsonl", "geojson"], o.output("--format", help="How to print.")
    ] = "table",
    plot: Annotated[Path | None, o.output(metavar="PNG", help="Draw a plan.")] = None,
) -> None:
    """Find a source's position, where several bearings cross.

    Give a file of estimates for each array, and a row of poses for each file. For one array that
    moves, give one file, and its GPS log as the poses. A table of latitude, longitude and bearing,
    or a KrakenSDR's own log, needs no poses.
    """
    from jade_torch.plots.style import check_figure_path, save_figure
    from jade_torch.toolkit.locating.geojson import features
    from jade_torch.toolkit.locating.stations import locate_files

    if plot:
        check_figure_path(plot)
    notes: list[str] = []
    try:
        located = list(locate_files(files, poses, bearing_error, mounting_error, notes))
    finally:  # how a file was read may explain an error
        for text in notes:
            o.tell_once("note", text)
    own = [list(_entries(each)) for each in located]
    entries = [entry for each in own for entry in each]
    if style == "table":
        _print_table(entries)
    elif style == "geojson":
        drawn = [feature for pair in zip(located, own, strict=True) for feature in features(*pair)]
        print(json.dumps({"type": "FeatureCollection", "features": drawn}))
    else:
        print(*map(json.dumps, [{"positions": entries}] if style == "json" else entries), sep="\n")
    if not any(entry["crossed"] for entry in entries):
        o.note("warning: the bearings do not cross: check the poses, or give `bearing_error=`")
    if plot:
        names = [] if located[1:] else located[0].names
        save_figure(_joined(located).plot(located[0].unit, names), plot)


def _entries(located: "Located") -> Iterator[dict[str, Any]]:
    from jade_torch.toolkit.locating.earth import to_geographic
    from jade_torch.toolkit.readers.clock import iso

    fix = located.fix
    for row, time in enumerate(located.time.tolist()):
        entry = located.label | ({"time": time} if math.isfinite(time) else {})
        entry |= {} if located.utc is None else {"utc": iso(located.utc[row])}
        crossed, position = bool(fix.crossed[row]), fix.position[row]
        found = {"position": position, "covariance": fix.covariance[row]}
        if located.reference is not None:
            place = to_geographic(position, located.reference) if crossed else position
            found |= zip(("latitude", "longitude", "altitude"), place, strict=True)
        entry |= {name: value.tolist() if crossed else None for name, value in found.items()}
        flags = {name: bool(getattr(fix, name)[row]) for name in ("poor_fit", "ambiguous")}
        yield entry | {"crossed": crossed, "used": fix.used[row].tolist()} | flags


def _print_table(entries: list[dict[str, Any]]) -> None:
    names = [name for name in _SHOWN if name in entries[0] or name[0] in "xyz"]
    print(*(name.replace("_std", " ±").rjust(12) for name in names), " status")
    for entry in entries:
        cells, used = dict(entry), entry["used"]
        for n, name in enumerate("xyz" * entry["crossed"]):
            cells |= {name: entry["position"][n], f"{name}_std": entry["covariance"][n][n] ** 0.5}
        texts = ("-" if cells.get(n) is None else format(cells[n], _SHOWN[n]) for n in names)
        status = f"from {sum(used)} of {len(used)} bearings" if entry["crossed"] else "no crossing"
        status += ", poor fit" * entry["poor_fit"] + ", ambiguous" * entry["ambiguous"]
        status += ", {:.10g} to {:.10g} Hz".format(*entry["band"]) if "band" in entry else ""
        status += f", {entry['frequency']:.10g} Hz" if "frequency" in entry else ""
        status += f", {entry['target']!r}" if "target" in entry else ""
        print(*(text.rjust(12) for text in texts), "", status)


def _joined(located: "list[Located]") -> Any:
    """One `Fix` for all the sources."""
    from dataclasses import replace

    import numpy as np

    fixes = [each.fix for each in located]
    if not fixes[1:]:
        return fixes[0]
    names = "position", "covariance", "origins"
    parts = {name: np.concatenate([getattr(fix, name) for fix in fixes]) for name in names}
    return replace(fixes[0], **parts)
