"""The `jade` command. Each subcommand imports torch only when it runs, so help is instant."""

import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

import jade_torch
from jade_torch.cli.benchmark import benchmark
from jade_torch.cli.calibrate import calibrate
from jade_torch.cli.check import check
from jade_torch.cli.console import is_closed_pipe, print_anything, silence_output
from jade_torch.cli.demo import demo
from jade_torch.cli.estimate import estimate
from jade_torch.cli.layout import describe, design
from jade_torch.cli.locate import locate
from jade_torch.cli.options import note, tell_once, told
from jade_torch.cli.train import train
from jade_torch.names import CONVENTION

_UNITS = "Lengths are in metres when a frequency is known, and otherwise in wavelengths."

_EXAMPLES: dict[Callable[..., None], str] = {
    demo: "demo --sources 4 --snr 30",
    estimate: "estimate room.wav --uca 6 --radius 0.046 --window 0.5s",
    locate: "locate drive.jsonl --poses drive.gpx --bearing-error 5 --plot plan.png",
    check: "check room.wav --uca 6 --radius 0.046 --plot health.png",
    calibrate: "calibrate pilots.npy --directions az.csv --uca 8 --radius 0.5",
    describe: "describe --uca 6 --radius 0.6 --snr 10 --plot beam.png",
    design: "design --sensors 8 --radius 2 --min-spacing 0.4 --output positions.csv",
    benchmark: "benchmark --sources 3 --snr 10,20 --methods jade,sbl,music",
    train: "train --uca 12 --radius 0.8",
}


class _Switches:
    """Typer's help would show each switch as taking a value."""

    def get_params(self, context: Any) -> list[Any]:
        parameters = super().get_params(context)  # type: ignore[misc]
        for switch in (each for each in parameters if getattr(each, "is_flag", False)):
            switch.metavar = " "
        return parameters


class _Command(_Switches, TyperCommand): ...


class _Group(_Switches, TyperGroup): ...


app = typer.Typer(
    cls=_Group,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command, _example in _EXAMPLES.items():
    app.command(cls=_Command, epilog=f"Example: jade {_example}\n\n{CONVENTION} {_UNITS}")(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jade_torch {jade_torch.__version__}")
        raise typer.Exit


@app.callback(epilog=f"{CONVENTION} {_UNITS}")
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Find the azimuth and elevation of several sources from one snapshot of a sensor array."""


def main() -> None:
    """Run the command. Bad input ends in one line on standard error, and status 1."""
    print_anything()
    told.clear()

    def show_once(message: Warning | str, *_: object, **__: object) -> None:
        tell_once("warning", str(message))

    try:
        with warnings.catch_warnings(), ExitStack() as leaving:
            warnings.showwarning = show_once
            leaving.callback(sys.stdout.flush)
            app(prog_name="jade")
    except (ValueError, OSError) as error:
        if is_closed_pipe(error):  # the reader, such as `head`, has seen enough
            silence_output()
        else:
            note(f"error: {error}")
        sys.exit(1)
