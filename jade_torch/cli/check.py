"""`jade check`."""

import json
import math
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from jade_torch.cli import options as o
from jade_torch.cli.console import as_flags
from jade_torch.cli.flags import ArrayFlags, RecordingFlags, with_flag_groups

if TYPE_CHECKING:
    from jade_torch.toolkit.recordings.checking import Health

_FAINT = ", but the recording is too faint or too short to rule one out"


@with_flag_groups()
def check(
    *,
    files: o.Files,
    geometry: ArrayFlags,
    calibration: o.Calibration = None,
    reading: RecordingFlags,
    num_snapshots: o.NumSnapshots = None,
    band: o.Band = None,
    remove_dc: o.RemoveDc = False,
    style: Annotated[
        Literal["table", "json"], o.output("--format", help="How to print.")
    ] = "table",
    plot: Annotated[
        Path | None, o.output(metavar="PNG", help="Draw each channel's health.")
    ] = None,
) -> None:
    """Say what is wrong with a recording's channels or array, and how to cure it.

    It takes the files and the array as jade estimate does. One loud source shows the most.
    """
    from jade_torch.cli.output import interrupt_ends_input
    from jade_torch.toolkit.recordings.checking import check_recording

    if plot:
        from jade_torch.plots.style import check_figure_path, save_figure

        check_figure_path(plot)
    with interrupt_ends_input() if files == [Path("-")] else nullcontext():
        health = check_recording(
            files,
            geometry.layout(),
            calibration=calibration,
            band=None if band is None else o.parse_band(band),
            remove_dc=remove_dc,
            num_snapshots=num_snapshots,
            progress=True,
            **geometry.keywords | reading.keywords,
        )
        for text in health.notes:
            o.note(f"note: {text}")
        print(json.dumps(_as_json(health)) if style == "json" else _as_table(health))
        if plot:
            save_figure(health.plot(), plot)


def _channels(health: "Health") -> list[dict[str, Any]]:
    from jade_torch.estimation.screening.faults import kinds_at

    columns = {name: getattr(health, name).tolist() for name in ("level_db", "shared", "clipped")}
    return [
        {"channel": n}
        | {
            name: column[n] if math.isfinite(column[n]) else None
            for name, column in columns.items()
        }
        | {"faults": kinds_at(health.faults, n)}
        for n in range(len(health.level_db))
    ]


def _as_json(health: "Health") -> dict[str, Any]:
    faults = [
        fault._asdict() | {"problem": fault.problem, "cure": as_flags(fault.cure)}
        for fault in health.faults
    ]
    return {"faults": faults, "has_signal": health.has_signal, "channels": _channels(health)}


def _as_table(health: "Health") -> str:
    if not health.faults:
        clean = f"No fault was found in the {len(health.level_db)} channels"
        return clean + (" or the array." if health.has_signal else f"{_FAINT}.")
    columns = [("channel", "channel", "d"), ("level_db", "level dB", "z.1f")]
    columns += [("shared", "shared", ".0%"), ("clipped", "clipped", ".1%")]
    lines = ["  ".join([*(title for _, title, _ in columns), "status"])]
    for row in _channels(health):
        cells = (
            ("-" if row[name] is None else format(row[name], spec)).rjust(len(title))
            for name, title, spec in columns
        )
        lines.append("  ".join([*cells, ", ".join(row["faults"]) or "ok"]))
    for fault in health.faults:
        lines += ["", f"{fault.problem[0].upper()}{fault.problem[1:]}."]
        lines += [f"  Cure: {as_flags(fault.cure)}."]
    return "\n".join(lines)
