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

_SHOWN = {"time": "z.3f", "latitude": "z.7f", "longitude": "z.7f", "x": "z.6g", "y": "z.6g"}
_SHOWN |= {"z": "z.4g", "x_std": ".2g", "y_std": ".2g", "z_std": ".2g"}


def locate(
    files: Annotated[
        list[Path],
        Argument(metavar="FILE...", help="From jade estimate --format json or jsonl."),
    ],
    poses: Annotated[
        Path,
        Option(metavar="FILE", help="x,y,z or latitude,longitude, and heading, for each file."),
    ],
    bearing_error: Annotated[
        float, Option(metavar="DEGREES", help="What mounting and echoes add to each error bar.")
    ] = 0.0,
    style: Annotated[
        Literal["table", "json", "jsonl"], o.output("--format", help="How to print.")
    ] = "table",
    plot: Annotated[Path | None, o.output(metavar="PNG", help="Draw a plan.")] = None,
) -> None:
    """Find a source's position, where the bearings of several arrays cross.

    Give a file of estimates for each array, and a row of poses for each file. For one array that
    moves, give one file, and poses with times or with a row for each estimate.
    """
    from jade_torch.plots.style import check_figure_path, save_figure
    from jade_torch.toolkit.locating.stations import locate_files

    if plot:
        check_figure_path(plot)
    located = list(locate_files(files, poses, bearing_error))
    entries = [entry for each in located for entry in _entries(each)]
    if style == "table":
        _print_table(entries)
    else:
        print(*map(json.dumps, [{"positions": entries}] if style == "json" else entries), sep="\n")
    if not any(entry["crossed"] for entry in entries):
        o.note("warning: the bearings do not cross: check the poses, or give `bearing_error=`")
    if plot:
        save_figure(_joined(located).plot(), plot)


def _entries(located: "Located") -> Iterator[dict[str, Any]]:
    from jade_torch.toolkit.locating.stations import to_geographic

    band, times, fix, reference = located
    for row, time in enumerate(times.tolist()):
        entry: dict[str, Any] = {"band": band} if band else {}
        entry |= {"time": time} if math.isfinite(time) else {}
        crossed, position = bool(fix.crossed[row]), fix.position[row]
        found = {"position": position, "covariance": fix.covariance[row]}
        if reference is not None:
            names = "latitude", "longitude", "altitude"
            found |= zip(names, to_geographic(position, reference), strict=True)
        entry |= {name: value.tolist() if crossed else None for name, value in found.items()}
        yield entry | {"crossed": crossed, "used": fix.used[row].tolist()}


def _print_table(entries: list[dict[str, Any]]) -> None:
    names = [name for name in _SHOWN if name in entries[0] or name[0] in "xyz"]
    print(*(name.replace("_std", " ±").rjust(12) for name in names), " status")
    for entry in entries:
        cells, used = dict(entry), entry["used"]
        for n, name in enumerate("xyz" * entry["crossed"]):
            cells |= {name: entry["position"][n], f"{name}_std": entry["covariance"][n][n] ** 0.5}
        texts = ("-" if cells.get(n) is None else format(cells[n], _SHOWN[n]) for n in names)
        status = f"from {sum(used)} of {len(used)} bearings" if entry["crossed"] else "no crossing"
        status += ", {:.10g} to {:.10g} Hz".format(*entry["band"]) if "band" in entry else ""
        print(*(text.rjust(12) for text in texts), "", status)


def _joined(located: "list[Located]") -> Any:
    """One `Fix` for all the bands."""
    from dataclasses import replace

    import numpy as np

    fixes = [each.fix for each in located]
    if not fixes[1:]:
        return fixes[0]
    parts = {
        n: np.concatenate([getattr(fix, n) for fix in fixes]) for n in ("position", "covariance")
    }
    return replace(fixes[0], **parts)
