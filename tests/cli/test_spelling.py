"""A Python caller reads arguments, and a command's user reads flags."""

import ast
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from typer.main import get_command

import jade_torch as jt
from jade_torch.cli import app
from jade_torch.cli.console import ARGUMENT, as_flags

FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")
PACKAGE = Path(jt.__file__).parent


def texts(node):
    """The strings under a node, less docstrings; an f-string comes whole."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "X" for part in node.values)
    elif isinstance(node, ast.Constant):
        yield str(node.value)
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from texts(child)


def library_texts():
    for path in PACKAGE.rglob("*.py"):
        if path.relative_to(PACKAGE).parts[0] != "cli":
            yield from texts(ast.parse(path.read_text("utf-8")))


def test_the_library_names_no_flag_outside_a_whole_command():
    flagged = [text for text in library_texts() if FLAG.search(text)]
    assert [text for text in flagged if not text.startswith("jade ")] == []


def test_each_argument_in_a_message_is_one_that_python_and_the_command_take():
    public = [getattr(jt, name) for name in jt.__all__ if not name.endswith("Warning")]
    arguments = {name for f in [*public, jt.Array.uca] for name in inspect.signature(f).parameters}
    options = [flag for command in get_command(app).commands.values() for flag in command.params]
    flags = {name for flag in options for name in flag.opts + flag.secondary_opts}
    named = [found for text in library_texts() for found in ARGUMENT.finditer(text)]
    assert len(named) > 20
    assert {found[1] for found in named} <= arguments
    assert {flag for found in named for flag in FLAG.findall(as_flags(found[0]))} <= flags


@pytest.mark.parametrize(
    ("message", "spelled"),
    [
        ("give `sensor_axis=(0, 1)`", "give --sensor-axis 0,1"),
        (
            "give `file_format='csv'` or `sample_rate=HZ`",
            "give --input-format csv or --sample-rate HZ",
        ),
        ("run=3.npy holds no `x`", "run=3.npy holds no `x`"),
    ],
)
def test_values_are_spelled_for_a_shell_and_other_text_is_kept(message, spelled):
    assert as_flags(message) == spelled


def test_each_caller_reads_the_name_that_it_typed(jade, ring):
    np.save("y.npy", ring.steering([10, 20], 40))
    with pytest.raises(ValueError, match="`hop=` is the step between windows: add `window=`"):
        jt.estimate_recording("y.npy", ring, hop=2)
    run = jade("estimate y.npy --uca 16 --radius 1 --hop 2")
    assert run.err == "error: --hop is the step between windows: add --window\n"


def test_changed_settings_are_named_by_the_commands_own_flags(jade):
    command = "benchmark --methods music --snr 20 --trials 2"
    assert jade(command).status == 0
    assert "(--sources, --snapshots)" in jade(f"{command} --sources 1 --snapshots 2").err
